"""The figure of an energy budget."""

import numpy as np
from matplotlib.figure import Figure

from jaxbg.analysis.energy import Energy
from jaxbg.report.figures import literal

_MOST_COMPONENTS = 10


def plot_energy(found: Energy) -> Figure:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    panels = figure.subplot_mosaic([["power", "shares"], ["energy", "shares"]], width_ratios=[2, 1])
    power, energy, shares = panels["power"], panels["energy"], panels["shares"]
    time, traces = np.asarray(found.power.t), found.power.by_component
    sums = found.by_component
    if np.isnan(found.total):
        sums = {name: trace.max() for name, trace in traces.items()}
    largest = sorted(sums, key=lambda name: -sums[name])[:_MOST_COMPONENTS]
    for number, name in enumerate(largest):
        power.plot(time, traces[name], color=f"C{number}", lw=1)
        shares.barh(literal(name), found.by_component[name], color=f"C{number}")
    power.plot(time, found.power.total, color="black", lw=1.5, label="total")
    # The first instants of a start far from equilibrium would set the scale.
    later = np.asarray(found.power.total)[time > time[0] + 1e-3 * (time[-1] - time[0])]
    if (peak := later.max()) > 0:
        power.set(yscale="log", ylim=(1e-5 * peak, 2 * peak))
    power.set(ylabel="power (pW)")
    power.legend(frameon=False, loc="upper right")
    energy.sharex(power)
    energy.plot(time, found.cumulative, color="black")
    energy.set(xlabel="time (s)", ylabel="dissipated (pJ)")
    shares.invert_yaxis()
    shares.set(xlabel="dissipated (pJ)")
    title = "no APD90 to measure up to"
    if np.isfinite(found.total):
        energy.axvspan(found.start, found.end, color="0.92", zorder=0)
        title = f"{found.total:.4g} pJ in the shaded time"
    figure.suptitle(f"{literal(found.run.model.name)}: {title}")
    return figure
