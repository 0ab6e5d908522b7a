"""The audit of a model that has no stoichiometry: what it conserves, and whether its stimulus does."""

from typing import Any, NamedTuple

import numpy as np

from jaxbg.analysis.audit_laws import (
    Conserved,
    conserved_quantities,
    integral,
    starts_at_zero,
    with_laws,
)
from jaxbg.analysis.audit_result import Audit, Carrier, Law, Member, NearLaw
from jaxbg.analysis.audit_sampling import Sampler, box_around
from jaxbg.analysis.audit_search import Candidate, Search, search
from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.reduce.equations import DRIVE, EquationModel
from jaxbg.simulate.api import simulate
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Unpaced
from jaxbg.simulate.solution import STATUSES
from jaxbg.solve.differentiate import push_forward
from jaxbg.solve.expression import ONE, ZERO, Expr, total, walk
from jaxbg.solve.program import is_traced

__all__ = ["audit", "with_laws"]

MAX_STATES = 1000  # the search works with dense matrices
_UNPACED = 1.0  # s, of the run that stands for a beat where there is no stimulus
_RTOL = 1e-6
_CONFIRMED = 1e-3  # of the largest swing of a law's terms in the beat
_REFUTED = 0.03  # likewise
_ROUNDING = 1e-10  # of the sizes of terms that cancel


class _Beat(NamedTuple):
    times: np.ndarray
    states: np.ndarray  # the start alone, if the run failed
    failure: str | None
    pulse: Stimulus | None
    carried: float

    @property
    def delivered(self) -> np.ndarray:
        """The stimulus's integral up to each time."""
        if self.pulse is None:
            return np.zeros_like(self.times)
        return self.pulse.amplitude * np.clip(self.times - self.pulse.start, 0, self.pulse.duration)


def audit(model: BaseModel, pacing: Pacing | None = None, *, solver: Any = "rodas4", rtol: Any = None) -> Audit:
    """Find the conservation laws of a model read from CellML or Myokit, and what its stimulus does to them.

    Each law is confirmed along one beat of `pacing`, which defaults to the file's own stimulus. A model with
    none runs unpaced instead.
    """
    if not isinstance(model, EquationModel):
        raise InputError(
            "The audit is for CellML and Myokit files. A bond graph's laws follow exactly from its "
            "stoichiometry: use `jaxbg moieties`."
        )
    if is_traced(model, pacing) or np.ndim(model.values) != 1:
        raise InputError("The audit needs one model with plain numbers. Call it outside jit, grad and vmap.")
    sampler = Sampler(model)
    if len(sampler.symbols) > MAX_STATES:
        raise InputError(f"{model.name} has {len(sampler.symbols)} states, and the audit's limit is {MAX_STATES}.")
    beat = _run(sampler, pacing or Pacing(), solver, _RTOL if rtol is None else rtol)
    found = search(sampler, box_around(sampler, beat.states))
    laws = [_law(sampler, found, beat, law) for law in conserved_quantities(sampler, found)]
    names = [state.name for state in sampler.equations.states]
    undecided = [
        NearLaw(tuple(names[index] for index in near.states), f"its singular value is {near.singular_value:.1e}")
        for near in found.candidates
        if not _changes(sampler, beat, near)
    ]
    undecided += [
        NearLaw(law.states, f"it holds at the sampled states, but is off by {law.error:.1e} along the beat")
        for law in laws
        if law.confirmed is False
    ]
    count, values = len(found.weights), found.singular_values.tolist()
    return Audit(
        model=model.name,
        laws=tuple(law for law in laws if law.confirmed is not False),
        undecided=tuple(undecided),
        constant_states=tuple(names[index] for index in found.constant),
        largest_law_value=values[count - 1] if count else None,
        smallest_other_value=values[count] if count < len(values) else None,
        degree=found.degree,
        stimulus=beat.pulse,
        failure=beat.failure,
    )


def _run(sampler: Sampler, pacing: Pacing, solver: Any, rtol: float) -> _Beat:
    model = sampler.model
    is_paced = model.structure.stimulus is not None or pacing.amplitude is not None or pacing.duration is not None
    pulse = pacing.resolved(model) if is_paced else None
    protocol = pacing if is_paced else Unpaced(_UNPACED if pacing.period is None else np.max(pacing.period))
    run = simulate(model, protocol, traces=[1], solver=solver, rtol=rtol, throw=False)
    carried = float(pacing.stimulus == "conservative")
    if not run.ok:
        failure = f"at t = {run.last_time:.6g} s {STATUSES[int(run.status)]}"
        return _Beat(np.zeros(1), sampler.initial[None], failure, pulse, carried)
    return _Beat(run.t, run.evaluate(tuple(sampler.symbols), settled=False), None, pulse, carried)


