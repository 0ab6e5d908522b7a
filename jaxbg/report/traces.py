"""The figure of a run."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbg.errors import InputError
from jaxbg.report.figures import literal
from jaxbg.simulate.solution import Solution

_MOST_LINES = 10
_SPIKE = 5  # a current this many times the next largest would flatten the rest


def plot_solution(run: Solution) -> Figure:
    if not len(run.t):
        raise InputError('This run kept no traces to plot. Run it with traces="last".')
    equations = run.reduced.equations
    if equations.voltage is None:
        figure = Figure(figsize=(7, 4), layout="constrained")
        changing = [q.name for q in run.model.quantities if q.kind == "initial" and q.name in run.names]
        axes = figure.subplots()
        _draw(axes, run, _largest(run.traces(changing)))
        axes.set(xlabel="time (s)", ylabel=" or ".join(sorted({run.unit(name) for name in changing})))
        return figure

    currents = [name for name in run.names if name.startswith("current:") and name != "current:stimulus"]
    # A channel's current is the sum of its pores'.
    currents = [name for name in currents if name.rpartition(".")[0] not in currents]
    with_trend = run.paced is not None and len(run.beats) > 2
    figure = Figure(figsize=(10 if with_trend else 7, 7), layout="constrained")
    figure.suptitle(literal(run.model.name))
    rows = 1 + bool(currents) + (equations.calcium is not None)
    grid = figure.subplots(rows, 1 + with_trend, squeeze=False, sharex="col", width_ratios=[2, 1][: 1 + with_trend])
    panels = iter(grid[:, 0])
    state = dict(enumerate(run.evaluate(tuple(s.symbol for s in equations.states), settled=False).T))
    _draw(next(panels), run, {"": state[equations.voltage]}).set_ylabel("V (mV)")
    if currents:
        _draw_currents(next(panels), run, currents)
    if equations.calcium is not None:
        _draw(next(panels), run, {"": 1e3 * state[equations.calcium]}).set_ylabel("calcium (\N{MICRO SIGN}M)")
    grid[-1, 0].set_xlabel("time (s)")
    if with_trend:
        trends = [key for key in ("apd90_ms", "Nai_mM", "ca_peak_uM", "v_dia_mV") if key in run.beats.columns]
        for axes, key in zip(grid[:, 1], trends, strict=False):
            axes.plot(run.beats.number, run.beats[key], ".-" if len(run.beats) < 50 else "-")
            axes.set_ylabel("{} ({})".format(*key.rsplit("_", 1)))
            axes.ticklabel_format(useOffset=False)
        grid[-1, 1].set_xlabel("beat")
    return figure


def _largest(traces: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return dict(sorted(traces.items(), key=lambda item: -np.abs(item[1]).max())[:_MOST_LINES])


def _draw(axes: Axes, run: Solution, traces: Mapping[str, np.ndarray]) -> Axes:
    # No line joins two kept beats across those between them.
    gaps = np.flatnonzero(np.diff(run.sample_beat) > 1) + 1
    for label, trace in traces.items():
        axes.plot(
            np.insert(np.asarray(run.t), gaps, np.nan),
            np.insert(trace, gaps, np.nan),
            label=literal(label),
            lw=1.2,
        )
    if any(traces):
        axes.legend(fontsize="small", ncols=4, frameon=False, loc="lower right")
    axes.ticklabel_format(useOffset=False)
    return axes


def _draw_currents(axes: Axes, run: Solution, names: list[str]) -> None:
    currents = _largest({name.removeprefix("current:"): trace for name, trace in run.traces(names).items()})
    _draw(axes, run, currents).set_ylabel(literal(f"current ({run.unit(names[0])})"))
    (largest, spike), *_ = currents.items()
    gaps = np.diff(run.t, prepend=run.t[0], append=run.t[-1])
    widths = np.minimum(gaps[:-1], gaps[1:])
    first, *others = sorted((_lasting(trace, widths) for trace in currents.values()), reverse=True)
    limit = 1.15 * (others[0] if others and first > _SPIKE * others[0] > 0 else first)
    if np.abs(spike).max() > 0.5 * _SPIKE * limit > 0:
        axes.set_ylim(-limit, limit)
        peak = spike[np.abs(spike).argmax()]
        axes.set_title(literal(f"{largest} runs off the scale, to {peak:,.0f}"), fontsize="small", loc="right")


def _lasting(trace: np.ndarray, widths: np.ndarray) -> float:
    """The size that a current keeps for 0.3 ms in all, which brief movements of charge do not set."""
    order = np.argsort(-np.abs(trace))
    return float(np.abs(trace)[order][np.argmax(np.cumsum(widths[order]) >= 3e-4)])
