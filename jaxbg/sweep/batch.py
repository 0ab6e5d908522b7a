"""The compiled batch: a fixed number of members through any number of windows, keeping only the last."""

import contextlib
import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.landmarks import MARKS
from jaxbg.solve.program import AnyArray
from jaxbg.solve.rules import solve_window
from jaxbg.solve.window import Control, Method, Problem, Status

BLOCK = 64  # windows for each call, between which a sweep can be interrupted
_CPU_WIDTH = 8  # the doubles in a 512-bit register
_ACCELERATOR_WIDTHS = (1024, 4096)
# Tracing builds shared expressions and is not safe in threads, and one compilation serves them all.
PREPARING = threading.RLock()


class Progress(NamedTuple):
    """Where each member has got to. From a failure on, nothing changes."""

    y: AnyArray
    marks: AnyArray  # of its last window
    status: AnyArray
    windows: AnyArray  # that ended well
    time: AnyArray  # reached in its last window


class Interrupted(Exception):
    """The sweep has stopped, and nobody waits for this chunk."""


def batch_width(platform: str, lanes: int | None, members: int) -> int:
    """The members in one call. There are few widths, so that another number of members compiles nothing."""
    width = _CPU_WIDTH if platform == "cpu" else _ACCELERATOR_WIDTHS[members > _ACCELERATOR_WIDTHS[0]]
    return width + -width % (lanes or 1)


@functools.partial(jax.jit, static_argnums=0)
def advance(
    method: Method, at: Progress, constants: AnyArray, control: Control, segments: AnyArray, count: AnyArray
) -> Progress:
    """Through the first `count` windows of `segments`, whose axes are the windows and then the members."""

    def one_window(at: Progress, constants: AnyArray, control: Control, segments: AnyArray) -> Progress:
        problem = Problem(at.y, constants, segments, jnp.zeros(0))
        results, ending = solve_window(method, problem, control, at.status)
        time = jnp.where(at.status == Status.OK, ending.time, at.time)
        return Progress(results.y, results.marks, ending.status, at.windows + (ending.status == Status.OK), time)

    def window(index: AnyArray, at: Progress) -> Progress:
        return jax.vmap(one_window)(at, constants, control, segments[index])

    return lax.fori_loop(0, count, window, at)


def starting(y: np.ndarray, valid: np.ndarray) -> Progress:
    zeros = np.zeros(len(y))
    return Progress(y, np.zeros((len(y), MARKS)), zeros + np.where(valid, 0, Status.BAD_INPUT), zeros, zeros)


_compiled: dict[Any, Any] = {}


def run_batch(
    method: Method,
    at: Progress,
    constants: np.ndarray,
    control: Control,
    segments: np.ndarray,
    windows: int,
    device: Any,
    stop: threading.Event | None,
) -> Progress:
    """`segments` has each member's own windows. The last of them repeats until there have been `windows`."""
    block = BLOCK if segments.shape[2] <= BLOCK else 1
    for first in range(0, windows, block):
        if stop is not None and stop.is_set():
            raise Interrupted
        if not np.any(at.status == Status.OK):
            break
        rows = np.minimum(np.arange(first, first + block), segments.shape[1] - 1)
        arguments = (
            at,
            constants,
            control,
            segments.swapaxes(0, 1)[rows],
            np.int32(min(block, windows - first)),
        )
        key = method, device, arguments[3].shape
        with contextlib.nullcontext() if key in _compiled else PREPARING:
            if key not in _compiled:
                _compiled[key] = advance.lower(method, *jax.device_put(arguments, device)).compile()
        at = Progress(*map(np.asarray, _compiled[key](*arguments)))
    return at
