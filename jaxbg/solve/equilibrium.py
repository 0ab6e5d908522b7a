"""An undriven system's state of rest: integrate until it is near, then finish by Newton's method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.laws import Surface
from jaxbg.solve.rules import solve_window
from jaxbg.solve.shooting import Outcome
from jaxbg.solve.stiff import Array
from jaxbg.solve.system import System
from jaxbg.solve.window import Control, Method, Problem, Status

_FIRST_WINDOW, _GROWTH, _MOST_WINDOWS = 1e-3, 10.0, 30
LONGEST_WINDOW = 1e12  # s
# A mode that is slower than this rate counts as one that never moves.
NEUTRAL = 0.1 / LONGEST_WINDOW
_NEAR, _SETTLED = 1e-2, 1e-6  # Newton's first and last corrections, as shares of the states' scales
_CORRECTIONS = 5


class Rest(NamedTuple):
    y: Array
    scale: Array
    response: Array  # how far the state moves along the surface for a constant push, both in units of `scale`
    time_constants: Array  # of the modes, slowest first; complex for those that ring
    status: Array


def rate(system: System, y: Array, constants: Array) -> Array:
    return system.rate_program(y, constants, jnp.zeros(1))[0]


def come_to_rest(method: Method, problem: Problem, control: Control, surface: Surface, status: Array) -> Rest:
    """The windows are `problem.segments` times a length that grows."""
    system, size = method.system, len(problem.y)
    rows, columns = np.array(list(system.jacobian), dtype=int).reshape(-1, 2).T

    def polish(y: Array) -> Rest:
        scale = control.floors[:size] + jnp.abs(y)

        def correct(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, y, _, _ = carry
            y = surface.nearest(y, scale)
            slope, entries = system.jacobian_program(y, problem.constants, jnp.zeros(1))
            matrix = (NEUTRAL * jnp.eye(size)).at[rows, columns].add(-entries * scale[columns] / scale[rows])
            normals = surface.laws(y, surface.parameters)[1] * scale
            normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
            bordered = jnp.block([[matrix, normals.T], [normals, jnp.zeros((len(normals), len(normals)))]])
            response = jnp.linalg.inv(bordered)[:size, :size]
            correction = response @ (slope / scale)
            return count + 1, y + scale * correction, response, jnp.max(jnp.abs(correction))

        start = (0, y, jnp.zeros((size, size)), 0.0)
        _, y, response, last = lax.while_loop(lambda c: (c[0] < _CORRECTIONS) & (c[3] < _NEAR), correct, start)
        has_settled = last < _SETTLED
        # The inverse's eigenvalues keep the slow modes' digits, which the Jacobian's own would lose.
        times = lax.cond(has_settled, jnp.linalg.eigvals, lambda _: jnp.zeros(size, complex), response)
        is_unstable = jnp.min(times.real) < -1e-9 * jnp.max(jnp.abs(times))
        status = jnp.where(has_settled, jnp.where(is_unstable, Outcome.UNSTABLE, Status.OK), Outcome.UNSETTLED)
        return Rest(y, scale, response, times[jnp.argsort(-jnp.abs(times))], status.astype(jnp.int32))

    def window(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, length, y, _, _ = carry
        _, ending = solve_window(method, problem._replace(y=y, segments=length * problem.segments), control, 0)
        rest = polish(ending.y)
        has_failed = ending.status == Status.STEP_TOO_SMALL
        rest = rest._replace(status=jnp.where(has_failed, Status.STEP_TOO_SMALL, rest.status).astype(jnp.int32))
        # A window that ran out of steps was ringing, and the next goes on from where it stopped.
        length *= jnp.where(ending.status == Status.OK, _GROWTH, 1)
        is_done = has_failed | (rest.status == Status.OK) | (length > LONGEST_WINDOW) | (count >= _MOST_WINDOWS)
        return count + 1, length, ending.y, rest, is_done

    blank = Rest(problem.y, jnp.ones(size), jnp.zeros((size, size)), jnp.zeros(size, complex), status.astype(jnp.int32))
    return lax.while_loop(lambda carry: ~carry[4], window, (1, _FIRST_WINDOW, problem.y, blank, status != Status.OK))[3]
