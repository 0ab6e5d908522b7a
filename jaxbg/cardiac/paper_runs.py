"""The simulations behind the figures of Pan et al."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbg.analysis.energy import Energy, energy
from jaxbg.cardiac.whole_cell import CHEMOSTATS, cell
from jaxbg.network.base import BaseModel
from jaxbg.network.moieties import CHARGE, moieties
from jaxbg.simulate.api import simulate
from jaxbg.simulate.drift_warning import DriftWarning
from jaxbg.simulate.pacing import STIMULI, Pacing
from jaxbg.simulate.solution import Solution

VARIANTS = tuple(CHEMOSTATS)
STARTS = (1, 2, 3)
BEATS = 1800  # 30 minutes at 1 Hz
_CHARGE_READINGS = 30
_VOLTAGE_FORM_BEATS = 100


class Case(NamedTuple):
    variant: str
    stimulus: str = "conservative"
    ic: int = 1


class Course(NamedTuple):
    """A long pacing."""

    beats: dict[str, np.ndarray]  # each biomarker, beat by beat
    readings: np.ndarray  # after how many beats the charge was read
    charge: np.ndarray  # fmol, summed from the state
    last: Solution  # with the last beat's traces


class Runs(NamedTuple):
    first_beats: list[Energy]  # of variant B, beats 1 to 3
    courses: dict[Case, Course]
    voltage_forms: dict[str, Solution]  # variant B, with the differential and the algebraic voltage


def paper_runs(beats: int = BEATS, progress: Callable[[int, int], None] | None = None, **solving: Any) -> Runs:
    cases = [Case(variant, stimulus) for variant in VARIANTS for stimulus in STIMULI]
    cases += [Case(variant, ic=ic) for variant in VARIANTS for ic in STARTS[1:]]
    pacing, model, courses = Pacing(beats=beats), cell("B"), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DriftWarning)
        for case in cases:
            courses[case] = _course(case, pacing.beats, model, solving)
            if progress:
                progress(len(courses), len(cases))
    first_beats: list[Energy] = []
    for _ in range(3):
        first_beats.append(energy(model, Pacing(), start=first_beats[-1].run if first_beats else None, **solving))
    short = Pacing(beats=min(beats, _VOLTAGE_FORM_BEATS))
    forms = {form: simulate(model, short, voltage=form, **solving) for form in ("differential", "algebraic")}
    return Runs(first_beats, courses, forms)


def _course(case: Case, beats: int, conserving: BaseModel, solving: dict[str, Any]) -> Course:
    def charge(state: BaseModel) -> float:
        # Variant C does not conserve charge, so the sum is taken from a variant that does.
        same_state = conserving.with_values(np.array([state[name] for name in conserving.names]))
        return float(moieties(same_state)[CHARGE].value)

    model = cell(case.variant, case.ic)
    readings = np.unique([1, min(5, beats), *np.linspace(0, beats, _CHARGE_READINGS + 1).astype(int)])
    runs: list[Solution] = []
    for done, until in itertools.pairwise(readings):
        pacing = Pacing(beats=until - done, stimulus=case.stimulus)
        traces = "last" if until == beats else "none"
        runs.append(simulate(model, pacing, traces=traces, start=runs[-1] if runs else None, **solving))
    columns = {key: np.concatenate([run.beats[key] for run in runs]) for key in runs[0].beats.columns}
    charges = [charge(state) for state in (model, *(run.end for run in runs))]
    return Course({"beat": 1 + np.arange(beats), **columns}, readings, np.array(charges), runs[-1])
