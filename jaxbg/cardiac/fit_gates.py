"""The paper's gates: rates that are exponential in voltage, matched to Luo and Rudy's. Rates are in 1/s."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbg.cardiac import luo_rudy
from jaxbg.cardiac.luo_rudy import THERMAL_VOLTAGE
from jaxbg.errors import unknown_name
from jaxbg.fit import Parameter, Problem, Series

VOLTAGES = np.arange(-120.0, 61.0)  # mV
# The weights of alpha, beta, the steady state and tau. The last three gates are matched by formula.
_WEIGHTS = {
    "m": (1, 1, 1, 1),
    "h": (1, 1, 1, 1),
    "j": (1, 1, 1, 1),
    "K1": (0, 0, 1000, 1),
    "X": (1, 1, 100, 1),
    "Xi": (0, 0, 1, 0),
    "Kp": (0, 0, 1, 0),
    "d": (0, 0, 1, 0),
}
GATE_NAMES = tuple(_WEIGHTS)
MATCHED_GATES = tuple(luo_rudy.BOLTZMANN)

# The f gate's clamps: voltage in mV, the state at the start, the weight, and whether logarithms are compared.
_F_CLAMPS = (
    (-80, "C", 1, False),
    (-40, "O1", 1, False),
    (-40, "C", 1, False),
    (0, "O1", 1, True),
    (0, "O2", 3, True),
    (40, "O2", 3, False),
)


def gate_problem(gate: str) -> Problem:
    """The paper's loss for a two-state gate. For Xi, Kp and d it is the error of the steady state."""
    if gate not in GATE_NAMES:
        raise unknown_name("gate", gate, GATE_NAMES)
    unit, milliseconds = ("s", 1000.0) if gate == "X" else ("ms", 1.0)
    emphasis = np.where(VOLTAGES >= 0, 25.0, 1.0) if gate == "X" else 1.0
    steady, tau = luo_rudy.steady_state(gate, VOLTAGES), luo_rudy.time_constant(gate, VOLTAGES) / milliseconds
    with np.errstate(divide="ignore", invalid="ignore"):  # An instantaneous gate has no rates.
        targets = (
            ("alpha", steady / tau, f"alpha (1/{unit})"),
            ("beta", (1 - steady) / tau, f"beta (1/{unit})"),
            ("steady state", steady, "open fraction"),
            ("time constant", tau, f"tau ({unit})"),
        )
    observed = [
        Series(name, VOLTAGES, y, weight=weight * emphasis, x_label="V (mV)", y_label=label)
        for (name, y, label), weight in zip(targets, _WEIGHTS[gate], strict=True)
    ]
    parameters = _rate_parameters("", 1e-6, 1e9)
    return Problem(_gate_curves, parameters, observed, data=(VOLTAGES, milliseconds / 1000), name=gate)


def matched_gate(gate: str) -> dict[str, float]:
    """The paper's formulas for Xi, Kp and d, whose steady states two exponentials give exactly."""
    midpoint, slope = luo_rudy.BOLTZMANN[gate]
    charge, offset = THERMAL_VOLTAGE / slope, np.exp(-midpoint / slope)  # beta / alpha = offset exp(charge u)
    if gate == "d":
        rate = 1000 * 0.5 / luo_rudy.D_PEAK_TIME_CONSTANT
        numbers = (rate / np.sqrt(offset), -charge / 2, rate * np.sqrt(offset), charge / 2)
    else:
        # The slowest gate whose time constant stays within 1 ms on the grid.
        rate = 1000 * luo_rudy.steady_state(gate, VOLTAGES).max()
        numbers = (rate, 0.0, rate * offset, charge)
    return dict(zip(("alpha0", "zf", "beta0", "zr"), map(float, numbers), strict=True))


def f_gate_problem() -> Problem:
    """The f gate, O1 <-> C <-> O2, against Luo and Rudy's U-shaped steady state and six clamps."""
    voltages, times = np.arange(-90.0, 51.0), np.arange(101.0)
    steady = luo_rudy.steady_state("f", voltages)
    observed = [Series("steady state", voltages, steady, weight=5, log=True, x_label="V (mV)", y_label="f")]
    for v, state, weight, log in _F_CLAMPS:
        final, tau = luo_rudy.steady_state("f", np.array(v)), luo_rudy.time_constant("f", np.array(v))
        course = final + ((state != "C") - final) * np.exp(-times / tau)
        name = f"{v} mV from {state}"
        observed.append(Series(name, times, course, weight=weight, log=log, x_label="t (ms)", y_label="f"))
    parameters = [*_rate_parameters("f1.", 1e-3, 1e3), *_rate_parameters("f2.", 1e-3, 1e3)]
    return Problem(_f_curves, parameters, observed, data=(voltages, times / 1000), name="f")


def gate_rates(values: Mapping[str, Any], v: Any, prefix: str = "") -> tuple[Any, Any]:
    """The opening and closing rates in 1/s, at `v` mV."""
    alpha0, zf, beta0, zr = (values[prefix + name] for name in ("alpha0", "zf", "beta0", "zr"))
    return alpha0 * jnp.exp(zf * v / THERMAL_VOLTAGE), beta0 * jnp.exp(zr * v / THERMAL_VOLTAGE)


def _rate_parameters(prefix: str, slowest: float, fastest: float) -> list[Parameter]:
    return [
        Parameter(f"{prefix}alpha0", slowest, fastest, log=True, unit="1/s"),
        Parameter(f"{prefix}zf", -10, 10),
        Parameter(f"{prefix}beta0", slowest, fastest, log=True, unit="1/s"),
        Parameter(f"{prefix}zr", -10, 10),
    ]


def _gate_curves(values: Mapping[str, Any], data: tuple[Any, Any]) -> tuple[Any, ...]:
    voltages, seconds = data
    alpha, beta = (rate * seconds for rate in gate_rates(values, voltages))
    tau = 1 / (alpha + beta)
    return alpha, beta, alpha * tau, tau


def _f_curves(values: Mapping[str, Any], data: tuple[Any, Any]) -> Any:
    voltages, times = data
    (a1, b1), (a2, b2) = gate_rates(values, voltages, "f1."), gate_rates(values, voltages, "f2.")
    odds = a1 / b1 + a2 / b2
    return jnp.append(odds / (1 + odds), _f_clamps(values, times))


def _f_clamps(values: Mapping[str, Any], times: Any) -> Any:
    """O1 + O2 in each clamp. At a fixed voltage the scheme is linear, so this is two exponentials."""
    v = np.array([[clamp[0]] for clamp in _F_CLAMPS], dtype=float)
    in_o1, in_o2 = (np.array([[clamp[1] == state] for clamp in _F_CLAMPS], dtype=float) for state in ("O1", "O2"))
    (a1, b1), (a2, b2) = gate_rates(values, v, "f1."), gate_rates(values, v, "f2.")
    determinant = a1 * b2 + a2 * b1 + b1 * b2
    gap = jnp.sqrt((a1 + b1 - a2 - b2) ** 2 + 4 * a1 * a2)
    fast = (a1 + b1 + a2 + b2 + gap) / 2
    slow = determinant / fast  # The other root of the quadratic would lose its digits.
    final = (a1 * b2 + a2 * b1) / determinant
    excess = in_o1 + in_o2 - final
    slope = (a1 + a2) * (1 - in_o1 - in_o2) - b1 * in_o1 - b2 * in_o2
    fast_part = -(slope + slow * excess) / gap
    return final + fast_part * jnp.exp(-fast * times) + (excess - fast_part) * jnp.exp(-slow * times)
