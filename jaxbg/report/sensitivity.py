"""The figures of sensitivities."""

import numpy as np
from matplotlib.figure import Figure

from jaxbg.analysis.sensitivity_result import Sensitivity, TraceSensitivity
from jaxbg.report.figures import literal

_SPIKE_SHARE = 0.01  # of the time, in which a sensitivity may run off the scale


def plot_elasticities(table: Sensitivity, top: int) -> Figure:
    shown = dict([item for item in table.elasticities.items() if np.isfinite(item[1])][:top])
    figure = Figure(figsize=(7, 1.4 + 0.26 * len(shown)), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:red" if value > 0 else "tab:blue" for value in shown.values()]
    bars = axes.barh(range(len(shown)), list(shown.values()), color=colours)
    axes.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    axes.set_yticks(range(len(shown)), [literal(name) for name in shown])
    axes.axvline(0, color="0.3", lw=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.18, y=0.02)
    axes.invert_yaxis()
    axes.set_xlabel(literal(f"elasticity, d ln({table.of}) / d ln(input)"))
    axes.set_title(literal(f"{table.of} = {table.value:.6g} {table.unit}"))
    return figure


def plot_trace_sensitivity(table: TraceSensitivity, top: int) -> Figure:
    figure = Figure(figsize=(8, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    unit, order = f" ({table.unit})" if table.unit else "", np.argsort(table.t)
    t, names = table.t[order], list(table.root_mean_squares)[:top]
    above.plot(t, table.trace[order], color="black", lw=1.2)
    above.set_ylabel(literal(table.of + unit))
    below.axhline(0, color="0.8", lw=0.8)
    for name in names:
        below.plot(t, table[name][order], lw=1.2, label=literal(name))
    below.set(xlabel="time (s)", ylabel=literal(f"d {table.of} / d ln(input){unit}"))
    below.legend(fontsize="small", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    # A shifted upstroke gives a spike that would flatten the rest.
    envelope = np.nan_to_num(np.abs([table[name][order] for name in names])).max(axis=0)
    usual = np.quantile(np.interp(np.linspace(t[0], t[-1], 2000), t, envelope), 1 - _SPIKE_SHARE)
    if envelope.max() > 4 * usual > 0:
        below.set_ylim(-2 * usual, 2 * usual)
        below.set_title(f"a spike runs off the scale, to {envelope.max():.3g}", fontsize="small", loc="right")
    return figure
