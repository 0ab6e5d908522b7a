"""The equations of Luo and Rudy (1994) to which Pan et al. fitted the cell. Voltages in mV, rates in 1/ms."""

from typing import Any

import numpy as np
from scipy.special import exprel  # (exp(x) - 1) / x, without the 0/0 that several rates have on the grid

from jaxbg.network.parts import Constants

FARADAY = Constants().faraday  # C/mol
THERMAL_VOLTAGE = Constants().thermal_voltage  # RT/F in mV
INSIDE = {"Na": 10.0, "K": 145.0, "Ca": 0.12e-3}  # mM
OUTSIDE = {"Na": 140.0, "K": 5.4, "Ca": 1.8}  # mM
VALENCE = {"Na": 1, "K": 1, "Ca": 2}
E_NA, E_K = (THERMAL_VOLTAGE * np.log(OUTSIDE[ion] / INSIDE[ion]) for ion in ("Na", "K"))
_SODIUM_LEAK = 0.01833  # the K channel's permeability to Na, relative to K
_E_MIXED = THERMAL_VOLTAGE * np.log(
    (OUTSIDE["K"] + _SODIUM_LEAK * OUTSIDE["Na"]) / (INSIDE["K"] + _SODIUM_LEAK * INSIDE["Na"])
)

# Conductance in nA/mV, and reversal potential.
OHMIC = {"Na": (2.4544, E_NA), "K1": (0.11505, E_K), "K": (0.0432588, _E_MIXED), "Kp": (2.80722e-3, E_K)}
# The L-type channel's ion, permeability in pL/s, and partition coefficients inside and outside.
L_TYPE = {"CaL": ("Ca", 82.836, 1.0, 0.341), "KL": ("K", 0.0296062, 0.75, 0.75)}

# Midpoint and slope in mV of the steady states 1 / (1 + exp((V - midpoint) / slope)).
BOLTZMANN = {"Xi": (56.26, 32.1), "Kp": (7.488, -5.98), "d": (-10.0, -6.24)}
D_PEAK_TIME_CONSTANT = 2.289  # ms, at -10 mV


def ghk_current(ion: str, v: Any, inside: float = 1.0, outside: float = 1.0) -> np.ndarray:
    """The current in nA through a permeability of 1 pL/s, with optional partition coefficients."""
    u = VALENCE[ion] * v / THERMAL_VOLTAGE
    flux = (inside * INSIDE[ion] * np.exp(u) - outside * OUTSIDE[ion]) / exprel(u)  # fmol/s
    return 1e-6 * VALENCE[ion] * FARADAY * flux


def open_current(pore: str, v: Any) -> np.ndarray:
    """The current in nA with every channel open."""
    if pore in OHMIC:
        conductance, reversal = OHMIC[pore]
        return conductance * (v - reversal)
    ion, permeability, inside, outside = L_TYPE[pore]
    return permeability * ghk_current(ion, v, inside, outside)


def rates(gate: str, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The opening and closing rates of m, h, j, K1 or X."""
    return {"m": _m, "h": _h, "j": _j, "K1": _k1, "X": _x}[gate](v)


def steady_state(gate: str, v: np.ndarray) -> np.ndarray:
    if gate == "f":
        return 1 / (1 + np.exp((v + 32) / 8)) + 0.6 / (1 + np.exp((50 - v) / 20))
    if gate in BOLTZMANN:
        midpoint, slope = BOLTZMANN[gate]
        return 1 / (1 + np.exp((v - midpoint) / slope))
    alpha, beta = rates(gate, v)
    return alpha / (alpha + beta)


def time_constant(gate: str, v: np.ndarray) -> np.ndarray:
    """In ms. Xi and Kp are instantaneous."""
    if gate == "f":
        return 1 / (0.0197 * np.exp(-((0.0337 * (v + 10)) ** 2)) + 0.02)
    if gate == "d":
        return steady_state("d", v) * exprel(-(v + 10) / 6.24) / (0.035 * 6.24)
    if gate in BOLTZMANN:
        return np.zeros_like(v)
    alpha, beta = rates(gate, v)
    return 1 / (alpha + beta)


def exchanger_current(v: Any, nai: Any, nae: Any, cai: Any, cae: Any) -> np.ndarray:
    """Up to a constant factor. Concentrations in mM."""
    eta, k_sat, km_na, km_ca = 0.35, 0.1, 87.5, 1.38
    outward, inward = np.exp(eta * v / THERMAL_VOLTAGE), np.exp((eta - 1) * v / THERMAL_VOLTAGE)
    saturation = (km_na**3 + nae**3) * (km_ca + cae) * (1 + k_sat * inward)
    return (outward * nai**3 * cae - inward * nae**3 * cai) / saturation


def _m(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Pan et al. fitted to 0.31, where Luo and Rudy print 0.32.
    return 0.31 / (0.1 * exprel(-0.1 * (v + 47.13))), 0.08 * np.exp(-v / 11)


def _h(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    beta_below = 3.56 * np.exp(0.079 * v) + 3.1e5 * np.exp(0.35 * v)
    beta_above = 1 / (0.13 * (1 + np.exp(-(v + 10.66) / 11.1)))
    return np.where(v < -40, 0.135 * np.exp(-(80 + v) / 6.8), 0.0), np.where(v < -40, beta_below, beta_above)


def _j(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    growth = -1.2714e5 * np.exp(0.2444 * v) - 3.474e-5 * np.exp(-0.04391 * v)
    alpha_below = growth * (v + 37.78) / (1 + np.exp(0.311 * (v + 79.23)))
    beta_below = 0.1212 * np.exp(-0.01052 * v) / (1 + np.exp(-0.1378 * (v + 40.14)))
    beta_above = 0.3 * np.exp(-2.535e-7 * v) / (1 + np.exp(-0.1 * (v + 32)))
    return np.where(v < -40, alpha_below, 0.0), np.where(v < -40, beta_below, beta_above)


def _k1(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    drive = v - E_K
    closing = 0.49124 * np.exp(0.08032 * (drive + 5.476)) + np.exp(0.06175 * (drive - 594.31))
    return 1.02 / (1 + np.exp(0.2385 * (drive - 59.215))), closing / (1 + np.exp(-0.5143 * (drive + 4.753)))


def _x(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 7.19e-5 / (0.148 * exprel(-0.148 * (v + 30))), 1.31e-4 / (0.0687 * exprel(0.0687 * (v + 30)))
