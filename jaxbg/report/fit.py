"""A fit against its data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbg.errors import InputError
from jaxbg.fit import Fit, Series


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
            _draw(axes, series, fit.predicted[series.name], f"C{number}", alone=len(members) == 1)
        axes.set_title(title, parse_math=False)
        for text in axes.legend(frameon=False, fontsize="small", loc=1 if longest > 5000 else 0).get_texts():
            text.set_parse_math(False)
    state = "" if fit.converged else " (not converged)"
    figure.suptitle(f"{fit.name}: loss {fit.loss:.6g}{state}", parse_math=False)
    return figure


def panel_grid(count: int, columns: int) -> tuple[Figure, Sequence[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(7.0, 3.5 * columns), 2.7 * rows + 0.4), layout="constrained")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _draw(axes: Axes, series: Series, predicted: np.ndarray, colour: str, alone: bool) -> None:
    order = np.argsort(series.x, kind="stable")
    # Points left out of the fit, such as capacitive spikes, would otherwise set the scale.
    y = np.where(series.weight > 0, series.y, np.nan) if series.weight.any() else series.y
    dots = {"markersize": 7 if len(y) < 50 else 3 if len(y) < 5000 else 1, "rasterized": len(y) >= 5000}
    label = "data" if series.weight.any() else "data, not fitted"
    axes.plot(series.x, y, ".", color="0.55" if alone else colour, label=label if alone else None, **dots)
    line = "-" if len(y) > 1 else "x"
    axes.plot(series.x[order], predicted[order], line, color=colour, label="fit" if alone else series.name)
    axes.set_xlabel(series.x_label, parse_math=False)
    axes.set_ylabel(series.y_label, parse_math=False)
    if series.log:
        axes.set_yscale("log")
