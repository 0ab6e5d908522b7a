"""`fit_cell`.

An action potential that ends at the wrong time, or never, gives a loss that is flat or rugged. Its early part
does not, so traces are fitted up to a horizon that moves from just after the stimulus to the end of the beat.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.fit.cell_data import Biomarker, Trace
from jaxbg.fit.cell_runs import Reading, Run, check, last_beat, measure, one_beat, plan
from jaxbg.fit.optimise import least_squares
from jaxbg.fit.parameters import Box, Parameter
from jaxbg.fit.problem import Problem, Series
from jaxbg.fit.result import Fit
from jaxbg.network.base import BaseModel
from jaxbg.reduce.reduced import Form, reduced

HORIZONS = (0.02, 0.08, 0.2, 0.35)  # shares of the time from the stimulus to a trace's end
_START_FACTOR, _BOUND_FACTOR = 2.0, 10.0
# Until the whole beat is in view, the middle of the start ranges holds the parameters that do not show yet.
_TETHER, _TETHER_WEIGHT = "(middle of the start ranges)", 100.0
_REDRAWS = 20


class _Study(NamedTuple):
    runs: Sequence[Run]
    readings: Sequence[Reading]
    solving: dict[str, Any]
    positions: Any  # of the free parameters among the model's values
    box: Box


def fit_cell(
    model: BaseModel,
    data: Trace | Biomarker | Iterable[Trace | Biomarker],
    parameters: Iterable[str | Parameter],
    *,
    fixed: Mapping[str, float] | None = None,
    starts: int = 4,
    seed: int = 0,
    solver: str = "rodas4",
    rtol: float = 1e-6,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit any of a paced model's numbers, such as "scale:K" or "Ke", to traces and biomarkers.

    A parameter that is given by name starts within twofold of the model's value, and stays within tenfold.
    The first start is the model itself. The loss is the sum of the squared errors over the squared noise.
    """
    measurements = list(data) if isinstance(data, Iterable) else [data]
    if not measurements or not all(isinstance(m, Trace | Biomarker) for m in measurements):
        raise InputError("A cell's data are Traces and Biomarkers. Give at least one.")
    fixed = dict(fixed or {})
    listed = [parameters] if isinstance(parameters, str | Parameter) else parameters
    free = [p for p in (_parameter(model, p) for p in listed) if p.name not in fixed]
    if not free:
        raise InputError("No parameter is free. Name at least one, such as 'scale:K'.")
    for measurement in measurements:
        check(model, measurement)

    def problem(among: Sequence[Trace | Biomarker], horizon: float | None) -> Problem:
        positions = np.array([model.position(p.name) for p in free])
        study = _Study(*plan(among), {"solver": solver, "rtol": rtol}, positions, Box.of(free))
        weight = 0.0 if horizon is None else _TETHER_WEIGHT
        tether = Series(_TETHER, np.arange(len(free)), np.full(len(free), 0.5), weight=weight)
        observed = [*_series(model, among, horizon), tether]
        return Problem(_predict, free, observed, data=study, fixed=fixed, model=model, name=model.name)

    # Beats before the one in view would bring back the rugged loss, so at first it is paced alone.
    alone = [
        dataclasses.replace(m, pacing=one_beat(model, m), steady=False) if m.steady or m.pacing.beats > 1 else m
        for m in measurements
        if isinstance(m, Trace)
    ]
    fit = least_squares(
        problem(measurements, None),
        easier=[problem(alone, horizon) for horizon in (*HORIZONS, 1.0)] if alone else [],
        starts=starts,
        seed=seed,
        redraws=_REDRAWS,
        optimiser=None,
        max_steps=100,
        tolerance=1e-5,
        batch=1,
        progress=progress,
    )
    observed = fit.observed[:-1]
    return dataclasses.replace(fit, observed=observed, predicted={s.name: fit.predicted[s.name] for s in observed})


def _predict(model: BaseModel, study: _Study) -> list[Any]:
    box, values = study.box, model.values[study.positions]
    coordinates = (jnp.where(box.log, jnp.log(jnp.where(box.log, values, 1.0)), values) - box.origin) / box.width
    return [*measure(model, study.runs, study.readings, study.solving), coordinates]


def _parameter(model: BaseModel, parameter: str | Parameter) -> Parameter:
    if isinstance(parameter, Parameter):
        return parameter
    value, quantity = float(model[parameter]), model.quantities[model.position(parameter)]
    if not value:
        raise InputError(f"{parameter} is 0 in the model, which suggests no range. Give it as a Parameter.")
    highest = 1.0 if quantity.domain == "fraction" else np.inf
    (lower, upper), (low, high) = (
        np.minimum(sorted((value / factor, value * factor)), highest).tolist()
        for factor in (_BOUND_FACTOR, _START_FACTOR)
    )
    return Parameter(parameter, lower, upper, log=value > 0, start_range=(low, high), guess=value)


def _series(model: BaseModel, measurements: Sequence[Trace | Biomarker], horizon: float | None) -> list[Series]:
    outputs, series = reduced(model.structure, Form(True, "differential")).equations.outputs, []
    for index, m in enumerate(measurements):
        earlier = sum(other.name == m.name for other in measurements[:index])
        name, weight = f"{m.name} ({earlier + 1})" if earlier else m.name, 1 / m.noise**2
        if isinstance(m, Biomarker):
            series.append(Series(name, m.periods, m.values, weight=weight, x_label="period (s)", y_label=m.name))
            continue
        if horizon is not None:
            stimulus, _ = last_beat(model, m)
            weight = weight * (m.time <= stimulus + horizon * (m.time[-1] - stimulus))
        if m.name not in outputs:
            raise unknown_name("output", m.name, outputs)
        unit = outputs[m.name].unit
        series.append(Series(name, m.time, m.values, weight=weight, x_label="time (s)", y_label=unit))
    return series
