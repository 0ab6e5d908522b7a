"""The stepping loop over one window, with its step-size control."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbg.solve.runtime import over_rows
from jaxbg.solve.stiff import Array, BoundSystem, SystemTerm, cubic_slope
from jaxbg.solve.system import System
from jaxbg.solve.window import (
    DRIVE,
    LEVEL,
    Control,
    Ending,
    Method,
    Problem,
    Status,
    Tape,
    durations_of,
    pick,
    recorded,
    row_numbers,
    set_state,
)

_SAFETY = 0.9
_MOST_GROWTH, _MOST_SHRINKAGE = 6.0, 0.2
_AFTER_FAILURE = 0.3  # of a step whose Newton iteration failed, or that overflowed
_FIRST_STEP = 0.125  # of the window's first segment
_STRETCH = 1.1  # a step may grow by this much to reach its segment's end
_GRADING, _HEAD_START = 6.0, 1 / 256
_AT_PEAK = _AT_SWITCH = 100.0  # times tighter, for derivatives
_SHORT_ENOUGH = 1e-10  # of its segment, for a step over a switch
_CUBIC = ("y0", "y1", "bulge", "skew")
_EMPTY = 1e-20  # s; a segment this short is padding, and tells nothing of the next step or slope
_MOST_REJECTIONS = 80  # in a row


class _Loop(NamedTuple):
    y: Array
    segment: Array
    time: Array  # in the segment
    h: Array
    last_h: Array  # of the last accepted step, or 0 at a segment's start
    last_error: Array
    rejections: Array
    steps: Array
    status: Array
    memory: Any
    tape: Tape


def step_through(method: Method, problem: Problem, control: Control, tape: Tape, status: Array) -> tuple[Ending, Tape]:
    """Integrate a window, in the lanes whose `status` is OK. The result depends on nothing before the window."""
    system, solver, term = method.system, method.solver, SystemTerm()
    durations = durations_of(problem.segments)
    count, lanes = len(durations), durations.shape[1:]
    floors, guard_floors = control.floors[: system.size], control.floors[system.size :]

    skew_weight = 0.25 * _root(control.rtol, solver.estimate_order)
    # A solution at rest allows any step, but its derivatives are transients that begin with the segment.
    # Steps in proportion to the time since then resolve a decay of any rate.
    grading = _GRADING * _root(control.rtol, 4)
    head_start = _HEAD_START * over_rows(jnp.add, durations)

    def is_running(loop: _Loop) -> Array:
        return (loop.segment < count) & (loop.status == Status.OK)

    def attempt(loop: _Loop) -> _Loop:
        segment = jnp.minimum(loop.segment, count - 1)
        duration, settings = pick(durations, segment), pick(problem.segments, segment)
        h = jnp.minimum(loop.h, grading * (loop.time + head_start)) if method.for_derivatives else loop.h
        finishes = _STRETCH * h >= duration - loop.time
        h = jnp.where(finishes, duration - loop.time, h)
        y = set_state(system, loop.y, settings[LEVEL], (loop.time == 0) & is_running(loop))
        bound = BoundSystem(system, problem.constants, settings[DRIVE], 1 / (control.rtol * (floors + jnp.abs(y))))
        y1, estimate, dense, memory, _ = solver.step(term, 0.0, h, y, bound, loop.memory, loop.time == 0)
        # A state that is not finite must fail the test even where its estimate is.
        error = bound.norm(jnp.where(jnp.isfinite(y1), estimate, jnp.inf))
        if system.guarded_size:
            values, errors = bound.call(system.guard, y1, estimate)
            relative = errors / (control.rtol * (guard_floors + jnp.abs(values)))
            error = jnp.sqrt(error**2 + over_rows(jnp.add, relative**2) / system.size)
        # An L-stable step can leap over a fast transient and still end well, which would spoil the samples
        # inside it. Transients begin only with a segment, and one that was leapt shows as a large skew.
        leap = bound.norm(dense["skew"]) * skew_weight
        error = jnp.where((loop.time == 0) & (leap > 1), jnp.maximum(error, leap), error)
        if method.for_derivatives:
            error = jnp.where(_holds_peak(system, dense), _AT_PEAK * error, error)
        if method.for_derivatives and system.switches:
            # The shift in a switch's moment is right only to first order in the step.
            flipped = bound.call(system.flips, y, y1)[0][0] > 0
            error = jnp.where(flipped & (h > _SHORT_ENOUGH * duration), _AT_SWITCH * error, error)
        running = is_running(loop)
        accepted = running & (error <= 1)
        moves_on = accepted & finishes

        cubics = recorded(system, tape, jnp.stack([dense[name] for name in _CUBIC]))
        if lanes:
            cubics = jnp.where(accepted, cubics, 0)
        span = jnp.stack([loop.time, jnp.where(accepted, h, 0)]) / duration
        rows = (segment, span, cubics, jnp.stack([y, y1])[: tape.edges.shape[1]])
        written = (
            lax.dynamic_update_index_in_dim(a, r, loop.tape.count, 0) for a, r in zip(loop.tape[1:], rows, strict=True)
        )
        used = loop.tape.count + jnp.any(accepted).astype(jnp.uint32)

        next_h = h * _growth(error, h, loop, solver.estimate_order)
        time = jnp.where(moves_on, 0, jnp.where(accepted, loop.time + h, loop.time))
        rejections = jnp.where(accepted, 0, loop.rejections + 1)
        unfinished = running & (loop.segment + moves_on < count)
        stalled = unfinished & ((rejections > _MOST_REJECTIONS) | (time + next_h <= time))
        status = jnp.where(unfinished & (used >= method.max_steps), Status.STEP_LIMIT, loop.status)
        return _Loop(
            y=jnp.where(accepted, y1, loop.y),
            segment=loop.segment + moves_on,
            time=time,
            # A step that was cut short by the segment's end says little about the next.
            h=jnp.where(moves_on & (h < 0.1 * loop.h) & (error < 1e-4), loop.h, next_h),
            last_h=jnp.where(moves_on, 0, jnp.where(accepted, h, loop.last_h)),
            last_error=jnp.where(accepted, jnp.maximum(error, 1e-2), loop.last_error),
            rejections=rejections,
            steps=loop.steps + running,
            status=jnp.where(stalled, Status.STEP_TOO_SMALL, status).astype(jnp.int32),
            memory=jax.tree.map(
                lambda new, old: jnp.where(accepted & (duration > _EMPTY), new, old), memory, loop.memory
            ),
            tape=Tape(used, *written),
        )

    zero, none = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32)
    first_h = _FIRST_STEP * jnp.where(durations[0] > _EMPTY, durations[0], over_rows(jnp.maximum, durations))
    memory = solver.init(term, 0.0, first_h, problem.y, None)
    start = _Loop(
        problem.y,
        none,
        zero,
        first_h,
        zero,
        zero + 1,
        none,
        none,
        status,
        memory,
        tape._replace(count=jnp.uint32(0)),
    )
    end = lax.while_loop(lambda loop: jnp.any(is_running(loop)), attempt, start)
    passed = row_numbers(durations) < end.segment
    return Ending(end.y, end.status, end.time + over_rows(jnp.add, durations * passed), end.steps), end.tape


def _holds_peak(system: System, dense: dict[str, Array]) -> Array:
    """A peak's value hardly depends on where in the step it is found, but its derivative does."""
    found = jnp.zeros(dense["y0"].shape[1:], bool)
    for state in {system.roles.signal, system.roles.second_signal} - {None}:
        piece = [dense[name][state] for name in _CUBIC]
        found |= (cubic_slope(piece, -0.1) > 0) & (cubic_slope(piece, 1.1) < 0)
    return found


def _growth(error: Array, h: Array, loop: _Loop, order: int) -> Array:
    """The next step over this one: the lesser of the classic choice and Gustafsson's predictive one."""
    error = jnp.maximum(error, 1e-10)
    classic = _SAFETY * _root(1 / error, order)
    predictive = _SAFETY * (h / loop.last_h) * _root(loop.last_error / error**2, order)
    growth = jnp.where((error <= 1) & (loop.last_h > 0), jnp.minimum(classic, predictive), classic)
    most = jnp.where(loop.rejections > 0, 1.0, _MOST_GROWTH)
    return jnp.where(jnp.isfinite(error), jnp.clip(growth, _MOST_SHRINKAGE, most), _AFTER_FAILURE)


def _root(value: Array, order: int) -> Array:
    return jnp.sqrt(jnp.sqrt(value)) if order == 4 else jnp.exp(jnp.log(value) / order)
