"""The appendix's comparisons of the bond graph with Luo and Rudy's model. Theirs is dashed."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbg.cardiac import luo_rudy
from jaxbg.cardiac.constants import GateKinetics
from jaxbg.cardiac.fit_gates import GATE_NAMES, VOLTAGES
from jaxbg.cardiac.fit_pores import FITTED_RANGE, PORES
from jaxbg.cardiac.fit_study import Fits, fitted_gate
from jaxbg.report.fit import panel_grid
from jaxbg.simulate.solution import Solution


def pore_figure(fits: Fits) -> Figure:
    """The six I-V curves, with the fitted ranges shaded."""
    figure, panels = panel_grid(len(PORES), columns=3)
    for axes, pore in zip(panels, PORES, strict=True):
        fit = fits[f"P_{pore}"]
        (series,) = fit.observed
        _compare(axes, series.x, series.y, fit.predicted[series.name])
        if pore in FITTED_RANGE:
            axes.axvspan(*FITTED_RANGE[pore], color="0.92", zorder=0)
        axes.set(title=pore, xlabel="V (mV)", ylabel="I (nA)")
    panels[0].legend(frameon=False)
    return figure


def gate_figure(fits: Fits) -> Figure:
    """The steady state and the time constant of each two-state gate."""
    figure, panels = panel_grid(2 * len(GATE_NAMES), columns=4)
    for gate, left, right in zip(GATE_NAMES, panels[::2], panels[1::2], strict=True):
        alpha, beta = _rates(fitted_gate(fits, gate), VOLTAGES)
        _compare(left, VOLTAGES, luo_rudy.steady_state(gate, VOLTAGES), alpha / (alpha + beta))
        tau = luo_rudy.time_constant(gate, VOLTAGES)
        _compare(right, VOLTAGES, tau if tau.any() else tau * np.nan, 1 / (alpha + beta))
        left.set(title=f"{gate}: steady state", xlabel="V (mV)", ylabel="open fraction", ylim=(-0.03, 1.03))
        right.set(title=f"{gate}: time constant", xlabel="V (mV)", ylabel="tau (ms)")
    panels[0].legend(frameon=False)
    return figure


def f_gate_figure(fits: Fits, time: np.ndarray, voltage: np.ndarray) -> Figure:
    """The f gate's steady state, and its response to a waveform in ms and mV."""
    figure, (steady, waveform, response) = panel_grid(3, columns=3)
    series = fits["f"].observed[0]
    _compare(steady, series.x, series.y, fits["f"].predicted[series.name])
    steady.set(title="steady state", xlabel="V (mV)", ylabel="open fraction")
    steady.legend(frameon=False)
    waveform.plot(time, voltage, color="0.2")
    waveform.set(title="waveform", xlabel="t (ms)", ylabel="V (mV)")
    _compare(response, time, *f_gate_responses(fits, time, voltage))
    response.set(title="response", xlabel="t (ms)", ylabel="open fraction")
    return figure


def cell_figure(published: Solution, refitted: Solution) -> Figure:
    """The last beat of the two cells."""
    figure, panels = panel_grid(3, columns=3)
    quantities = (("V", 1, "V (mV)"), ("Cai", 1e3, "Cai (uM)"), ("current:NCX", 1, "exchanger current (pA)"))
    for axes, (name, factor, label) in zip(panels, quantities, strict=True):
        theirs, ours = (factor * np.asarray(run[name]) for run in (published, refitted))
        _compare(axes, since_beat_start(published), theirs, ours, ("published", "refitted"))
        axes.set(xlabel="t (ms)", ylabel=label)
    panels[0].legend(frameon=False)
    return figure


def since_beat_start(run: Solution) -> np.ndarray:
    """The times of a run that kept one beat, in ms."""
    return 1e3 * np.asarray(run.t - run.t[0])


def f_gate_responses(fits: Fits, time: np.ndarray, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Luo and Rudy's f and the bond graph's, from their steady states at the first voltage."""
    v = np.append(voltage[0], (voltage[1:] + voltage[:-1]) / 2)
    (a1, b1), (a2, b2) = (_rates(fitted_gate(fits, reaction), v) for reaction in ("f1", "f2"))
    # The open states are in rapid equilibrium, so together they act as one, which closes at their mean rate.
    odds = a1 / b1 + a2 / b2
    curves = (
        (luo_rudy.steady_state("f", v), luo_rudy.time_constant("f", v)),
        (odds / (1 + odds), odds / ((1 + odds) * (a1 + a2))),
    )
    theirs, ours = (_relax(final, np.exp(-np.diff(time) / tau[1:])) for final, tau in curves)
    return theirs, ours


def _relax(final: np.ndarray, remaining: np.ndarray) -> np.ndarray:
    course = final.copy()
    for step, share in enumerate(remaining, 1):
        course[step] += share * (course[step - 1] - final[step])
    return course


def _rates(gate: GateKinetics, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In 1/ms."""
    u = v / luo_rudy.THERMAL_VOLTAGE
    return 1e-3 * gate.alpha * np.exp(gate.zf * u), 1e-3 * gate.beta * np.exp(gate.zr * u)


def _compare(
    axes: Axes,
    x: np.ndarray,
    theirs: np.ndarray,
    ours: np.ndarray,
    labels: tuple[str, str] = ("Luo-Rudy", "bond graph"),
) -> None:
    axes.plot(x, ours, color="C0", linewidth=2, label=labels[1])
    axes.plot(x, theirs, "--", color="0.15", linewidth=1.3, label=labels[0])
