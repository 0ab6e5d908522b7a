"""Forward and reverse derivatives of a recorded window.

Whatever solver gave the results, the window is recorded again with Rodas4, and each of those steps is
differentiated. That needs no iteration, is L-stable, and makes the two modes exact transposes of each other. Steps
keep their share of their segment, so a change in a segment's duration stretches them all.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve import rodas
from jaxbg.solve.runtime import over_rows
from jaxbg.solve.stiff import Array, BoundSystem, combine, row
from jaxbg.solve.system import System
from jaxbg.solve.window import (
    DRIVE,
    DURATION,
    LEVEL,
    Problem,
    Tape,
    add_to_row,
    durations_of,
    pick,
    recorded,
    set_state,
    watched,
)

_STAGES = (np.uint32(0), np.uint32(rodas.STAGES))
# How each stage enters the later ones.
_A_AFTER, _C_AFTER = (np.pad(table, ((0, 0), (0, 1))).T for table in (rodas.A, rodas.C))


class Replay:
    """One step from `y` to `end`, taken again. It changes nothing in the lanes that have not `moved`."""

    def __init__(self, bound: BoundSystem, y: Array, end: Array, h: Array, moved: Any = True) -> None:
        self.bound, self.y, self.end, self.h, self.moved = bound, y, end, h, moved
        self.factors, self.k = rodas.stages(bound, y, h)

    def crossing(self) -> list[Array]:
        """The jump at a switch, damped as the step damps, and the gradient by the state, constants and drive."""
        jump, *gradient = self.bound.call(self.bound.system.crossing, self.y, self.end, self.h[None])
        jump = self.bound.solve(self.factors, jump) / rodas.GAMMA
        return [jnp.where(self.moved, vector, 0) for vector in (jump, *gradient)]

    def stage(self, index: Array) -> tuple[Array, Array, Array]:
        """A stage's state, its k, and how its equation changes with the logarithm of the step."""
        offset, right = rodas.stage_sums(index, self.k, 1 / self.h)
        k = row(self.k, index)
        return self.y + offset, k, k * (1 / (rodas.GAMMA * self.h)) - right

    def push(self, dy: Array, fixed: tuple[Array, Array], stretch: Any) -> tuple[Array, Array, Array]:
        """The changes in the step's move, bulge and skew. `fixed` has those in the constants and the drive."""
        bound, system = self.bound, self.bound.system
        (jacobian,) = bound.call(system.jacobian_tangent, self.y, dy, *fixed)

        def stage(number: Array, dk: Array) -> Array:
            y, k, by_stretch = self.stage(number)
            offset, right = rodas.stage_sums(number, dk, 1 / self.h)
            (forcing,) = bound.call(system.stage_tangent, y, dy + offset, *fixed, jacobian, k)
            solved = bound.solve(self.factors, forcing + right + stretch * by_stretch)
            return lax.dynamic_update_index_in_dim(dk, solved, number, 0)

        dk = lax.fori_loop(*_STAGES, stage, jnp.zeros_like(self.k))
        moved, bulge, skew = (jnp.where(self.moved, combine(weights, dk), 0) for weights in rodas.RESULTS)
        if system.switches:
            jump, *gradient = self.crossing()
            moved += jump * sum(over_rows(jnp.add, a * b) for a, b in zip(gradient, (dy, *fixed), strict=True))
        return moved, bulge, skew


class _TapeReplay(Replay):
    def __init__(self, system: System, problem: Problem, tape: Tape, index: Array) -> None:
        self.segment = row(tape.segment, index)
        start, width = row(tape.span, index)
        moved = width > 0
        self.opens = moved & (start == 0)
        self.duration = pick(durations_of(problem.segments), self.segment)
        bound = BoundSystem(system, problem.constants, pick(problem.segments, self.segment)[DRIVE])
        edges = row(tape.edges if tape.edges.size else tape.cubics, index)[:2]
        super().__init__(bound, edges[0], edges[-1], jnp.where(moved, width, 1) * self.duration, moved)


