"""Rate dependence: restitution curves, and the threshold of the stimulus."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbg.analysis.pacings import repaced
from jaxbg.analysis.steady import NoSteadyState, steady_state
from jaxbg.errors import ComputationError, InputError
from jaxbg.network.base import BaseModel
from jaxbg.simulate.api import simulate
from jaxbg.simulate.biomarkers import Beats
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import setting
from jaxbg.simulate.solution import Solution
from jaxbg.solve.program import is_traced
from jaxbg.solve.shooting import Outcome

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_POINTS = 10_000
_PERIODS = np.geomspace(1, 0.2, 17)  # as shares of the basic period
_SHORTEST_REST, _INTERVALS = 5e-3, 30  # s; how many
_DID_NOT_FIRE = 1  # among the reasons that a beat has no APD90
_THRESHOLD_RTOL, _MOST_DOUBLINGS = 1e-4, 12
_NARROWEST_CHORD = 1.0  # ms; over less, a slope would be the solver's error


@dataclasses.dataclass(frozen=True, eq=False)
class Restitution:
    """A row for each measured beat. Where the cell alternates, an interval has several."""

    protocol: str  # "dynamic" or "S1-S2"
    interval: np.ndarray  # s, from the pulse before to this beat's
    di: np.ndarray  # ms, the diastolic interval: from the end of APD90 before to this beat's pulse
    apd90: np.ndarray  # ms
    reasons: tuple[str | None, ...]  # why APD90 is missing

    @property
    def max_slope(self) -> float:
        """Of APD90 against the diastolic interval, from point to point. Above 1 it favours alternans."""
        known = np.isfinite(self.di + self.apd90)
        order = np.argsort(self.di[known])
        run, rise = np.diff(self.di[known][order]), np.diff(self.apd90[known][order])
        is_wide = run >= _NARROWEST_CHORD
        return float(np.max(rise[is_wide] / run[is_wide])) if is_wide.any() else np.nan

    def records(self) -> list[dict[str, Any]]:
        rows = zip(self.interval.tolist(), self.di.tolist(), self.apd90.tolist(), self.reasons, strict=True)
        return [dict(zip(("interval_s", "di_ms", "apd90_ms", "apd90_missing"), row, strict=True)) for row in rows]

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.records())

    def plot(self) -> "Figure":
        """APD90 against the interval, and against the diastolic interval."""
        from jaxbg.report.restitution import plot_restitution

        return plot_restitution([self])


def dynamic_restitution(
    model: BaseModel,
    periods: Any = None,
    pacing: Pacing | None = None,
    *,
    beats: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **solving: Any,
) -> Restitution:
    """APD90 at the steady state of each period in turn. Each goes on from the one before.

    periods: in s. By default they fall from that of `pacing` to a fifth of it.
    pacing: the pulse. By default it is the model's own, and APD90 has the diastolic baseline.
    beats: pace this many at each period, in place of the steady state, and measure the last two.
    solving: options of `simulate`.
    """
    pacing = _basic(model, pacing, beats, least_beats=3)
    periods = _times("A period", pacing.resolved(model).period * _PERIODS if periods is None else periods)
    rows: list[tuple[Any, ...]] = []
    run = None
    for done, period in enumerate(periods, 1):
        if beats:
            run = simulate(model, repaced(pacing, period=period, beats=beats), start=run, traces=None, **solving)
            rows += _rows(period, run.beats[-3:-1].apd90, run.beats[-2:])
        else:
            try:
                steady = steady_state(model, repaced(pacing, period=period), **solving)
            except NoSteadyState as failure:
                if failure.status != Outcome.UNSETTLED:
                    raise _advice(failure) from None
                rows.append((period, np.nan, np.nan, "the rhythm did not settle"))
            else:
                model = steady.model
                rows += _rows(period, np.roll(steady.beats.apd90, 1), steady.beats, cycle=True)
        if progress:
            progress(done, len(periods))
    return _curve("dynamic", rows)


def s1s2_restitution(
    model: BaseModel,
    intervals: Any = None,
    pacing: Pacing | None = None,
    *,
    beats: int | None = None,
    **solving: Any,
) -> Restitution:
    """APD90 of one early or late beat (S2), after the steady state of `pacing` (S1).

    intervals: in s, from the last S1 pulse to S2. By default from just after repolarisation to the S1 period.
    beats: pace this many S1 beats in place of the steady state.
    """
    pacing = _basic(model, pacing, beats)
    period = float(pacing.resolved(model).period)
    intervals = None if intervals is None else _times("An S1-S2 interval", intervals)
    run = _conditioned(model, pacing, beats, solving, short_of=1)

    def pair(interval: float) -> Beats:
        return simulate(
            model, repaced(pacing, period=[interval, period], beats=2), start=run, traces=None, **solving
        ).beats

    first = pair(period)[0]
    if np.isnan(first.apd90):
        raise ComputationError(
            f"The last S1 beat has no APD90: {first.reasons}. Use a longer period or a stronger pulse."
        )
    if intervals is None:
        rest = period - first.apd90 / 1e3
        intervals = first.apd90 / 1e3 + np.geomspace(min(_SHORTEST_REST, rest / 10), rest, _INTERVALS)
    return _curve("S1-S2", [row for time in intervals for row in _rows(time, [first.apd90], pair(time)[1:])])


def diastolic_threshold(
    model: BaseModel, pacing: Pacing | None = None, *, beats: int | None = None, **solving: Any
) -> float:
    """The least amplitude, in A/F, at which the next pulse of steady `pacing` sets off an action potential.

    beats: pace this many first, in place of the steady state.
    """
    pacing = _basic(model, pacing, beats)
    run = _conditioned(model, pacing, beats, solving, short_of=0)

    def response(amplitude: float) -> Beats:
        return simulate(model, repaced(pacing, amplitude=amplitude), start=run, traces=None, **solving).beats[0]

    def fires(amplitude: float) -> bool:
        return bool(response(amplitude).reason_code != _DID_NOT_FIRE)

    if fires(0.0):
        raise ComputationError(f"{model.name} fires with no stimulus, so it has no threshold.")
    low, high = 0.0, abs(float(pacing.resolved(model).amplitude)) or 1.0
    for _ in range(_MOST_DOUBLINGS):
        if fires(high):
            break
        low, high = high, 2 * high
    else:
        raise ComputationError(f"No pulse up to {low:g} A/F sets off an action potential in {model.name}.")
    while high - low > _THRESHOLD_RTOL * high:
        middle = (low + high) / 2
        low, high = (low, middle) if fires(middle) else (middle, high)
    # A pulse that is strong enough charges any membrane past the mark, but only in proportion to its size.
    below, above = (beat.v_peak - beat.v_dia for beat in (response(0.95 * high), response(1.05 * high)))
    if above < 1.2 * below:
        raise ComputationError(
            f"{model.name} is not excitable here: its voltage only rises in proportion to the pulse."
        )
    return high


def _basic(model: BaseModel, pacing: Pacing | None, beats: Any, least_beats: int = 1) -> Pacing:
    pacing = Pacing() if pacing is None else pacing
    if not isinstance(model, BaseModel) or not isinstance(pacing, Pacing) or np.ndim(pacing.resolved(model).period):
        raise InputError("Rate dependence takes a model, and for `pacing` a Pacing with one period.")
    if is_traced(model, pacing):
        raise InputError("Rate dependence is measured outside jit, grad and vmap. Inside them, use steady_state.")
    if beats is not None and (not isinstance(beats, int | np.integer) or beats < least_beats):
        raise InputError(f"beats is {beats}, but must be a whole number, {least_beats} or more.")
    return repaced(pacing, beats=1, baseline=pacing.baseline or "diastolic")


def _times(name: str, times: Any) -> np.ndarray:
    if not 1 <= np.size(times) <= MAX_POINTS:
        raise InputError(f"A restitution curve takes from 1 to {MAX_POINTS:,} intervals, not {np.size(times):,}.")
    return np.ravel(setting(name, times, "s", "positive"))


def _conditioned(
    model: BaseModel, pacing: Pacing, beats: int | None, solving: dict[str, Any], short_of: int
) -> Solution | None:
    """A run to go on from, which stops `short_of` the number of beats."""
    if beats:
        return (
            simulate(model, repaced(pacing, beats=beats - short_of), traces=None, **solving)
            if beats > short_of
            else None
        )
    try:
        return steady_state(model, pacing, **solving).simulate(traces=None)
    except NoSteadyState as failure:
        raise _advice(failure) from None


def _advice(failure: NoSteadyState) -> NoSteadyState:
    failure.args = (f"{failure} To pace a fixed number of beats instead, give beats (--beats).",)
    return failure


def _rows(interval: float, before: Any, beats: Beats, cycle: bool = False) -> list[tuple[Any, ...]]:
    """`before` is APD90 of the beat before each. In a cycle, a pulse that fails lengthens the next rest."""
    rows = []
    for index, (apd90, reason) in enumerate(zip(beats.apd90, beats.reasons, strict=True)):
        back = 0
        while cycle and back < len(beats) - 1 and beats.reason_code[index - back - 1] == _DID_NOT_FIRE:
            back += 1
        rows.append((interval, 1e3 * interval * (1 + back) - before[index - back], apd90, reason))
    return rows


def _curve(protocol: str, rows: list[tuple[Any, ...]]) -> Restitution:
    interval, di, apd90, reasons = zip(*rows, strict=True)
    return Restitution(protocol, np.array(interval), np.array(di), np.array(apd90), reasons)
