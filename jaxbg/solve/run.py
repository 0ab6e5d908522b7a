"""A run of windows, each from the end of the one before."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.kernels import integrate_windows
from jaxbg.solve.landmarks import MARKS
from jaxbg.solve.program import AnyArray, is_traced
from jaxbg.solve.rules import solve_window
from jaxbg.solve.runtime import is_staged
from jaxbg.solve.sampling import sample, sample_length
from jaxbg.solve.window import Control, Ending, Method, Problem, Status, Tape

_CHUNK = 64  # windows for each call of the kernel, between which Python can report progress or be interrupted
_GROWTH = 8
_LARGEST_TAPE = 2**29  # bytes


class Run(NamedTuple):
    """Each window's ending and marks, and the samples of the kept ones. From a failure on, the status stays."""

    endings: Ending
    marks: AnyArray
    samples: AnyArray  # (kept windows, times, sample length)


def run_windows(
    method: Method,
    problem: Problem,
    control: Control,
    kept: tuple[int, ...],
    status: AnyArray,
    *,
    may_grow: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """Here `problem.segments` has a leading axis of windows, and `problem.times` a row for each of `kept`.

    Outside JAX's transformations, `may_grow` lets the step limit rise for as long as memory allows.
    """
    if is_traced(problem, control, status) or is_staged():
        return _run_traced(method, problem, control, kept, status)
    return _run_now(method, problem, control, kept, int(status), may_grow, progress)


def _run_now(
    method: Method,
    problem: Problem,
    control: Control,
    kept: tuple[int, ...],
    status: int,
    may_grow: bool,
    progress: Callable[[int, int], None] | None,
) -> Run:
    """The kernel takes the number of windows as data, so that no length of run compiles again."""
    total, y = len(problem.segments), np.asarray(problem.y)
    endings = Ending(np.empty((total, len(y))), np.zeros(total, int), np.zeros(total), np.zeros(total, int))
    marks, samples = np.zeros((total, MARKS)), np.zeros((*problem.times.shape, sample_length(len(y))))
    control = Control(*(np.asarray(part, dtype=float) for part in control))
    chunk = _CHUNK if problem.segments.shape[1] <= _CHUNK else 1
    done = slot = 0
    while done < total and status == Status.OK:
        stop = min(done + chunk, kept[slot] + 1 if slot < len(kept) else total)
        segments = np.zeros((chunk, *problem.segments.shape[1:]))
        segments[: stop - done] = problem.segments[done:stop]
        *records, tape = integrate_windows(method, y, problem.constants, segments, np.uint32(stop - done), control)
        for target, source in zip(jax.tree.leaves((endings, marks)), jax.tree.leaves(records), strict=True):
            target[done:stop] = np.asarray(source)[: stop - done]
        if may_grow and endings.status[stop - 1] == Status.STEP_LIMIT and _GROWTH * tape.cubics.nbytes <= _LARGEST_TAPE:
            method = method._replace(max_steps=_GROWTH * method.max_steps)
            continue
        y, status, done = endings.y[stop - 1], endings.status[stop - 1], stop
        if slot < len(kept) and kept[slot] == done - 1 and status == Status.OK:
            count = int(tape.count)
            used = Tape(count, *(np.asarray(part)[:count] for part in tape[1:]))
            samples[slot] = sample(used, np.asarray(problem.segments[done - 1]), np.asarray(problem.times[slot]))
            slot += 1
        if progress:
            progress(done, total)
    endings.y[done:], endings.status[done:] = y, status
    return Run(endings, marks, samples)


def _run_traced(method: Method, problem: Problem, control: Control, kept: tuple[int, ...], status: AnyArray) -> Run:
    total = len(problem.segments)
    # Windows that keep no samples write to one spare slot.
    slots = np.full(total, len(kept))
    slots[list(kept)] = range(len(kept))
    times = jnp.concatenate([problem.times, -jnp.ones((1, problem.times.shape[1]))])

    def window(carry: tuple[Any, ...], inputs: tuple[Any, Any]) -> tuple[tuple[Any, ...], tuple[Ending, Any]]:
        (y, status, samples), (segments, slot) = carry, inputs
        results, ending = solve_window(method, Problem(y, problem.constants, segments, times[slot]), control, status)
        return (results.y, ending.status, samples.at[slot].set(results.samples)), (ending, results.marks)

    carry = (
        jnp.asarray(problem.y),
        jnp.asarray(status, dtype=float),
        jnp.zeros((*times.shape, sample_length(method.system.size))),
    )
    if is_staged() and total > 1:
        carry, records = lax.scan(window, carry, (problem.segments, slots))
    else:
        # Outside jit, a Python loop lets every length of run share one compiled window.
        rows = []
        for index in range(total):
            carry, record = window(carry, (problem.segments[index], slots[index]))
            rows.append(record)
        records = jax.tree.map(lambda *parts: jnp.stack(parts), *rows)
    endings, marks = records
    return Run(
        endings._replace(status=endings.status.astype(int), steps=endings.steps.astype(int)),
        marks,
        carry[2][:-1],
    )
