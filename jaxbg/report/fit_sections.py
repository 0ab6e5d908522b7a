"""The paper's fits as a report: their tables and figures, and the refitted cell beside the published one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbg.cardiac.constants import GATES, PERMEABILITIES
from jaxbg.cardiac.fit_study import PUBLISHED_LOSSES, Fits, exchanger_fit, fitted_gate, refitted_cell
from jaxbg.cardiac.whole_cell import cell
from jaxbg.fit import Fit
from jaxbg.simulate.api import simulate
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BEATS = 10
_BIOMARKERS = ("apd90_ms", "v_dia_mV", "v_peak_mV", "ca_peak_uM", "Ki_mM", "Nai_mM")


class Section(NamedTuple):
    """A figure, a table, or both. `name` suits a file."""

    name: str
    title: str
    caption: str
    figure: "Figure | None" = None
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()


class Paced(NamedTuple):
    """Variant B at 1 Hz, with the published and the refitted parameters."""

    published: Solution
    refitted: Solution

    def summary(self) -> dict[str, Any]:
        """The last beat of each, and the largest gap between their voltages in that beat."""
        return {
            "published": self.published.beats.records()[-1],
            "refitted": self.refitted.beats.records()[-1],
            "largest_voltage_difference_mV": float(np.abs(self.refitted["V"] - self.published["V"]).max()),
        }


def pace_both(fits: Fits, beats: int = BEATS) -> Paced:
    pacing = Pacing(beats=beats)
    return Paced(simulate(cell(), pacing), simulate(refitted_cell(fits), pacing))


def report_sections(fits: Fits, paced: Paced | None = None) -> list[Section]:
    """Everything to show of the fits. Without `paced`, both cells are paced here."""
    from jaxbg.report import fit_figures

    paced = pace_both(fits) if paced is None else paced
    time, voltage = fit_figures.since_beat_start(paced.published), np.asarray(paced.published["V"])
    permeabilities = [(pore, p, fits[f"P_{pore}"].parameters["P"]) for pore, p in PERMEABILITIES.items()]
    gates = [
        (gate, source, *kinetics)
        for gate in GATES
        for source, kinetics in (("published", GATES[gate]), ("refitted", fitted_gate(fits, gate)))
    ]
    exchanger = exchanger_fit(fits)
    return [
        loss_section(fits),
        Section(
            "iv_curves",
            "I-V curves",
            "GHK pores against Luo and Rudy's open-channel currents. K1, K and Kp are fitted over the shaded "
            "range; the others follow from a formula.",
            fit_figures.pore_figure(fits),
            ("pore", "published P (pL/s)", "refitted P (pL/s)"),
            permeabilities,
        ),
        Section(
            "gates",
            "Gates",
            "Steady states and time constants. Luo and Rudy's Xi and Kp are instantaneous.",
            fit_figures.gate_figure(fits),
            ("gate", "source", "alpha0 (1/s)", "zf", "beta0 (1/s)", "zr"),
            gates,
        ),
        Section(
            "f_gate",
            "The three-state f gate",
            "Two open states give the U-shaped steady state. The waveform is the published bond graph cell's "
            "action potential, where the paper used that of Luo and Rudy's model.",
            fit_figures.f_gate_figure(fits, time, voltage),
        ),
        Section(
            "exchanger",
            "The Na/Ca exchanger",
            " ".join([exchanger_caution(fits), *exchanger.notes]),
            exchanger.plot(),
            ("parameter", "value", "unit"),
            [(name, value, exchanger.units[name]) for name, value in exchanger.parameters.items()],
        ),
        cell_section(paced)._replace(figure=fit_figures.cell_figure(*paced)),
    ]


def loss_section(fits: Fits) -> Section:
    rows = [(name, fit.loss, PUBLISHED_LOSSES.get(name), _method(fit), _listed(fit)) for name, fit in fits.items()]
    caption = "Each loss is the paper's sum of squares. A formula's is the error that it leaves on the same grid."
    return Section("losses", "The paper's fits", caption, None, ("fit", "loss", "published", "how", "parameters"), rows)


def cell_section(paced: Paced) -> Section:
    summary = paced.summary()
    published, refitted = summary["published"], summary["refitted"]
    return Section(
        "refitted_cell",
        f"The refitted cell, beat {published['beat']} at 1 Hz",
        f"The voltages differ by at most {summary['largest_voltage_difference_mV']:.3g} mV in this beat.",
        None,
        ("biomarker", "published", "refitted", "difference"),
        [(key, published[key], refitted[key], refitted[key] - published[key]) for key in _BIOMARKERS],
    )


def exchanger_caution(fits: Fits) -> str:
    caution = "The exchanger's parameters are not unique: very different sets give the same loss."
    if "NCX" in fits:
        return caution
    return (
        f"{caution} Without the recordings (--ncx-data DIR) it was fitted to Luo and Rudy's equation, as "
        "NCX_luo_rudy. That is not the paper's exchanger, so the two cells differ more."
    )


def _method(fit: Any) -> str:
    if not isinstance(fit, Fit):
        return "formula"
    return f"{fit.agreed} of {fit.starts} starts agreed" + ("" if fit.converged else ", not converged")


def _listed(fit: Any) -> str:
    return ", ".join(f"{name} {value:.6g}" for name, value in fit.parameters.items())
