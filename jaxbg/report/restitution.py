"""The figure of restitution curves."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from jaxbg.analysis.restitution import Restitution


def plot_restitution(curves: Sequence[Restitution]) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    by_interval, by_rest = figure.subplots(1, 2, sharey=True)
    for curve in curves:
        # Points alone, because a line would zigzag between the branches of alternans.
        style = {"ls": "", "marker": "o" if curve.protocol == "dynamic" else "x", "ms": 4}
        by_interval.plot(1e3 * curve.interval, curve.apd90, **style)  # type: ignore[arg-type]
        by_rest.plot(curve.di, curve.apd90, label=f"{curve.protocol}, steepest slope {curve.max_slope:.2f}", **style)  # type: ignore[arg-type]
    by_interval.set(xlabel="interval between pulses (ms)", ylabel="APD90 (ms)")
    by_rest.set_xlabel("diastolic interval (ms)")
    by_rest.legend(frameon=False)
    return figure
