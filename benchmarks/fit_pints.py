"""The hERG fit beside PINTS's CMA-ES on Myokit's compiled simulation, as Clerx et al. (2019) set it up.

The peer has their log transforms, their limits on the rates, their starts and their tolerances. It is told
our RMSE and stops as soon as it is within 0.1%, while our time is that of the whole fit, with all its starts
and its standard errors. A search that stalls starts again. One that never arrives counts with the time it was
given, so the ratio is then a lower bound.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.fit_swarm import NEAR, timed
from jaxbg.cardiac import herg
from jaxbg.errors import import_extra
from jaxbg.fit import Recording, fit_channel
from jaxbg.fit.channel import BLANK
from jaxbg.io.recordings import read_recording

SEEDS = 5  # of ours; the peer runs once
SECONDS_ALLOWED = 60.0
_STALL_ITERATIONS = 100
_IS_LOG = np.array([*[True, False] * 4, False])  # p1, p3, p5 and p7
_LOWER, _UPPER = np.array([*[1e-7] * 8, 0.0612]), np.array([*[1e3, 0.4] * 4, 0.612])
_SLOWEST, _FASTEST = 1.67e-5, 1e3  # 1/ms, of each rate where it is largest between -120 and 60 mV
_EXTREMES = np.array([60.0, 120.0, 60.0, 120.0])
_MODEL = """
[[model]]
c.a = 0
c.r = 1
[c]
t = 0 bind time
level = 0 bind pace
V = level + if(level == {level}, {waves}, 0)
dot(a) = p1 * exp(p2 * V) * (1 - a) - p3 * exp(-p4 * V) * a
dot(r) = p7 * exp(-p8 * V) * (1 - r) - p5 * exp(p6 * V) * r
I = p9 * a * r * (V - {reversal})
"""


def compare(path: Path | None, seconds: float = SECONDS_ALLOWED) -> dict[str, Any]:
    """On cell 5 of Beattie et al., or without it on a synthetic recording."""
    model = herg.herg()
    recording = read_recording(path) if path else herg.synthetic_recording(model)
    first, _ = timed(fit_channel, model, recording)
    runs = [timed(lambda seed: fit_channel(model, recording, seed=seed), seed) for seed in range(SEEDS)]
    ours, rmse = np.mean([took for took, _ in runs]), max(result.rmse_over_range for _, result in runs)
    build, error = timed(_peer_error, recording, model.constants.thermal_voltage * np.log(4 / 130))
    theirs, (lowest, evaluations) = timed(_search, error, NEAR * rmse, seconds)
    fitted = np.array(list(herg.beattie_parameters(runs[0][1].model).values()))
    return {
        "ratios": {"herg_vs_pints": theirs / ours},
        "herg": {
            "recording": recording.name,
            "ours_s": ours,
            "our_compile_s": max(0.0, first - ours),
            "our_rmse_over_range": rmse,
            "our_fit_by_the_peers_simulator": error(fitted),
            "pints_s": theirs,
            "pints_compile_s": build,
            "pints_rmse_over_range": lowest,
            "pints_evaluations": evaluations,
            "pints_arrived": lowest <= NEAR * rmse,
        },
    }


def _peer_error(recording: Recording, reversal: float) -> Callable[[np.ndarray], float]:
    myokit = import_extra("myokit", "benchmarks")
    waves = " + ".join(f"{size} * sin({rate} * (t - {herg.WAVE_ORIGIN}))" for size, rate in herg.WAVES)
    text = _MODEL.format(level=herg.STEPS[herg.WAVE_STEP][1], waves=waves, reversal=reversal)
    protocol, ends = myokit.Protocol(), [*(begin for begin, _ in herg.STEPS[1:]), 8001.0]
    for (begin, level), end in zip(herg.STEPS, ends, strict=True):
        protocol.add_step(level, end - begin)
    simulation = myokit.Simulation(myokit.parse_model(text + "".join(f"{p} = 1\n" for p in herg.UNITS)), protocol)
    simulation.set_tolerance(1e-8, 1e-8)
    kept = recording.kept(BLANK)
    times, current = 1e3 * recording.time[kept], recording.current[kept]

    def error(p: np.ndarray) -> float:
        k1, k2, k3, k4 = p[0:8:2] * np.exp(p[1:8:2] * [-80, 80, -80, 80])
        simulation.reset()
        simulation.set_state([k1 / (k1 + k2), k4 / (k3 + k4)])
        for name, value in zip(herg.UNITS, p, strict=True):
            simulation.set_constant(f"c.{name}", value)
        try:
            log = simulation.run(8000.0, log=["c.I"], log_times=times)
        except myokit.SimulationError:
            return np.inf
        return float(np.sqrt(np.mean((np.asarray(log["c.I"]) - current) ** 2)) / np.ptp(current))

    return error


def _search(error: Callable[[np.ndarray], float], target: float, seconds: float) -> tuple[float, int]:
    """The lowest error, and how many simulations it took."""
    pints = import_extra("pints", "benchmarks")

    class Limits(pints.Boundaries):  # type: ignore[name-defined]
        def n_parameters(self) -> int:
            return 9

        def check(self, point: np.ndarray) -> bool:
            return _is_allowed(_values(point))

    np.random.seed(0)
    deadline, lowest, evaluations = time.perf_counter() + seconds, np.inf, 0
    while lowest > target and time.perf_counter() < deadline:
        search, history = pints.CMAES(_start(), boundaries=Limits()), [np.inf]
        while lowest > target and time.perf_counter() < deadline:
            errors = [error(_values(point)) for point in search.ask()]
            search.tell(errors)
            history.append(min([history[-1], *errors]))
            lowest, evaluations = min(lowest, history[-1]), evaluations + len(errors)
            if len(history) > _STALL_ITERATIONS and history[-1 - _STALL_ITERATIONS] < history[-1] * (1 + 1e-6):
                break
    return lowest, evaluations


def _values(point: np.ndarray) -> np.ndarray:
    return np.where(_IS_LOG, np.exp(np.minimum(point, 700)), point)


def _is_allowed(p: np.ndarray) -> bool:
    if np.any((p < _LOWER) | (p > _UPPER)):
        return False
    peaks = p[0:8:2] * np.exp(p[1:8:2] * _EXTREMES)
    return bool(np.all((peaks >= _SLOWEST) & (peaks <= _FASTEST)))


def _start() -> np.ndarray:
    low, high = (np.where(_IS_LOG, np.log(bound), bound) for bound in (_LOWER, _UPPER))
    while not _is_allowed(_values(point := np.random.uniform(low, high))):
        pass
    return point
