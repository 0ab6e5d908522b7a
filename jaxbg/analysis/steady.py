"""`steady_state`."""

from typing import Any

import jax
import numpy as np

from jaxbg.analysis.pacings import repaced
from jaxbg.analysis.steady_laws import Conserving, conserving, drifts, laws_hold, why_it_drifts
from jaxbg.analysis.steady_result import STATUSES, SteadyState
from jaxbg.errors import ComputationError, InputError
from jaxbg.network.base import BaseModel
from jaxbg.reduce.reduced import Form
from jaxbg.simulate.arguments import check_stimulus, room_for_steps, validated
from jaxbg.simulate.biomarkers import REPOLARISATION, Beats, beats_of
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Unpaced
from jaxbg.simulate.solvers import DEFAULT_SOLVER, chosen_solver
from jaxbg.solve.implicit import Found, Inputs, Notes, Plan, Settings, steady
from jaxbg.solve.program import AnyArray, is_traced, namespace
from jaxbg.solve.run import Run
from jaxbg.solve.runtime import require_float64
from jaxbg.solve.shooting import Outcome
from jaxbg.solve.window import Control, Ending, Method, Status

MAX_PERIOD_BEATS = 32
MAX_STATES = 4000  # the search works with dense matrices
_GROWTH, _LARGEST_TAPE = 8, 2**29  # of the step limit; bytes


class NoSteadyState(ComputationError):
    """The model drifts, does not settle, or could not be integrated. `status` says which."""

    status: int


def steady_state(
    model: BaseModel,
    protocol: Pacing | Unpaced | None = None,
    *,
    solver: Any = DEFAULT_SOLVER,
    rtol: Any = None,
    max_period_beats: int = 4,
    max_beats: int = 5000,
    max_steps: int | None = None,
    lump: bool = True,
    voltage: str = "differential",
    throw: bool = True,
) -> SteadyState:
    """The state that endless pacing leads to, or without `Pacing` the one in which the model comes to rest.

    It keeps the totals of the start's moieties. `jax.jit`, `vmap`, `grad`, `jvp` and their kin work on it.

    protocol: its number of beats, or its duration, plays no part.
    rtol: the relative tolerance of each step, and about that of the state.
    max_period_beats: the longest rhythm to look for. Alternans repeats after 2 beats.
    max_beats: the most beats that the search may integrate.
    throw: False reports a failure by `status` and NaN, as happens under any JAX transformation.
    The other options are those of `simulate`.
    """
    require_float64()
    _check_request(model, protocol, max_period_beats, max_beats)
    solver, rtol = chosen_solver(solver, rtol)
    model, is_valid = validated(model, None, throw)
    form = Form(lump, voltage)
    system = conserving(model, form)
    if (size := len(system.reduced.states)) > MAX_STATES:
        raise InputError(
            f"{model.name} has {size:,} independent states, and the search for a steady state takes at most "
            f"{MAX_STATES:,}. Simulate it for long instead."
        )
    pacing = None
    if isinstance(protocol, Pacing):
        check_stimulus(model, protocol, system.reduced, form)
        # At a short period the first window opens longer before its pulse than all the later ones do.
        schedule = repaced(protocol, beats=2).schedule(model)
        pacing = repaced(protocol, beats=1, start=schedule.pause)
    else:
        schedule = Unpaced(1.0).schedule(model)

    xp = namespace(model, schedule, rtol)
    segments = xp.asarray(schedule.segments)
    is_valid &= xp.isfinite(segments).all() & (segments[..., 0] >= 0).all()
    segments = xp.where(is_valid, segments, 0.0)
    status = xp.where(pacing is not None and drifts(model, pacing, system), int(Outcome.DRIFTS), 0)
    if is_traced(model):
        status = xp.where(laws_hold(model, system), status, int(Outcome.OTHER_LAWS))
    y, constants, floors = system.reduced.start(model.values, schedule.carried)
    numbers = (xp.asarray(number, dtype=float) for number in (rtol, schedule.end_baseline, REPOLARISATION))
    method = Method(system.reduced.system, solver, room_for_steps(max_steps, rtol, segments.shape[1], size))
    found, notes = _search(
        Plan(method, system.laws, max_period_beats if pacing else 0),
        Inputs(y, constants, segments[-1], model.values),
        Settings(
            Control(floors, *numbers),
            xp.where(is_valid, status, int(Status.BAD_INPUT)),
            np.asarray(max_beats),
            segments[0],
        ),
        may_grow=max_steps is None,
    )
    cycle = None if pacing is None else _cycle(model, pacing, system, found, notes)
    result = SteadyState._unchecked(
        start=model,
        pacing=pacing,
        state=found.y,
        cycle=cycle,
        notes=notes,
        rtol=rtol,
        solver=solver,
        form=form,
    )
    if throw and not is_traced(notes, found) and not result.ok:
        raise _failure(result, system, max_period_beats)
    return result


