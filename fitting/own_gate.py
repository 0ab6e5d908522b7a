"""A problem in full: fit the X gate to its steady state and the logarithm of its time constant."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbg.cardiac import luo_rudy
from jaxbg.fit import Parameter, Problem, Series, least_squares


def predict(values: dict[str, Any], voltages: Any) -> dict[str, Any]:
    u = voltages / luo_rudy.THERMAL_VOLTAGE
    alpha, beta = values["alpha0"] * jnp.exp(values["zf"] * u), values["beta0"] * jnp.exp(values["zr"] * u)
    return {"steady state": alpha / (alpha + beta), "time constant": 1000 / (alpha + beta)}


voltages = np.arange(-80.0, 61.0, 10.0)  # mV
observed = [
    Series("steady state", voltages, luo_rudy.steady_state("X", voltages), weight=100, x_label="V (mV)"),
    Series(
        "time constant",
        voltages,
        luo_rudy.time_constant("X", voltages),
        log=True,
        x_label="V (mV)",
        y_label="ms",
    ),
]
parameters = [
    Parameter("alpha0", 1e-4, 1e4, log=True, unit="1/s"),
    Parameter("zf", -10, 10),
    Parameter("beta0", 1e-4, 1e4, log=True, unit="1/s"),
    Parameter("zr", -10, 10),
]

fit = least_squares(Problem(predict, parameters, observed, data=voltages, name="X"))
print(fit)
fit.save("own_gate.json")
fit.plot().savefig("own_gate.png")
