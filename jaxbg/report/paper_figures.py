"""Figures 3, 4 and 5 of Pan et al., and a summary of drift."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbg.analysis.drift import drift
from jaxbg.cardiac.paper_runs import STARTS, VARIANTS, Case, Course, Runs
from jaxbg.simulate.pacing import STIMULI, Pacing

_TITLES = {"A": "A: all ions vary", "B": "B: the ions inside vary", "C": "C: no ion varies"}
_ROWS = {
    "v_dia_mV": "diastolic V (mV)",
    "apd90_ms": "APD90 (ms)",
    "Ki_mM": "K inside (mM)",
    "Nai_mM": "Na inside (mM)",
    "Ke_mM": "K outside (mM)",
}
# Lines that coincide must both stay visible, so each differs in its dashes too.
_STYLES = (
    {"color": "#0072b2", "lw": 2.2},
    {"color": "#d55e00", "lw": 1.6, "ls": "--"},
    {"color": "#111111", "lw": 1.6, "ls": ":"},
)
_LEAST_RANGE = 1.0  # mV, so that a voltage that hardly moves looks flat
CHANNELS, TRANSPORTERS = ("Na", "K1", "K", "Kp", "LCC"), ("NaK", "NCX", "gating")


def action_potential_figure(runs: Runs, traces: Mapping[str, np.ndarray]) -> Figure:
    """Figure 3. `traces` are the columns of its data."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    grid = figure.subplots(3, 2, sharex="col")
    (voltage, channels, transporters), (cycles, power, dissipated) = grid.T
    time, first, second = traces["time_s"], traces["beat"] == 1, runs.first_beats[1]
    onset = runs.first_beats[0].start
    voltage.plot(time[first], traces["V_mV"][first], **_STYLES[0])
    voltage.annotate("stimulus", (onset, -70), (onset - 0.09, -35), arrowprops={"arrowstyle": "->"})
    voltage.set(xlim=(onset - 0.1, onset + 0.4), ylabel="V (mV)")
    for axes, names in ((channels, CHANNELS), (transporters, TRANSPORTERS)):
        for name in names:
            axes.plot(time[first], traces[f"I_{name}_pA"][first], label=name, lw=1.4)
        # A spike in the upstroke would flatten the rest.
        plateau = first & (time > onset + 0.01)
        limit = 1.5 * max(np.abs(traces[f"I_{name}_pA"][plateau]).max() for name in names)
        axes.set(ylabel="outward current (pA)", ylim=(-limit, limit))
        axes.legend(frameon=False, ncols=3, fontsize="small", loc="upper right")
    channels.set_title(f"Na peaks at {traces['I_Na_pA'][first].min():,.0f} pA", loc="right", fontsize="small")
    cycles.plot(time, traces["V_mV"], **_STYLES[0])
    cycles.set(ylabel="V (mV)")
    settled = time > 0.01
    power.semilogy(time[settled], traces["power_pW"][settled], **_STYLES[0] | {"lw": 1.4})
    power.set(ylabel="power (pW)")
    dissipated.plot(time, traces["energy_pJ"], **_STYLES[0])
    dissipated.axvspan(second.start, second.end, color="0.92", zorder=0)
    for level in (0, second.total):
        dissipated.axhline(level, color="0.4", ls=":", lw=1)
    dissipated.text(second.start - 0.05, second.total / 2, f"E = {second.total:.1f} pJ", ha="right", va="center")
    dissipated.set(ylabel="energy dissipated (pJ)")
    for letter, axes in zip("ABCDEF", grid.T.flat, strict=True):
        axes.set_title(letter, loc="left", fontweight="bold")
    for axes in grid[-1]:
        axes.set_xlabel("time (s)")
    return _tidied(figure)


def stimulus_figure(runs: Runs) -> Figure:
    """Figure 4."""
    cases = {variant: {f"{s} stimulus": Case(variant, s) for s in STIMULI} for variant in VARIANTS}
    return _courses_figure(runs, cases, with_charge=True)


def starts_figure(runs: Runs) -> Figure:
    """Figure 5."""
    cases = {variant: {f"IC{ic}": Case(variant, ic=ic) for ic in STARTS} for variant in VARIANTS}
    return _courses_figure(runs, cases, with_charge=False)


def drift_figure(runs: Runs) -> Figure:
    """Variant A under the two stimuli, with the change in charge that was foretold."""
    figure = Figure(figsize=(8.4, 2.9), layout="constrained")
    beat, apd, charge = figure.subplots(1, 3)
    labels = ("stimulus carried by K", "stimulus of charge alone")
    for stimulus, label, style in zip(STIMULI, labels, _STYLES, strict=False):
        course, solid = runs.courses[Case("A", stimulus)], style | {"ls": "-", "lw": 1.8}
        last, pacing = course.last, Pacing(stimulus=stimulus)
        beat.plot(1e3 * (last.t - last.t[0] - pacing.resolved(last.model).start), last["V"], label=label, **solid)
        apd.plot(course.beats["beat"] / 60, course.beats["apd90_ms"], **solid)
        _draw_charge(charge, course, solid)
        beats = np.linspace(0, course.readings[-1], 11)
        foretold = drift(last.model, pacing).changes[-1] * beats
        (dots,) = charge.plot(beats / 60, foretold, "o", color="0.1", mfc="none", ms=5)
    dots.set_label("foretold without simulating")
    beat.set(xlim=(-30, 330), xlabel=f"time in beat {course.readings[-1]} (ms)", ylabel="V (mV)")
    apd.set(xlabel="pacing (min)", ylabel="APD90 (ms)")
    charge.set(xlabel="pacing (min)", ylabel="change in charge (fmol)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return _tidied(figure)


def _courses_figure(runs: Runs, cases: Mapping[str, Mapping[str, Case]], with_charge: bool) -> Figure:
    rows = len(_ROWS) + with_charge
    figure = Figure(figsize=(10, 1.7 * rows + 0.8), layout="constrained")
    grid = figure.subplots(rows, len(cases), sharex=True)
    for column, (variant, labelled) in zip(grid.T, cases.items(), strict=True):
        for (label, case), style in zip(labelled.items(), _STYLES, strict=False):
            course = runs.courses[case]
            for axes, key in zip(column, _ROWS, strict=False):
                axes.plot(course.beats["beat"] / 60, course.beats[key], label=label, **style)
            if with_charge:
                _draw_charge(column[-1], course, style)
        low, high = column[0].get_ylim()
        if high - low < _LEAST_RANGE:
            column[0].set_ylim((low + high - _LEAST_RANGE) / 2, (low + high + _LEAST_RANGE) / 2)
        column[0].set_title(_TITLES[variant])
        column[-1].set_xlabel("pacing (min)")
    for axes, label in zip(grid[:, 0], [*_ROWS.values(), "change in charge (fmol)"], strict=False):
        axes.set_ylabel(label, fontsize="small")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.align_ylabels()
    return _tidied(figure)


def _draw_charge(axes: Axes, course: Course, style: Mapping[str, Any]) -> None:
    axes.plot(course.readings / 60, course.charge - course.charge[0], **style)


def _tidied(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_yscale() == "linear":
            axes.ticklabel_format(useOffset=False)
    return figure