def _check_request(model: Any, protocol: Any, max_period_beats: Any, max_beats: Any) -> None:
    if not isinstance(model, BaseModel) or not isinstance(protocol, Pacing | Unpaced | None):
        raise InputError("steady_state takes a model and then a Pacing, or for an unpaced model no protocol.")
    if np.ndim(model.values) != 1:
        raise InputError("This model holds a batch of values. Map steady_state over it with jax.vmap.")
    if isinstance(protocol, Pacing) and protocol.period is not None and protocol.period.ndim:
        raise InputError("A steady state has one period. For several, use dynamic_restitution or jax.vmap.")
    for name, value, most in (
        ("max_period_beats", max_period_beats, MAX_PERIOD_BEATS),
        ("max_beats", max_beats, 10**7),
    ):
        if not isinstance(value, int | np.integer) or not 1 <= value <= most:
            raise InputError(f"{name} is {value}, but must be a whole number from 1 to {most:,}.")


def _search(plan: Plan, inputs: Inputs, settings: Settings, may_grow: bool) -> tuple[Found, Notes]:
    """Outside JAX's transformations, `may_grow` lets the step limit rise for as long as memory allows."""
    results = steady(plan, inputs, settings)
    if is_traced(results):
        return results
    found, notes = jax.tree.map(np.asarray, results)
    more = _GROWTH * plan.method.max_steps
    if may_grow and notes.status == Status.STEP_LIMIT and 32 * more * len(inputs.y) <= _LARGEST_TAPE:
        return _search(plan._replace(method=plan.method._replace(max_steps=more)), inputs, settings, may_grow)
    return found, notes


def _cycle(model: BaseModel, pacing: Pacing, system: Conserving, found: Found, notes: Notes) -> Beats:
    xp = namespace(found, notes)
    is_used: AnyArray = (np.arange(len(found.ends)) < notes.period) & (notes.status == int(Status.OK))
    statuses = xp.where(is_used, int(Status.OK), int(Status.BAD_INPUT))
    endings = Ending(xp.where(is_used[:, None], found.ends, found.y), statuses, None, None)
    return beats_of(model.values, pacing.resolved(model).baseline, system.reduced, Run(endings, found.marks, None), 1)


def _failure(result: SteadyState, system: Conserving, max_period_beats: int) -> NoSteadyState:
    model, pacing, status = result.start, result.pacing, int(result.status)
    if status == Outcome.DRIFTS and pacing:
        message = why_it_drifts(model, pacing, system)
    elif status == Outcome.UNSETTLED and pacing:
        message = (
            f"In {result.notes.windows} beats, {model.name} did not settle into a rhythm that repeats within "
            f"{max_period_beats} beats. Simulate it to see whether it is irregular, beats by itself or runs "
            "down. For a longer rhythm raise max_period_beats, and for a longer search max_beats."
        )
    elif status in (Outcome.UNSETTLED, Outcome.UNSTABLE):
        what = "did not come to rest" if status == Outcome.UNSETTLED else "has an unstable state of rest"
        message = f"{model.name} {what}. It may oscillate, or grow without bound: simulate it to see."
    else:
        remedy = "Raise max_steps or rtol." if status == Status.STEP_LIMIT else "Simulate it to see where."
        message = f"The search for the steady state of {model.name} stopped: {STATUSES[status]}. {remedy}"
    failure = NoSteadyState(message)
    failure.status = status
    return failure
