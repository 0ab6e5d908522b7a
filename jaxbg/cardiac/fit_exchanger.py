"""The paper's fit of the six-state Na/Ca exchanger, to recordings or to Luo and Rudy's equation."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbg.cardiac import luo_rudy
from jaxbg.cardiac.constants import INSIDE
from jaxbg.cardiac.exchanger import sodium_calcium_exchanger
from jaxbg.cardiac.luo_rudy import THERMAL_VOLTAGE
from jaxbg.errors import InputError
from jaxbg.files import PathLike
from jaxbg.fit import Parameter, Problem, Series
from jaxbg.io.tables import Table, read_table
from jaxbg.network.parts import Transporter

_TURNOVER = 700.0  # cycles/s, at the point where Kimura et al.'s Nae curves are normalised
_RAPID = 1e5  # how much larger a binding step's kappa is than that of the translocation beside it
_RAREST = 1e-6  # the least share of the exchangers that face one way which a state has in the resting cell


class Bath(NamedTuple):
    """Concentrations in mM."""

    nai: Any
    nae: Any
    cai: Any
    cae: Any


class _Curve(NamedTuple):
    label: str
    bath: Bath
    voltages: np.ndarray  # mV


class _Experiment(NamedTuple):
    title: str
    file: str
    curves: tuple[_Curve, ...]
    reference: int  # Currents are divided by their size at this point of the last curve.
    levels: tuple[float, ...] = ()  # the concentration that names each curve's column


def _every_10_mv(first: int, last: int) -> np.ndarray:
    return np.arange(first, last + 1.0, 10.0)


_SODIUM_LEVELS = (17.5, 35.0, 70.0, 140.0)
_EXPERIMENTS = (
    _Experiment(
        "Kimura et al., Nae",
        "Kimura_Nae.csv",
        tuple(_Curve(f"Nae {nae:g} mM", Bath(0.0, nae, 430e-6, 1.0), _every_10_mv(-110, 50)) for nae in _SODIUM_LEVELS),
        0,
        _SODIUM_LEVELS,
    ),
    _Experiment(
        "Kimura et al., Cae",
        "Kimura_Cae.csv",
        (
            _Curve("Cae 1 mM", Bath(10.0, 140.0, 172e-6, 1.0), _every_10_mv(-50, 40)),
            _Curve("Cae 4 mM", Bath(10.0, 140.0, 172e-6, 4.0), _every_10_mv(-110, 40)),
        ),
        -1,
        (1.0, 4.0),
    ),
    _Experiment(
        "Beuckelmann and Wier",
        "BW_Cai.csv",
        (_Curve("Cai 450 nM", Bath(15.0, 135.0, 450e-6, 2.0), np.linspace(-120.0, 60.0, 9)),),
        -1,
    ),
)


def exchanger_problem(folder: PathLike | None = None) -> Problem:
    """The fit to the three recordings in `folder`, or else to Luo and Rudy's equation in their baths."""
    observed, points, references = [], [], []
    for experiment in _EXPERIMENTS:
        if folder is None:
            curves = [(c.voltages, luo_rudy.exchanger_current(c.voltages, *c.bath)) for c in experiment.curves]
        else:
            curves = _recorded(experiment, Path(folder))
        reference, size = (part[experiment.reference] for part in curves[-1])
        for curve, (v, current) in zip(experiment.curves, curves, strict=True):
            labels: dict[str, Any] = {"x_label": "V (mV)", "y_label": "relative current"}
            panel = experiment.title if folder else f"As in {experiment.title}"
            observed.append(Series(curve.label, v, current / abs(size), panel=panel, **labels))
            points.append(np.array(np.broadcast_arrays(v, *curve.bath)))
            references.append(np.tile(np.array([reference, *experiment.curves[-1].bath])[:, None], len(v)))
    data = np.hstack(points), np.hstack(references)
    return Problem(_currents, _parameters(), observed, data=data, name="NCX" if folder else "NCX_luo_rudy")


def _parameters() -> list[Parameter]:
    """Only ratios of the kappas and of the states' K matter, so their starts surround 1.

    An ion's K starts where its activity is 1 at some concentration that the experiments might feel.
    """

    def positive(name: str, start_range: tuple[float, float], unit: str) -> Parameter:
        return Parameter(name, 1e-12, 1e12, log=True, start_range=start_range, unit=unit)

    return [
        *(positive(f"kappa{step}", (1e-2, 1e2), "fmol/s") for step in (3, 6)),
        *(positive(f"K{state}", (1e-2, 1e2), "1/fmol") for state in range(1, 7)),
        positive("K_Nai", (1e-4, 1e-2), "1/fmol"),
        positive("K_Cai", (1e-2, 1e2), "1/fmol"),
        Parameter("Delta", -1, 0),
    ]


def cycling_rate(values: Mapping[str, Any], v: Any, bath: Bath) -> Any:
    """Ca ions expelled each second by one exchanger, with the four binding steps in rapid equilibrium."""
    sodium, calcium = values["K_Nai"] * INSIDE, values["K_Cai"] * INSIDE
    nai, nae, cai, cae = (
        (sodium * bath.nai) ** 3,
        (sodium * bath.nae) ** 3,
        calcium * bath.cai,
        calcium * bath.cae,
    )
    u = v / THERMAL_VOLTAGE
    carry_calcium, carry_sodium = values["kappa3"], values["kappa6"] * jnp.exp(values["Delta"] * u)
    inward = carry_calcium * cae + carry_sodium * nae
    outward = carry_calcium * cai + carry_sodium * nai * jnp.exp(u)
    facing_in = nai / values["K1"] + 1 / values["K2"] + cai / values["K3"]
    facing_out = cae / values["K4"] + 1 / values["K5"] + nae / values["K6"]
    drive = cai * nae - cae * nai * jnp.exp(u)
    return carry_calcium * carry_sodium * drive / (inward * facing_in + outward * facing_out)


