"""Steady states as functions that JAX can transform, differentiated by the implicit function theorem.

Under vmap the members are searched one after another, so that a hard one holds up no other. A member that
fails has derivatives of zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxbg.solve import equilibrium, monodromy
from jaxbg.solve.landmarks import MARKS
from jaxbg.solve.laws import Laws, Surface
from jaxbg.solve.program import is_traced
from jaxbg.solve.rules import solve_window
from jaxbg.solve.shooting import shoot
from jaxbg.solve.stiff import Array
from jaxbg.solve.window import Control, Method, Problem, Status

MODES = 8  # how many of the slowest are reported
_NO_TIMES = np.zeros(0)


class Plan(NamedTuple):
    """All that is compiled into a search."""

    method: Method
    laws: Laws
    longest: int  # the most windows in a cycle; 0 for a state of rest


class Inputs(NamedTuple):
    """What a steady state can be differentiated by. The start acts through the laws' totals."""

    y: Any
    constants: Any
    segments: Any  # of one window
    parameters: Any  # of the laws


class Settings(NamedTuple):
    control: Control
    status: Any  # not OK skips the search
    most_windows: Any
    opening: Any  # the segments of the first window, which may decide between two rhythms


class Found(NamedTuple):
    y: Any
    ends: Any  # of each window of the longest cycle, as are the marks
    marks: Any


class Notes(NamedTuple):
    """What is not differentiated."""

    status: Any
    period: Any
    modes: Any  # the multipliers of a cycle, or the time constants of a state of rest
    windows: Any
    replays: Any


class _Linear(NamedTuple):
    scale: Array
    across: Array  # see Surface.frame
    along: Array
    response: Array  # of the state to a change in the residual, along the surface


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.disable_jit(False)(jax.jit(function, static_argnums=0))


@_compiled
def _search(plan: Plan, inputs: Inputs, settings: Settings, is_exact: Array) -> tuple[Found, Notes, _Linear]:
    @sequential_vmap
    def search(inputs: Inputs, settings: Settings, is_exact: Array) -> tuple[Found, Notes, _Linear]:
        surface = Surface(plan.laws, inputs.parameters, plan.laws(inputs.y, inputs.parameters)[0])
        problem = Problem(inputs.y, inputs.constants, inputs.segments, _NO_TIMES)
        arguments = (plan.method, problem, settings.control, surface, settings.status)
        if plan.longest:
            orbit = shoot(*arguments, plan.longest, settings.most_windows, settings.opening, is_exact)
            matrix, scale, multipliers, _ = orbit.monodromy
            found = Found(orbit.y, orbit.cycle.ends, orbit.cycle.marks)
            notes = Notes(orbit.status, orbit.period, multipliers[:MODES], orbit.windows, orbit.replays)
            response = jnp.linalg.inv((1 + monodromy.NEUTRAL) * jnp.eye(len(scale)) - matrix)
        else:
            y, scale, response, times, status = equilibrium.come_to_rest(*arguments)
            found, none = Found(y, None, None), jnp.int32(0)
            notes = Notes(status, none, times[:MODES], none, none)
        across, along = surface.frame(found.y, scale)
        ok = notes.status == Status.OK
        # What stands in for a failure is finite, so that it puts no NaN into a derivative shared with others.
        found = jax.tree.map(lambda part: jnp.where(ok, part, 0), found)._replace(y=jnp.where(ok, found.y, inputs.y))
        linear = _Linear(
            jnp.where(ok, scale, 1),
            jnp.where(ok, across, 0),
            jnp.where(ok, along, 0),
            jnp.where(ok, along @ response @ along, 0),
        )
        return found, notes, linear

    return search(inputs, settings, is_exact)


def steady(plan: Plan, inputs: Inputs, settings: Settings) -> tuple[Found, Notes]:
    # The derivative rule's machinery costs as much as a window, so plain numbers go around it.
    return (_steady if is_traced(inputs, settings) else _plain)(plan, inputs, settings)


def _plain(plan: Plan, inputs: Inputs, settings: Settings) -> tuple[Found, Notes]:
    return _search(plan, inputs, settings, np.False_)[:2]


_steady = jax.custom_jvp(_plain, nondiff_argnums=(0,))


@_steady.defjvp
def _steady_jvp(plan: Plan, primals: tuple[Inputs, Settings], tangents: tuple[Inputs, Any]) -> Any:
    found, notes, linear = _search(plan, *primals, np.True_)
    change = _change(plan, *primals, found, notes, linear, tangents[0])
    return (found, notes), (change, jax.tree.map(_no_change, notes))


def _no_change(array: Array) -> Any:
    return jnp.zeros_like(array) if jnp.iscomplexobj(array) else np.zeros(array.shape, jax.dtypes.float0)


@_compiled
def _change(
    plan: Plan,
    inputs: Inputs,
    settings: Settings,
    found: Found,
    notes: Notes,
    linear: _Linear,
    change: Inputs,
) -> Found:
    def excess(y: Array, parameters: Array) -> Array:
        return plan.laws(y, parameters)[0] - plan.laws(found.y, parameters)[0]

    _, totals = jax.jvp(excess, (inputs.y, inputs.parameters), (change.y, change.parameters))
    across = linear.scale * (linear.across @ totals)

    def corrected(dy: Array, residual: Array, neutral: float) -> Array:
        # A mode that never moves keeps whatever the start gave it.
        push = residual + neutral * (change.y - dy)
        return dy + linear.scale * (linear.response @ (push / linear.scale))

    if not plan.longest:
        rate = functools.partial(equilibrium.rate, plan.method.system)
        _, residual = jax.jvp(rate, (found.y, inputs.constants), (across, change.constants))
        return Found(corrected(across, residual, equilibrium.NEUTRAL), None, None)

    starts = jnp.concatenate([found.y[None], found.ends[:-1]])
    is_used = (jnp.arange(plan.longest) < notes.period) & (notes.status == Status.OK)

    def run(y: Array, constants: Array, segments: Array, status: Array) -> tuple[Array, Array]:
        results, _ = solve_window(plan.method, Problem(y, constants, segments, _NO_TIMES), settings.control, status)
        return results.y, results.marks

    def window(dy: Array, point: Any) -> tuple[Array, Any]:
        start, is_used = point

        def push(*changes: Array) -> tuple[Array, Array]:
            # Under vmap both branches run, and then the status skips the work.
            used = functools.partial(run, status=jnp.where(is_used, int(Status.OK), int(Status.BAD_INPUT)))
            return jax.jvp(used, (start, inputs.constants, inputs.segments), changes)[1]

        end, marks = lax.cond(
            is_used, push, lambda dy, *_: (dy, jnp.zeros(MARKS)), dy, change.constants, change.segments
        )
        return end, (end, marks)

    def cycle(dy: Array, corrects: Any) -> tuple[Array, Found]:
        last, (ends, marks) = lax.scan(window, dy, (starts, is_used))
        relaxed = dy + linear.scale * (linear.along @ ((last - dy) / linear.scale))
        return jnp.where(corrects, corrected(dy, last - dy, monodromy.NEUTRAL), relaxed), Found(dy, ends, marks)

    # The search's Jacobian holds the slow modes alone. The first pass settles the fast ones, the next three
    # the slow ones, and the last gives what follows from the change in the state. A scan compiles them once.
    return jax.tree.map(lambda passes: passes[-1], lax.scan(cycle, across, np.arange(5) > 0)[1])