def push(system: System, problem: Problem, tape: Tape, change: Problem) -> tuple[Array, Array]:
    """The changes in the last state and in the tape's cubics."""

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        replay = _TapeReplay(system, problem, tape, index)
        settings = pick(change.segments, replay.segment)
        dy = set_state(system, carry[0], settings[LEVEL], replay.opens)
        fixed = (change.constants, settings[DRIVE][None])
        moved, bulge, skew = replay.push(dy, fixed, settings[DURATION] / replay.duration)
        return dy + moved, lax.dynamic_update_index_in_dim(
            carry[1], recorded(system, tape, jnp.stack([dy, dy + moved, bulge, skew])), index, 0
        )

    return lax.fori_loop(jnp.uint32(0), tape.count, step, (change.y, jnp.zeros_like(tape.cubics)))


def _widened(system: System, weights: Array) -> Array:
    """The transpose of `recorded`."""
    if weights.shape[1] == system.size:
        return weights
    numbers = np.arange(system.size).reshape(-1, *(1,) * (weights.ndim - 2))
    first, second = (jnp.where(numbers == state, weights[:, i, None], 0) for i, state in enumerate(watched(system)))
    return first + second


def pull(system: System, problem: Problem, tape: Tape, on_last: Array, on_cubics: Array) -> tuple[Array, Array, Array]:
    """From weights on the last state and on the cubics, the gradient by the state, constants and segments."""
    rows, columns = np.array(list(system.jacobian) or [(0, 0)], np.uint32).T

    def step(done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index = tape.count - 1 - done
        replay = _TapeReplay(system, problem, tape, index)
        on_start, on_end, on_bulge, on_skew = _widened(system, row(on_cubics, index))
        on_end += carry[0]
        on_results = jnp.stack([on_end, on_bulge, on_skew])

        def stage(finished: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            number = rodas.STAGES - 1 - finished
            on_states, solved, on_constants, on_drive, on_stretch = sums
            y, _, by_stretch = replay.stage(number)
            on_k = combine(row(rodas.RESULTS.T, number), on_results) + combine(row(_A_AFTER, number), on_states)
            on_k += combine(row(_C_AFTER, number), solved) * (1 / replay.h)
            u = replay.bound.solve(replay.factors, on_k, transposed=True)
            on_y, constants, drive = replay.bound.call(system.rate_adjoint, y, u)
            return (
                lax.dynamic_update_index_in_dim(on_states, on_y, number, 0),
                lax.dynamic_update_index_in_dim(solved, u, number, 0),
                on_constants + constants,
                on_drive + drive[0],
                on_stretch + u * by_stretch,
            )

        zeros = map(jnp.zeros_like, (replay.k, replay.k, problem.constants, replay.h, replay.y))
        on_states, solved, on_constants, on_drive, on_stretch = lax.fori_loop(*_STAGES, stage, tuple(zeros))
        on_jacobian: Any = sum(solved[i][rows] * replay.k[i][columns] for i in range(rodas.STAGES))
        on_y, constants, drive = replay.bound.call(system.jacobian_adjoint, replay.y, on_jacobian)
        if system.switches:
            jump, *gradient = replay.crossing()
            pairs = zip((on_y, constants, drive), gradient, strict=True)
            on_y, constants, drive = (own + over_rows(jnp.add, jump * on_end) * extra for own, extra in pairs)
        on_y = on_start + on_end + jnp.where(replay.moved, on_y + sum(on_states), 0)
        on_level = jnp.zeros_like(replay.h) if system.roles.reset is None else on_y[system.roles.reset] * replay.opens
        on_settings = jnp.stack([over_rows(jnp.add, on_stretch) / replay.duration, on_drive + drive[0], on_level])
        return (
            set_state(system, on_y, 0.0, replay.opens),
            carry[1] + jnp.where(replay.moved, on_constants + constants, 0),
            add_to_row(carry[2], replay.segment, jnp.where(replay.moved, on_settings, 0)),
        )

    start = (on_last, jnp.zeros_like(problem.constants), jnp.zeros_like(problem.segments))
    return lax.fori_loop(jnp.uint32(0), tape.count, step, start)
