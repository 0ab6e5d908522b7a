"""`fit_channel`."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError
from jaxbg.fit.channel_parameters import with_gates_at_rest
from jaxbg.fit.channel_problem import (
    THINNED_SAMPLES,
    Measurement,
    Target,
    channel_problem,
    compared,
    free_parameters,
    named_apart,
    predict,
)
from jaxbg.fit.clamp import waveform
from jaxbg.fit.gating import Kinetics, find_channel
from jaxbg.fit.measurements import Recording
from jaxbg.fit.optimise import least_squares
from jaxbg.fit.problem import Problem, Series
from jaxbg.fit.result import Fit
from jaxbg.network.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLANK = 0.005  # s
_predict = eqx.filter_jit(predict)


class Prediction(NamedTuple):
    """A model's `values` at each point of a measurement. Blanked points have no weight in `observed`."""

    observed: Series
    values: np.ndarray

    @property
    def rmse_over_range(self) -> float:
        kept = self.observed.weight > 0
        measured = self.observed.y[kept]
        spread = np.ptp(measured) or np.abs(measured).max() or np.nan
        return float(np.sqrt(np.mean((self.values[kept] - measured) ** 2)) / spread)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChannelFit:
    """`model` has the fitted values, and the channel in its steady state. `fit` has the fit's own details."""

    fit: Fit
    model: Model
    channel: str
    blank: float  # s

    @property
    def predictions(self) -> dict[str, Prediction]:
        """Of the measurements that were fitted."""
        return {s.name: Prediction(s, self.fit.predicted[s.name]) for s in self.fit.observed}

    @property
    def rmse_over_range(self) -> float:
        """Of several measurements, its root mean square."""
        return float(np.sqrt(np.mean([p.rmse_over_range**2 for p in self.predictions.values()])))

    @property
    def rates(self) -> dict[str, dict[str, float]]:
        """Each transition goes forward at kf exp(zf FV/RT) and back at kr exp(zr FV/RT), in 1/s."""
        return {
            step.name: {key: float(getattr(step, key)) for key in ("kf", "zf", "kr", "zr")}
            for steps in Kinetics(self.model, self.channel).transitions.values()
            for step in steps
        }

    def predict(self, measurement: Measurement) -> Prediction:
        """What the fitted channel gives for another measurement."""
        return predict_channel(self.model, measurement, channel=self.channel, blank=self.blank)

    def standard_errors_of(self, function: Callable[[Model], Mapping[str, float]]) -> dict[str, float]:
        """Those of numbers that follow from the model. One that rests on a flat loss is infinite."""
        centre, shifts = function(self.model), []
        errors = np.array(list(self.fit.standard_errors.values()))
        for name, value in self.fit.parameters.items():
            step = 1e-6 * (abs(value) or 1.0)
            moved = function(self.model.set({name: value + step}))
            shifts.append([(moved[key] - centre[key]) / step for key in centre])
        slopes, is_known = np.array(shifts), np.isfinite(errors)
        spread = slopes[is_known] * errors[is_known, None]
        variances = np.sum(spread * (self.fit.correlations[np.ix_(is_known, is_known)] @ spread), axis=0)
        deviations = np.where(slopes[~is_known].any(axis=0), np.inf, np.sqrt(np.abs(variances)))
        return dict(zip(centre, deviations.tolist(), strict=True))

    def plot(self) -> "Figure":
        from jaxbg.report.channel import plot_predictions

        return plot_predictions(list(self.predictions.values()))

    def __repr__(self) -> str:
        return f"{self.fit!r}\nRMSE over range: {self.rmse_over_range:.5g}"


def fit_channel(
    model: Model,
    data: Measurement | Iterable[Measurement],
    *,
    channel: str | None = None,
    blank: float = BLANK,
    fixed: Mapping[str, float] | None = None,
    from_model: bool = False,
    starts: int = 12,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> ChannelFit:
    """Fit a channel's gates and its scale to recordings and curves, with concentrations held as in `model`.

    channel: its name, if the model has several.
    blank: the seconds to leave out after each voltage step of a recording.
    fixed: parameters to hold, and their values.
    from_model: makes the model's own values the first start. The others are random.
    """
    spec, measurements = find_channel(model, channel), named_apart(data)
    model = model.set(fixed)
    parameters = free_parameters(model, spec, measurements)
    if from_model:
        parameters = [dataclasses.replace(p, guess=float(np.clip(model[p.name], p.lower, p.upper))) for p in parameters]
    arguments = (model, spec, measurements, parameters, dict(fixed or {}), blank)
    problem = channel_problem(*arguments)
    _require_enough_points(problem)
    is_long = any(len(series.y) > 4 * THINNED_SAMPLES for series in problem.observed)
    fit = least_squares(
        problem,
        easier=[channel_problem(*arguments, thinned=True)] if is_long else [],
        starts=starts,
        seed=seed,
        optimiser=None,
        batch=1,
        progress=progress,
    )
    return ChannelFit(fit, with_gates_at_rest(fit.apply(model), spec.name), spec.name, blank)


def predict_channel(
    model: Model, measurement: Measurement, *, channel: str | None = None, blank: float = BLANK
) -> Prediction:
    """What a model's channel gives for a recording or a curve, with no fit. Time constants come in ms."""
    spec = find_channel(model, channel)
    series, target = compared(spec, named_apart([measurement])[0], blank)
    return Prediction(series, np.asarray(_predict(model, (spec.name, [target]))[0]))


def channel_current(
    model: Model, time: Any, voltage: Any, *, channel: str | None = None, sweep: Any = None
) -> np.ndarray:
    """The current in nA through a channel's pores under a sampled voltage. It begins at rest."""
    spec = find_channel(model, channel)
    wave = waveform(Recording(time, voltage, np.zeros(np.shape(time)), sweep=sweep), spec)
    return np.asarray(_predict(model, (spec.name, [Target("current", wave, None, False)]))[0])


def _require_enough_points(problem: Problem) -> None:
    count = sum(np.count_nonzero(series.weight) for series in problem.observed)
    if count < len(problem.parameters):
        raise InputError(
            f"{', '.join(series.name for series in problem.observed)}: there are fewer points ({count}) than "
            f"parameters to fit ({len(problem.parameters)}). Add data, or hold some of "
            f"{', '.join(p.name for p in problem.parameters)}."
        )
