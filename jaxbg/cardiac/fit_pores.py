"""The paper's six I-V curves: a GHK permeability for each of Luo and Rudy's open-channel currents."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbg.cardiac import luo_rudy
from jaxbg.errors import unknown_name
from jaxbg.fit import Parameter, Problem, Series

PORES = {"Na": "Na", "K1": "K", "K": "K", "Kp": "K", "CaL": "Ca", "KL": "K"}  # pore -> ion
FITTED_RANGE = {"K1": (-90, -30), "K": (-20, 29), "Kp": (0, 60)}  # mV, where each channel is active
_VOLTAGES = np.arange(-120.0, 61.0)


def pore_problem(pore: str) -> Problem:
    """The squared error of a pore's GHK current, in nA. Na, CaL and KL have it over -120 to 60 mV."""
    if pore not in PORES:
        raise unknown_name("pore", pore, PORES)
    low, high = FITTED_RANGE.get(pore, (-np.inf, np.inf))
    current = Series(
        "open-channel current",
        _VOLTAGES,
        luo_rudy.open_current(pore, _VOLTAGES),
        weight=(low <= _VOLTAGES) & (high >= _VOLTAGES),
        x_label="V (mV)",
        y_label="I (nA)",
    )
    permeability = Parameter("P", 1e-6, 1e4, log=True, unit="pL/s")
    per_permeability = luo_rudy.ghk_current(PORES[pore], _VOLTAGES)
    return Problem(_current, [permeability], [current], data=per_permeability, name=f"P_{pore}")


def matched_permeability(pore: str) -> float:
    """The paper's formulas for Na, CaL and KL, in pL/s."""
    if pore == "Na":
        # The two currents agree at the Nernst potential whatever P is, so match them at its mirror image.
        mirror = -luo_rudy.E_NA
        return float(luo_rudy.open_current("Na", mirror) / luo_rudy.ghk_current("Na", mirror))
    # Unequal partition coefficients would break the second law, so the outer one serves both sides.
    _, permeability, _, outside = luo_rudy.L_TYPE[pore]
    return permeability * outside


def _current(values: Mapping[str, Any], per_permeability: Any) -> Any:
    return values["P"] * per_permeability
