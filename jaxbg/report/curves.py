"""The figure of current-voltage curves."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from jaxbg.errors import InputError
from jaxbg.report.figures import literal
from jaxbg.simulate.curves import IVCurve

_COLUMNS = 3


def plot_iv_curve(curve: IVCurve, names: Iterable[str]) -> Figure:
    names = [names] if isinstance(names, str) else list(names)
    # A channel with one pore would show the same curve twice.
    channels = [name.rpartition(".")[0] for name in names]
    names = [n for n, of in zip(names, channels, strict=True) if of not in names or channels.count(of) > 1]
    if not names:
        raise InputError("There are no currents to plot.")
    columns, rows = min(len(names), _COLUMNS), -(-len(names) // _COLUMNS)
    figure = Figure(figsize=(1 + 3 * columns, 0.7 + 2.3 * rows), layout="constrained")
    order = np.argsort(curve.voltages)
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.axhline(0, color="0.8", lw=0.8)
        axes.plot(curve.voltages[order], curve[name][order], ".-" if len(order) < 30 else "-")
        axes.set(title=literal(name), ylabel=literal(curve.unit(name)))
    figure.suptitle(f"{curve.measure.capitalize()} currents")
    figure.supxlabel("V (mV)")
    return figure
