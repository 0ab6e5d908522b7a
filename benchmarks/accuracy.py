"""The accuracy that every simulator is held to, and the search for the cheapest tolerance that gives it."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import jaxbg

MARGINS = {"apd90_ms": 0.1, "v_dia_mV": 0.02, "v_peak_mV": 0.05, "Ki_mM": 0.005, "Nai_mM": 0.005}
BEATS = 60
# Beat 60 of variant B, from CVODES at tight tolerances.
REFERENCE = {
    "apd90_ms": 251.662,
    "v_dia_mV": -87.8053,
    "v_peak_mV": 43.9273,
    "Ki_mM": 144.21838,
    "Nai_mM": 10.75534,
}
TOLERANCES = 10.0 ** np.arange(-2, -9.1, -0.5)

Biomarkers = Mapping[str, float]


class Trial(NamedTuple):
    rtol: float
    seconds: float
    miss: float  # the largest error, in margins


def miss(found: Biomarkers, reference: Biomarkers = REFERENCE) -> float:
    """The largest error over its margin: 1 or less passes."""
    errors = [abs(found[key] - reference[key]) / margin for key, margin in MARGINS.items()]
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))


def last_beat(model: jaxbg.Model, beats: int, **solving: Any) -> Biomarkers:
    return jaxbg.simulate(model, jaxbg.Pacing(beats=beats), traces=None, throw=False, **solving).beats[-1].columns


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_time(function: Callable[[], Any], repeats: int = 3) -> float:
    return min(timed(function)[0] for _ in range(repeats))


def best_times(functions: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Each round goes through all of them in turn, so that a slow spell of the machine is shared."""
    times = [{key: timed(function)[0] for key, function in functions.items()} for _ in range(rounds)]
    return {key: min(seconds[key] for seconds in times) for key in functions}


def tighten(run: Callable[[float], Biomarkers], reference: Biomarkers = REFERENCE, beyond: int = 0) -> list[Trial]:
    """Try ever tighter tolerances until one passes, and then `beyond` more."""
    trials: list[Trial] = []
    for rtol in TOLERANCES:
        seconds, found = timed(lambda: run(rtol))  # noqa: B023
        trials.append(Trial(float(rtol), seconds, miss(found, reference)))
        if any(trial.miss <= 1 for trial in trials[: max(len(trials) - beyond, 0)]):
            break
    return trials


def loosest(trials: list[Trial]) -> Trial | None:
    return next((trial for trial in trials if trial.miss <= 1), None)
