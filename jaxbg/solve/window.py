"""A window of time, such as a beat: what goes into its integration, and what is recorded of it.

A window is a run of segments, in each of which the drive is constant. Time is counted from the start of each
segment, so that no digits are lost however long the run, and no step can pass over a pulse. Every array here
may end in lane axes, over which a batch of problems moves in lockstep.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbg.solve.program import AnyArray
from jaxbg.solve.system import System

# A segment of no length still takes a step, so that the derivative by its length is right.
SHORTEST_SEGMENT = 1e-30
DURATION, DRIVE, LEVEL = range(3)


class Status(enum.IntEnum):
    OK = 0
    STEP_LIMIT = 1
    STEP_TOO_SMALL = 2
    BAD_INPUT = 3


class Method(NamedTuple):
    """All that is compiled into a kernel."""

    system: System
    solver: Any
    max_steps: int  # in one window
    lanes: int | None = None  # how many problems of a batch move together; None suits it to the device
    for_derivatives: bool = False  # record the steps for a replay, and keep them short enough for one


class Problem(NamedTuple):
    """The inputs that results can be differentiated by."""

    y: AnyArray  # (size,)
    constants: AnyArray
    segments: AnyArray  # (count, 3): DURATION, DRIVE, and the LEVEL of the state that is reset
    times: AnyArray  # to sample at, from the window's start; negative where no sample is wanted


class Control(NamedTuple):
    floors: AnyArray  # of the states, then of the guarded quantities
    rtol: AnyArray
    end_baseline: AnyArray  # 1 to measure the signal's fall towards its last value, 0 towards its first
    fall: AnyArray  # the fraction of the way down at which the fall is timed


class Tape(NamedTuple):
    """The steps of a window. A lane that stood still at a step has a width of 0 there."""

    count: AnyArray
    segment: AnyArray  # (max_steps,)
    span: AnyArray  # (max_steps, 2): each step's start and width, as fractions of its segment
    cubics: AnyArray  # (max_steps, 4, recorded states): y0, y1, bulge and skew
    edges: AnyArray  # (max_steps, 0 to 2, size): the whole y0 and y1, as far as a replay needs them


class Ending(NamedTuple):
    y: AnyArray  # at the window's end, or the last good one
    status: AnyArray
    time: AnyArray  # that was reached, from the window's start
    steps: AnyArray  # rejected ones included


def watched(system: System) -> tuple[int, int]:
    """The two signals. The first state stands in for one that is missing."""
    return system.roles.signal or 0, system.roles.second_signal or 0


def blank_tape(method: Method, lanes: tuple[int, ...], whole: bool) -> Tape:
    """With room for the cubics of the whole state, or of the signals alone."""
    rows, size = method.max_steps, method.system.size
    whole = whole or size <= 2
    edges = 0 if whole or not method.for_derivatives else 1 + bool(method.system.switches)
    return Tape(
        jnp.uint32(0),
        jnp.zeros((rows, *lanes), jnp.int32),
        jnp.zeros((rows, 2, *lanes)),
        jnp.zeros((rows, 4, size if whole else 2, *lanes)),
        jnp.zeros((rows, edges, size, *lanes)),
    )


def recorded(system: System, tape: Tape, cubics: AnyArray) -> AnyArray:
    """As much of a step's cubics as the tape has room for."""
    if tape.cubics.shape[2] == system.size:
        return cubics
    return jnp.stack([cubics[:, index] for index in watched(system)], axis=1)


def pick(table: AnyArray, index: AnyArray) -> AnyArray:
    """For each lane, its own row of a table."""
    if jnp.ndim(index) == 0:
        return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    index = jnp.expand_dims(index, range(table.ndim - index.ndim))
    return jnp.take_along_axis(table, index, axis=0, mode="clip")[0]


def add_to_row(table: AnyArray, index: AnyArray, values: AnyArray) -> AnyArray:
    """For each lane, add to its own row of a table, without a scatter."""
    if jnp.ndim(index) == 0:
        return lax.dynamic_update_index_in_dim(table, pick(table, index) + values, index, 0)
    return table + jnp.where(row_numbers(table) == index, values, 0)


def row_numbers(table: AnyArray) -> AnyArray:
    """0, 1, ... down the first axis, in a shape that broadcasts against the table."""
    return jnp.arange(len(table)).reshape(-1, *(1,) * (table.ndim - 1))


def durations_of(segments: AnyArray) -> AnyArray:
    return jnp.maximum(segments[:, DURATION], SHORTEST_SEGMENT)


def set_state(system: System, y: AnyArray, level: AnyArray, when: AnyArray) -> AnyArray:
    """`y` with the reset state at `level`, in the lanes where `when` holds."""
    if system.roles.reset is None:
        return y
    return jnp.where((row_numbers(y) == system.roles.reset) & when, level, y)
