"""`steady_state`."""

import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxbg.analysis.drift import drift
from jaxbg.analysis.steady_result import STATUSES, SteadyState
from jaxbg.errors import ComputationError, InputError
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.moieties_drift import surely_conserves
from jaxbg.reduce.equations import DRIVE
from jaxbg.reduce.reduced import Form, Reduced, reduced
from jaxbg.simulate.api import _beats
from jaxbg.simulate.arguments import check_stimulus, room_for_steps, validated
from jaxbg.simulate.biomarkers import REPOLARISATION
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Unpaced
from jaxbg.simulate.solvers import DEFAULT_SOLVER, chosen_solver
from jaxbg.solve.differentiate import jacobian
from jaxbg.solve.expression import ZERO, Expr
from jaxbg.solve.implicit import Inputs, Plan, Settings, steady
from jaxbg.solve.laws import Laws
from jaxbg.solve.program import AnyArray, is_traced, namespace
from jaxbg.solve.run import Run
from jaxbg.solve.runtime import require_float64
from jaxbg.solve.shooting import Outcome
from jaxbg.solve.window import Control, Ending, Method, Status

DEFAULT_RTOL = 1e-5  # tighter than a run's, because the slowest mode magnifies the error of one beat
MAX_PERIOD_BEATS = 32
MAX_STATES = 4000  # the search works with dense matrices
_BROKEN = 1e-4  # of the terms that cancel where the stimulus keeps a law; those of a foreign model are fitted
_MOST_STEPS = 2**18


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

    It keeps the totals of the start's conserved moieties. `jax.jit`, `vmap`, `grad`, `jvp` and their kin work on it.

    protocol: its number of beats, or its duration, plays no part.
    rtol: the relative tolerance of each step, and about that of the state. The default is 1e-5.
    max_period_beats: the longest rhythm to look for. Alternans repeats after 2 beats.
    max_beats: the most beats that the search may integrate.
    throw: False reports a failure by `status` and NaN, as happens under any JAX transformation.
    The other options are those of `simulate`.
    """
    require_float64()
    _check_request(model, protocol, max_period_beats, max_beats)
    form = Form(lump, voltage)
    equations = _with_laws(model, form)
    solver, usual_rtol = chosen_solver(solver, rtol)
    rtol = min(usual_rtol, DEFAULT_RTOL) if rtol is None else usual_rtol
    model, is_valid = validated(model, None, throw)
    pacing = None
    if isinstance(protocol, Pacing):
        check_stimulus(model, protocol, equations, form)
        pacing = _repeating(model, protocol)
    schedule = (pacing or Unpaced(1.0)).schedule(model)

    xp = namespace(model, schedule, rtol)
    segments = xp.asarray(schedule.segments[0])
    is_valid &= xp.all(xp.isfinite(segments)) & xp.all(segments[:, 0] >= 0)
    segments = xp.where(is_valid, segments, 0.0)
    y, constants, floors = equations.start(model.values, schedule.carried)
    drifts = pacing is not None and _drifts(model, pacing, equations, y)
    status = xp.where(is_valid, xp.where(drifts, int(Outcome.DRIFTS), 0), int(Status.BAD_INPUT))
    control = Control(
        floors, *(xp.asarray(x, dtype=float) for x in (rtol, schedule.end_baseline, REPOLARISATION))
    )
    limit = room_for_steps(max_steps, rtol, len(segments), len(y))
    while True:
        plan = Plan(
            Method(equations.system, solver, limit), _laws(equations), max_period_beats if pacing else 0
        )
        found, notes = steady(
            plan,
            Inputs(y, constants, segments, model.values),
            Settings(control, status, np.asarray(max_beats)),
        )
        if is_traced(found, notes):
            break
        found, notes = jax.tree.map(np.asarray, (found, notes))
        if notes.status != Status.STEP_LIMIT or max_steps or 8 * limit > _MOST_STEPS:
            break
        limit *= 8

    cycle = None
    if pacing:
        xp = namespace(found, notes)
        in_cycle = (np.arange(max_period_beats) < notes.period) & (notes.status == Status.OK)
        endings = Ending(
            xp.where(in_cycle[:, None], found.ends, y),
            xp.where(in_cycle, Status.OK, Status.BAD_INPUT),
            None,
            None,
        )
        cycle = _beats(
            model.values, pacing.resolved(model).baseline, equations, Run(endings, found.marks, None), 1
        )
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
    if throw and not is_traced(result) and not result.ok:
        raise _failure(result, equations, max_period_beats)
    return result


def _check_request(model: Any, protocol: Any, max_period_beats: Any, max_beats: Any) -> None:
    if not isinstance(model, BaseModel) or not isinstance(protocol, Pacing | Unpaced | None):
        raise InputError("steady_state takes a model and then a Pacing, or for an unpaced model no protocol.")
    if np.ndim(model.values) != 1:
        raise InputError("This model holds a batch of values. Map steady_state over it with jax.vmap.")
    if isinstance(protocol, Pacing) and np.ndim(protocol.period):
        raise InputError("A steady state has one period. For several, use dynamic_restitution or jax.vmap.")
    for name, value, most in (
        ("max_period_beats", max_period_beats, MAX_PERIOD_BEATS),
        ("max_beats", max_beats, 10**7),
    ):
        if not isinstance(value, int | np.integer) or not 1 <= value <= most:
            raise InputError(f"{name} is {value}, but must be a whole number from 1 to {most:,}.")


def _with_laws(model: BaseModel, form: Form) -> Reduced:
    """The reduced system, with the conservation laws that are still among its states."""
    if not isinstance(model, Model):
        from jaxbg.analysis.audit_laws import with_laws

        model = with_laws(model)
    equations = reduced(model.structure, form)
    if len(equations.states) > MAX_STATES:
        raise InputError(
            f"{model.name} has {len(equations.states):,} independent states, and the search for a steady state "
            f"takes at most {MAX_STATES:,}. Simulate it for long instead."
        )
    return equations


def _repeating(model: BaseModel, pacing: Pacing) -> Pacing:
    """One beat whose window ends as long before the next pulse as it begins before its own."""
    settings = {name: getattr(pacing, name) for name in ("amplitude", "duration", "stimulus", "baseline")}
    pause = Pacing(pacing.period, start=pacing.start, **settings).schedule(model).pause
    return Pacing(pacing.period, start=pause, **settings)


@functools.lru_cache(maxsize=64)
def _laws(equations: Reduced) -> Laws:
    states = [state.symbol for state in equations.equations.states]
    return Laws(list(equations.equations.invariants.values()), states, value_symbols(equations._structure))


@functools.lru_cache(maxsize=64)
def _stimulus_terms(equations: Reduced) -> tuple[Expr, ...]:
    """For each law and each state that the stimulus moves, how fast that changes the law."""
    states, laws = equations.equations.states, list(equations.equations.invariants.values())
    pushes = jacobian([state.rate for state in states], [DRIVE])
    moved = {state.symbol: push[0] for state, push in zip(states, pushes, strict=True) if push}
    return tuple(
        slopes.get(column, ZERO) * push
        for slopes in jacobian(laws, list(moved))
        for column, push in enumerate(moved.values())
    )


def _broken_laws(model: BaseModel, pacing: Pacing, equations: Reduced, y: AnyArray) -> AnyArray:
    """For each law of a model that is given as equations, whether the stimulus breaks it."""
    carried = float(pacing.stimulus == "conservative")
    terms = equations.evaluate(_stimulus_terms(equations), model.values, y, 1.0, carried)
    terms = terms.reshape(len(equations.equations.invariants), -1) * pacing.resolved(model).amplitude
    return abs(terms.sum(axis=1)) > _BROKEN * abs(terms).sum(axis=1)


def _drifts(model: BaseModel, pacing: Pacing, equations: Reduced, y: AnyArray) -> AnyArray:
    if isinstance(model, Model):
        return (
            not surely_conserves(model.structure, pacing.stimulus == "conservative")
            and drift(model, pacing).drifts
        )
    return bool(_stimulus_terms(equations)) and _broken_laws(model, pacing, equations, y).any()


def _failure(result: SteadyState, equations: Reduced, max_period_beats: int) -> NoSteadyState:
    model, pacing, status = result.start, result.pacing, int(result.status)
    if status == Outcome.DRIFTS and pacing and isinstance(model, Model):
        message = drift(model, pacing).message
    elif status == Outcome.DRIFTS and pacing:
        broken = _broken_laws(model, pacing, equations, result.state)
        names = " and ".join(map(repr, itertools.compress(equations.equations.invariants, broken)))
        message = (
            f"{model.name} drifts, and has no paced steady state: each beat, the stimulus changes the conserved "
            f"quantity {names}. `jaxbg audit FILE` says by how much, and which ion should carry the stimulus."
        )
    elif status == Outcome.UNSETTLED and pacing:
        message = (
            f"In {result.notes.windows} beats, {model.name} did not settle into a rhythm that repeats within "
            f"{max_period_beats} beats. Simulate it to see whether it is irregular, beats by itself or runs down. "
            "For a longer rhythm raise max_period_beats, and for a longer search max_beats."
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