def normalised(values: Mapping[str, float]) -> dict[str, float]:
    """The same fit at the paper's absolute rate, which normalised currents cannot tell."""
    curve = _EXPERIMENTS[0].curves[-1]
    factor = _TURNOVER / float(cycling_rate(values, curve.voltages[0], curve.bath))
    return {name: value * factor if name.startswith("kappa") else value for name, value in values.items()}


def fitted_exchanger(values: Mapping[str, float]) -> Transporter:
    """The exchanger with these parameters, and with binding steps fast enough to be in equilibrium.

    The data let some states be arbitrarily rare, which would give them arbitrarily large rate constants. Such
    a state is made just rare enough not to matter.
    """
    sodium, calcium = (values["K_Nai"] * INSIDE) ** 3, values["K_Cai"] * INSIDE  # for each mM^3, and mM
    activities = [
        *(sodium * luo_rudy.INSIDE["Na"] ** 3, 1.0, calcium * luo_rudy.INSIDE["Ca"]),
        *(calcium * luo_rudy.OUTSIDE["Ca"], 1.0, sodium * luo_rudy.OUTSIDE["Na"] ** 3),
    ]
    by_side = np.divide(activities, [values[f"K{state}"] for state in range(1, 7)]).reshape(2, 3)
    shares = np.maximum(by_side, _RAREST * by_side.sum(axis=1, keepdims=True))
    k1, k2, k3, k4, k5, k6 = activities / shares.ravel()
    with_calcium, with_sodium = values["kappa3"], values["kappa6"]
    constants = (
        _RAPID * with_sodium * np.array([k1, k2 * sodium]),
        _RAPID * with_calcium * np.array([k2 * calcium, k3]),
        with_calcium * np.array([k3, k4]),
        _RAPID * with_calcium * np.array([k4, k5 * calcium]),
        _RAPID * with_sodium * np.array([k5 * sodium, k6]),
        with_sodium * np.array([k6, k1]),
    )
    published = sodium_calcium_exchanger()
    reactions = [
        dataclasses.replace(reaction, kf=float(kf), kr=float(kr))
        for reaction, (kf, kr) in zip(published.reactions, constants, strict=True)
    ]
    reactions[-1] = dataclasses.replace(reactions[-1], zf=values["Delta"], zr=values["Delta"] + 1)
    return Transporter(published.name, published.states, reactions)


def _currents(values: Mapping[str, Any], data: tuple[Any, Any]) -> Any:
    v, *bath = jnp.stack(data, axis=1)
    rate, reference = cycling_rate(values, v, Bath(*bath))
    return -rate / jnp.abs(reference)


def _recorded(experiment: _Experiment, folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each curve's voltages and currents. The file has the voltage first, then a column for each bath."""
    if not folder.is_dir():
        files = ", ".join(each.file for each in _EXPERIMENTS)
        raise InputError(f"{folder} is not a folder. Give the folder that holds {files}.")
    by_name = {path.name.lower(): path for path in folder.glob("*")}
    table = read_table(by_name.get(experiment.file.lower(), folder / experiment.file))
    columns = _current_columns(experiment, table)
    # Digitised curves repeat some voltages. The paper keeps the first reading of each.
    v, first = np.unique(table.column(table.names[0], "mV"), return_index=True)
    unit = table.units[columns[-1]]
    curves = []
    for curve, column in zip(experiment.curves, columns, strict=True):
        current, wanted = table.column(column, unit)[first], curve.voltages
        if experiment.levels and (v[0] > wanted[0] or v[-1] < wanted[-1]):
            raise InputError(
                f"{table.path}: the voltages run from {v[0]:g} to {v[-1]:g} mV, but must cover {wanted[0]:g} "
                f"to {wanted[-1]:g} mV. They go in the first column, in mV unless its header has a unit."
            )
        wanted = wanted if experiment.levels else v[v >= wanted[0]]
        if len(wanted) < 2 or np.ptp(wanted) < 1:
            raise InputError(f"{table.path} needs two or more points from -120 mV up, voltage first and in mV.")
        curves.append((wanted, np.interp(wanted, v, current)))
    voltage, size = (part[experiment.reference] for part in curves[-1])
    if size == 0:
        raise InputError(f"{table.path}: {columns[-1]} is 0 at {voltage:g} mV, where the currents are normalised.")
    return curves


def _current_columns(experiment: _Experiment, table: Table) -> list[str]:
    """The curves' columns, by the concentrations in their names, or in order if the names have none."""
    names = list(table.names[1:])
    stated = {
        float(match[1].replace(",", ".")): name
        for name in names
        if (match := re.search(r"(\d+(?:[.,]\d+)?)[\s_]*mM", name, re.IGNORECASE))
    }
    if stated and experiment.levels:
        if missing := [level for level in experiment.levels if level not in stated]:
            raise InputError(f"{table.path} has no column for {missing[0]:g} mM. It has {', '.join(names)}.")
        return [stated[level] for level in experiment.levels]
    if len(names) != len(experiment.curves):
        wanted = ", ".join(curve.label for curve in experiment.curves)
        raise InputError(f"{table.path} has {len(table.names)} columns, but needs the voltage, then {wanted}.")
    return names
