"""The simulations behind a cell's measurements, with one for all those that share a protocol."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxbg.analysis.steady import steady_state
from jaxbg.errors import InputError
from jaxbg.fit.cell_data import Biomarker, Trace
from jaxbg.network.base import BaseModel
from jaxbg.simulate.api import simulate
from jaxbg.simulate.pacing import Pacing

_SEARCH_BEATS = 400  # A trial whose steady state takes longer to find is far from any regular rhythm.


class Run(NamedTuple):
    pacing: Pacing
    steady: bool
    times: Any  # of traces, or None
    periods: Any  # of biomarkers, or None


class Reading(NamedTuple):
    """Where to find one measurement."""

    run: int
    name: str
    rows: Any


def plan(measurements: Sequence[Trace | Biomarker]) -> tuple[list[Run], list[Reading]]:
    groups: dict[Any, list[int]] = {}
    for index, measurement in enumerate(measurements):
        leaves, layout = jax.tree.flatten(measurement.pacing)
        settings = tuple(tuple(np.ravel(leaf)) for leaf in leaves)
        groups.setdefault((type(measurement), measurement.steady, layout, settings), []).append(index)
    runs: list[Run] = []
    readings = {}
    for members in groups.values():
        first = measurements[members[0]]
        axes = [m.time if isinstance(m, Trace) else m.periods for m in (measurements[i] for i in members)]
        shared = np.unique(np.concatenate(axes))
        for index, axis in zip(members, axes, strict=True):
            readings[index] = Reading(len(runs), measurements[index].name, np.searchsorted(shared, axis))
        runs.append(Run(first.pacing, first.steady, *((shared, None) if isinstance(first, Trace) else (None, shared))))
    return runs, [readings[index] for index in range(len(measurements))]


def measure(model: BaseModel, runs: Sequence[Run], readings: Sequence[Reading], solving: dict[str, Any]) -> list[Any]:
    """NaN where the cell fails, lacks a biomarker, or has no steady state with every beat alike."""
    results = [_outputs(model, run, solving) for run in runs]
    return [results[run][name][rows] for run, name, rows in readings]


def last_beat(model: BaseModel, trace: Trace) -> tuple[float, float]:
    """When the stimulus comes in a trace's beat, and how long that beat lasts, in s."""
    segments = (one_beat(model, trace) if trace.steady else trace.pacing).schedule(model).segments
    durations = np.asarray(segments)[-1, :, 0]
    return float(durations[0]), float(durations.sum())


def one_beat(model: BaseModel, trace: Trace) -> Pacing:
    """The last beat of a trace's pacing, on its own."""
    schedule = trace.pacing.schedule(model)
    start = schedule.pause if trace.steady else schedule.segments[-1, 0, 0]
    period = np.ravel(trace.pacing.resolved(model).period)[-1]
    settings = {name: getattr(trace.pacing, name) for name in ("amplitude", "duration", "stimulus", "baseline")}
    return Pacing(period, start=start, **settings)


def check(model: BaseModel, measurement: Trace | Biomarker) -> None:
    """Raise now what would only be a NaN under JAX."""
    if isinstance(measurement, Biomarker):
        for period in measurement.periods:
            Pacing(period, amplitude=measurement.pacing.amplitude, duration=measurement.pacing.duration).schedule(model)
        return
    _, length = last_beat(model, measurement)
    if measurement.time[0] < 0 or measurement.time[-1] > length * (1 + 1e-9):
        raise InputError(
            f"{measurement.name}: the times run from {measurement.time[0]:g} to {measurement.time[-1]:g}, "
            f"but must lie within the beat, from 0 to {length:g} s."
        )


def _outputs(model: BaseModel, run: Run, solving: dict[str, Any]) -> Any:
    def settled(pacing: Pacing) -> Any:
        return steady_state(model, pacing, max_period_beats=1, max_beats=_SEARCH_BEATS, **solving)

    def last_biomarkers(period: Any) -> Any:
        pacing = eqx.tree_at(lambda p: p.period, run.pacing, period, is_leaf=lambda leaf: leaf is None)
        return settled(pacing).beat if run.steady else simulate(model, pacing, traces="none", **solving).beats[-1]

    if run.periods is not None:
        return jax.lax.map(last_biomarkers, run.periods)
    if run.steady:
        steady = settled(run.pacing)
        return simulate(steady.model, steady.pacing, times=run.times, **solving)
    return simulate(model, run.pacing, times=run.times, **solving)
