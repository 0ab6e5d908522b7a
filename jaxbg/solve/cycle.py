"""The map over a cycle of equal windows, and cheap products with its Jacobian.

A product is a difference taken within each recorded step. The steps keep their sizes and start from their
recorded states, so the choices of the step control put no noise into it, and it costs less than a window.
Where the equations switch, a difference would miss the shift in the moment of the switch, or straddle it. There
the steps are differentiated, which takes longer to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbg.solve import kernels, landmarks, rodas
from jaxbg.solve.linearised import Replay
from jaxbg.solve.runtime import over_rows
from jaxbg.solve.stiff import Array, BoundSystem, combine, row
from jaxbg.solve.window import DRIVE, Control, Method, Problem, Status, blank_tape, durations_of, pick

_NUDGE = 1e-6  # of the states' scale: between rounding in the stiffest rates, and curvature


class Cycle(NamedTuple):
    """There is a row for each window of the longest cycle. Those past this one's end are zero."""

    ends: Array
    marks: Array
    status: Array


class Trail(NamedTuple):
    length: Array
    steps: Array  # (max_steps + 1, size + 2): the state at the start, the width and the drive; then the last state


def follow(method: Method, problem: Problem, control: Control, windows: Array, longest: int) -> tuple[Cycle, Trail]:
    """Integrate the window `windows` times. The step limit holds for the whole cycle."""
    size = len(problem.y)

    def run(problem: Problem, control: Control, windows: Array) -> tuple[Cycle, Trail]:
        durations = durations_of(problem.segments)

        def window(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            y, tape, cycle, trail = carry
            ending, tape, _, marks = kernels.integrate(method, problem._replace(y=y), control, tape, cycle.status)

            def keep(step: Array, steps: Array) -> Array:
                segment = row(tape.segment, step)
                width = row(tape.span, step)[1] * pick(durations, segment)
                kept = jnp.append(row(tape.cubics, step)[0], jnp.stack([width, pick(problem.segments, segment)[DRIVE]]))
                return lax.dynamic_update_index_in_dim(steps, kept, trail.length + step, 0)

            longer = Trail(trail.length + tape.count, lax.fori_loop(jnp.uint32(0), tape.count, keep, trail.steps))
            overflows = (ending.status == Status.OK) & (longer.length > method.max_steps)
            cycle = Cycle(
                lax.dynamic_update_index_in_dim(cycle.ends, ending.y, index, 0),
                lax.dynamic_update_index_in_dim(cycle.marks, marks, index, 0),
                jnp.where(overflows, Status.STEP_LIMIT, ending.status).astype(jnp.int32),
            )
            return ending.y, tape, cycle, longer

        cycle = Cycle(jnp.zeros((longest, size)), jnp.zeros((longest, landmarks.MARKS)), jnp.int32(Status.OK))
        trail = Trail(jnp.uint32(0), jnp.zeros((method.max_steps + 1, size + 2)))
        start = problem.y, blank_tape(method, (), whole=True), cycle, trail
        y, _, cycle, (length, steps) = lax.fori_loop(jnp.uint32(0), windows, window, start)
        return cycle, Trail(length, lax.dynamic_update_index_in_dim(steps, jnp.pad(y, (0, 2)), length, 0))

    return kernels.compiled(run, method)(problem, control, windows.astype(jnp.uint32))


def linearise(method: Method, constants: Array, trail: Trail, scale: Array) -> Callable[[Array], Array]:
    """The product of the cycle's Jacobian with a direction, both in units of `scale`."""
    return (_by_derivatives if method.system.switches else _by_differences)(method, constants, trail, scale)


def _by_derivatives(method: Method, constants: Array, trail: Trail, scale: Array) -> Callable[[Array], Array]:
    def carry_along(constants: Array, trail: Trail, dy: Array) -> Array:
        def step(index: Array, dy: Array) -> Array:
            this, following = row(trail.steps, index), row(trail.steps, index + 1)
            replay = Replay(BoundSystem(method.system, constants, this[-1]), this[:-2], following[:-2], this[-2])
            return dy + replay.push(dy, (jnp.zeros_like(constants), jnp.zeros(1)), 0.0)[0]

        return lax.fori_loop(jnp.uint32(0), trail.length, step, dy)

    product = kernels.compiled(carry_along, method, steps=False)
    return lambda direction: product(constants, trail, scale * direction) / scale


def _by_differences(method: Method, constants: Array, trail: Trail, scale: Array) -> Callable[[Array], Array]:
    def change(constants: Array, step: Array, nudge: Any) -> Array:
        _, k = rodas.stages(BoundSystem(method.system, constants, step[-1]), step[:-2] + nudge, step[-2])
        return combine(rodas.RESULTS[0], k)

    def replay(constants: Array, trail: Trail) -> Array:
        def step(index: Array, changes: Array) -> Array:
            return lax.dynamic_update_index_in_dim(changes, change(constants, row(trail.steps, index), 0.0), index, 0)

        return lax.fori_loop(jnp.uint32(0), trail.length, step, jnp.zeros((method.max_steps, len(scale))))

    def carry_along(constants: Array, trail: Trail, changes: Array, scale: Array, direction: Array) -> Array:
        def step(index: Array, direction: Array) -> Array:
            # The direction grows a thousandfold in an upstroke, and the nudge must not grow with it.
            share = _NUDGE / (over_rows(jnp.maximum, jnp.abs(direction)) + 1e-100)
            nudged = change(constants, row(trail.steps, index), share * scale * direction)
            return direction + (nudged - row(changes, index)) / (share * scale)

        return lax.fori_loop(jnp.uint32(0), trail.length, step, direction)

    changes = kernels.compiled(replay, method, steps=False)(constants, trail)
    product = kernels.compiled(carry_along, method, steps=False)
    return lambda direction: product(constants, trail, changes, scale, direction)
