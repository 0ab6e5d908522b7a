"""A fit against its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbg.errors import InputError
from jaxbg.fit import Fit, Series
from jaxbg.report.figures import literal


def plot_fit(fit: Fit) -> Figure:
    """A panel for each group of series, with the data as dots and the fit as lines."""
    if not fit.observed:
        raise InputError(f"{fit.name} has only residuals. To plot a fit, give its problem `observed` series.")
    groups: dict[str, list[Series]] = {}
    for series in fit.observed:
        groups.setdefault(series.panel or series.name, []).append(series)
    longest = max(len(series.x) for series in fit.observed)
    figure, panels = panel_grid(len(groups), columns=1 if longest > 5000 else 2 if len(groups) == 4 else 3)
    for axes, (title, members) in zip(panels, groups.items(), strict=True):
        for number, series in enumerate(members):
            draw_series(axes, series, fit.predicted[series.name], f"C{number}", alone=len(members) == 1)
        axes.set_title(literal(title))
        # Looking for the best place is slow on a long recording.
        axes.legend(frameon=False, fontsize="small", loc="upper right" if longest > 5000 else "best")
    state = "" if fit.converged else " (not converged)"
    figure.suptitle(f"{literal(fit.name)}: loss {fit.loss:.6g}{state}")
    return figure


def panel_grid(count: int, columns: int) -> tuple[Figure, Sequence[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(7.0, 3.5 * columns), 2.7 * rows + 0.4), layout="constrained")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def draw_series(axes: Axes, series: Series, predicted: np.ndarray, colour: str, alone: bool) -> None:
    order = np.argsort(series.x, kind="stable")
    # Points left out of the fit, such as capacitive spikes, would otherwise set the scale.
    y = np.where(series.weight > 0, series.y, np.nan) if series.weight.any() else series.y
    dots: dict[str, Any] = {
        "markersize": 7 if len(y) < 50 else 3 if len(y) < 5000 else 1,
        "rasterized": len(y) >= 5000,
    }
    label = "data" if series.weight.any() else "data, not fitted"
    axes.plot(series.x, y, ".", color="0.55" if alone else colour, label=label if alone else None, **dots)
    line = "-" if len(y) > 1 else "x"
    axes.plot(series.x[order], predicted[order], line, color=colour, label="fit" if alone else literal(series.name))
    axes.set_xlabel(literal(series.x_label))
    axes.set_ylabel(literal(series.y_label))
    if series.log:
        axes.set_yscale("log")