def _changes(sampler: Sampler, beat: _Beat, near: Candidate) -> bool:
    """Whether the beat shows it to be no law. At random states a fast equilibrium looks like one."""
    after_pulse = beat.states[beat.delivered == beat.delivered[-1]]
    parts = sampler([weight * integral(sampler, term) for term, weight in near.weights.items()], after_pulse)
    moved = parts - parts[0]
    return bool(np.abs(moved.sum(axis=1)).max() > _REFUTED * np.abs(moved).max() + _ROUNDING * np.abs(parts).max())


def _law(sampler: Sampler, found: Search, beat: _Beat, law: Conserved) -> Law:
    # How fast a stimulus of 1 A/F moves each of the law's terms.
    rates = push_forward([sampler.rates[term.state] for term in law.terms], {DRIVE: ONE})
    pushes = [slope * rate for slope, rate in zip(law.slopes, rates, strict=True)]
    table = np.nan_to_num(sampler(pushes, found.samples, beat.carried))
    conserves = bool(np.all(np.abs(table.sum(axis=1)) <= _ROUNDING * np.abs(table).sum(axis=1)))
    push = sampler([total(pushes)], beat.states, beat.carried)[:, 0] * (not conserves)
    expected = np.cumsum(np.append(0, (push[1:] + push[:-1]) / 2 * np.diff(beat.delivered)))

    parts = sampler(law.parts, beat.states)
    moved = parts - parts[0]
    scale = np.abs(moved).max() + _ROUNDING / _CONFIRMED * np.abs(parts).max() + 1e-300
    error = None if beat.failure else float(np.abs(moved.sum(axis=1) - expected).max() / scale)
    per_beat = None
    if beat.pulse is not None:
        per_beat = float(push[0] * beat.pulse.amplitude * beat.pulse.duration if beat.failure else expected[-1])
    names = [state.name for state in sampler.equations.states]
    moving = {term.state for term, column in zip(law.terms, table.T, strict=True) if column.any()}
    return Law(
        name=law.name,
        members=_members(sampler, law),
        value=float(parts[0].sum()),
        unit=law.unit,
        stimulus_conserves=None if beat.pulse is None else conserves,
        change_per_beat=per_beat,
        simulated_change=None if beat.failure else float(moved[-1].sum()),
        error=error,
        confirmed=None if error is None else error < _CONFIRMED,
        carried_by=tuple(names[index] for index in sorted(moving - {sampler.equations.voltage})),
        remedy=None if conserves or beat.pulse is None else _remedy(sampler, law, float(push[0])),
        holds_only_at=tuple(law.fragile),
    )


def _shown(sampler: Sampler, index: int) -> tuple[float, str]:
    """What turns a state's value in the solver into the one shown under its name, and that one's unit."""
    output = sampler.equations.outputs.get(sampler.equations.states[index].name)
    if output is None:
        return 1.0, ""
    return float(sampler([output.expression], np.ones(len(sampler.symbols)))[0]), output.unit


def _members(sampler: Sampler, law: Conserved) -> tuple[Member, ...]:
    slopes = sampler(law.slopes, sampler.initial)
    members = []
    for index in dict.fromkeys(term.state for term in law.terms):
        own = [j for j, term in enumerate(law.terms) if term.state == index]
        factor, unit = _shown(sampler, index)
        slope, first = float(slopes[own].sum()) / factor, law.terms[own[0]]
        form, coefficient = "nonlinear", slope
        if len(own) == 1 and (first.degree == 0 or (first.degree is None and starts_at_zero(sampler, first))):
            form, coefficient = "linear" if first.degree == 0 else "buffered", law.weights[own[0]] / factor
        members.append(Member(sampler.equations.states[index].name, float(coefficient), unit, form, slope))
    return tuple(members)


def _remedy(sampler: Sampler, law: Conserved, push: float) -> Carrier | None:
    """The ion that should carry the stimulus: potassium if it is in the law, as the cell's most abundant."""
    linear = {term.state: w for term, w in zip(law.terms, law.weights, strict=True) if term.degree == 0}
    for key, ion in (("Ki_mM", "K"), ("Nai_mM", "Na")):
        index = sampler.state_reported_as(key)
        if index in linear:
            factor, unit = _shown(sampler, index)
            per_drive = -push / linear[index] * factor
            name, per_current = _in_terms_of_the_file(sampler, per_drive)
            return Carrier(ion, sampler.equations.states[index].name, unit, per_drive, name, per_current)
    return None


def _in_terms_of_the_file(sampler: Sampler, per_drive: float) -> tuple[str | None, float | None]:
    """The name of the file's stimulus current, and the same rate for each unit of that."""
    outputs = sampler.equations.outputs
    current = outputs.get("current:stimulus")
    if current is None:
        return None, None
    gain: Expr = push_forward([current.expression], {DRIVE: ONE})[0]
    if gain is ZERO or not set(sampler.symbols).isdisjoint(walk([gain])):
        return None, None
    name = next(name for name, output in outputs.items() if output == current)
    return name, per_drive / float(sampler([gain], sampler.initial)[0])
