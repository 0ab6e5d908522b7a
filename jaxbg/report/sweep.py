"""The figures of a sweep: which starts share a steady state, and Sobol indices."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxbg.errors import InputError
from jaxbg.report.figures import literal
from jaxbg.sweep.classes import TOTALS_AGREE
from jaxbg.sweep.job import FINAL, INPUT, MOIETY
from jaxbg.sweep.results import CLASS, result_named, with_role

_MOST_POINTS, _MOST_PATHS, _MOST_COLOURS, _MOST_CAUSES = 3000, 150, 10, 3


def plot_sweep(results: xr.Dataset, of: str | None = None) -> Figure:
    """Where each start ends, and the result `of` against the totals and settings that decide it.

    Members of one colour can share a steady state.
    """
    classes = results[CLASS].values
    ok = np.flatnonzero(classes >= 0)
    if not len(ok):
        raise InputError("Every member of this sweep failed, so there is nothing to plot.")
    picked = np.sort(np.random.default_rng(0).choice(ok, min(len(ok), _MOST_POINTS), replace=False))
    names = [CLASS, "member", *with_role(results, "start", "setting", "total", "result")]
    shown = {name: results[name].values[picked] for name in names}
    known = with_role(results, "result")
    of = result_named(results, of or next((name for name in known if _varies(shown[name], 1e-12)), known[0]))
    starts = [name for name in with_role(results, "start") if _final(name) in shown and np.ptp(shown[name])]
    totals = [name for name in with_role(results, "total") if _varies(shown[name], TOTALS_AGREE)]
    totals.sort(key=lambda name: -np.ptp(shown[name]))
    settings = [name for name in with_role(results, "setting") if np.ptp(shown[name])]
    causes = [*totals[:1], *settings, *totals[1:]][:_MOST_CAUSES] or starts[:1] or ["member"]

    panels = bool(starts) + len(causes)
    figure = Figure(figsize=(max(6.5, 3.7 * panels + 1), 4.6), layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    colours = _colours(figure, results, shown, causes[0])
    size = 36 if len(picked) <= _MOST_PATHS else 6
    if starts:
        _draw_paths(row[0], results, shown, starts[:2], colours)
    for axes, cause in zip(row[bool(starts) :], causes, strict=True):
        axes.scatter(shown[cause], shown[of], s=size, c=colours)
        axes.set(xlabel=_label(results, cause), ylabel=_label(results, of))
    for axes in row:
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=5)
    count = len(np.unique(classes[ok]))
    title = f"{results.attrs['model']}: {len(ok):,} members in {count:,} {'class' if count == 1 else 'classes'}"
    title += f", {len(picked):,} shown" if len(picked) < len(ok) else ""
    title += f"; {len(classes) - len(ok):,} more failed" if len(ok) < len(classes) else ""
    figure.suptitle(literal(f"{title}\nOnly members with the same totals and settings can share a steady state"))
    return figure


def plot_sobol(indices: xr.Dataset) -> Figure:
    ranked = indices.sortby("total_order")
    places = np.arange(ranked.sizes["input"])
    figure = Figure(figsize=(6.5, 1.8 + 0.45 * len(places)), layout="constrained")
    axes = figure.subplots()
    for order, label, shift in (
        ("first_order", "alone", 0.2),
        ("total_order", "with its interactions", -0.2),
    ):
        axes.barh(places + shift, ranked[order], 0.4, label=label)
        axes.hlines(places + shift, ranked[f"{order}_low"], ranked[f"{order}_high"], color="black", lw=1)
    axes.set_yticks(places, [literal(name) for name in ranked["input"].values])
    axes.set_xlabel(literal(f"share of the variance of {indices.attrs['of']}, with 95% intervals"))
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    return figure


def _final(start: str) -> str:
    return FINAL + start.removeprefix(INPUT)


def _varies(values: np.ndarray, tolerance: float) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and np.ptp(finite) > tolerance * np.abs(finite).max())


def _label(results: xr.Dataset, name: str) -> str:
    unit = results[name].attrs.get("units")
    text = name.replace(MOIETY, "moiety: ").replace(FINAL, "final ")
    return literal(f"{text.removesuffix(f'_{unit}')} ({unit})" if unit else text)


def _colours(figure: Figure, results: xr.Dataset, shown: dict[str, np.ndarray], cause: str) -> np.ndarray:
    """A colour for each class; or where there are many, a scale of what sets them apart most."""
    classes, positions = np.unique(shown[CLASS], return_inverse=True)
    if len(classes) > _MOST_COLOURS:
        scale = ScalarMappable(Normalize(shown[cause].min(), shown[cause].max()), "viridis")
        bar = figure.colorbar(scale, ax=figure.axes, label=_label(results, cause))
        bar.ax.ticklabel_format(useOffset=False)
        return scale.to_rgba(shown[cause])
    palette, keys = colormaps["tab10"], []
    for position, number in enumerate(classes):
        members = shown["member"][positions == position]
        listed = ", ".join(map(str, members[:4])) + (", ..." if len(members) > 4 else "")
        label = f"class {number}: member{'s' * (len(members) > 1)} {listed}"
        keys.append(Line2D([], [], marker="o", ls="", color=palette(position), label=label))
    figure.legend(handles=keys, frameon=False, fontsize="small", loc="outside lower center", ncols=3)
    return palette(positions)


def _draw_paths(axes: Axes, results: xr.Dataset, shown: dict[str, Any], starts: list[str], colours: np.ndarray) -> None:
    """In the plane of two initial values; or for one, from its start to its end."""
    few = slice(None, None, -(-len(colours) // _MOST_PATHS))
    paths = [np.stack([shown[name][few], shown[_final(name)][few]]) for name in starts]
    if len(paths) == 1:
        paths.insert(0, np.broadcast_to([[0.0], [1.0]], paths[0].shape))
        axes.set_xlabel("from the start (0) to the end (1)")
    else:
        axes.set_xlabel(_label(results, starts[0]))
    x, y = paths
    for index, colour in enumerate(colours[few]):
        axes.plot(x[:, index], y[:, index], color=colour, lw=0.7, alpha=0.5, zorder=1)
    axes.scatter(x[0], y[0], s=24, facecolors="white", edgecolors=colours[few].tolist())
    axes.scatter(x[1], y[1], s=24, c=colours[few])
    axes.set_ylabel(_label(results, starts[-1]))
    axes.set_title("from each start (open) to its end (filled)", fontsize="medium")
