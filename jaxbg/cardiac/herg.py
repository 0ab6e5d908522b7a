"""The hERG channel of Beattie et al. (2018): I = p9 a r (V - E_K), as a bond graph."""

from collections.abc import Mapping

import numpy as np

from jaxbg.errors import InputError
from jaxbg.fit import Recording, channel_current
from jaxbg.fit.channel_parameters import with_gates_at_rest
from jaxbg.fit.gating import Kinetics
from jaxbg.network.model import Model
from jaxbg.network.parts import Channel, Constants, Gate, Membrane, Pore, Species

ZERO_CELSIUS = 273.15  # K
UNITS = {f"p{number}": "1/ms" if number % 2 else "1/mV" for number in range(1, 9)} | {"p9": "uS"}
# Clerx et al. (2019) fitted these to cell 5 of Beattie et al.
CELL_5 = {
    "p1": 2.260874e-4,
    "p2": 6.992032e-2,
    "p3": 3.449504e-5,
    "p4": 5.461205e-2,
    "p5": 8.732945e-2,
    "p6": 8.931296e-3,
    "p7": 5.149287e-3,
    "p8": 3.156126e-2,
    "p9": 0.1524272,
}
# The protocol: when each step begins (ms) and its voltage (mV). Sine waves (mV, rad/ms) ride on one of them.
STEPS = (
    *((0.0, -80), (250.1, -120), (300.1, -80), (500.1, 40), (1500.1, -120)),
    *((2000.1, -80), (3000.1, -30), (6500.1, -120), (7000.1, -80)),
)
WAVES, WAVE_STEP, WAVE_ORIGIN = ((54, 0.007), (26, 0.037), (10, 0.19)), 6, 2500.1
_CAPACITANCE = 20_000.0  # fF, a round figure for a CHO cell; it plays a part only for currents in A/F


def herg(temperature_c: float = 21.4, parameters: Mapping[str, float] = CELL_5) -> Model:
    """The channel between 130 mM of K inside and 4 mM outside, at rest at -80 mV.

    Gate a opens at p1 exp(p2 V) and closes at p3 exp(-p4 V). Gate r closes at p5 exp(p6 V) and opens at
    p7 exp(-p8 V).
    """
    constants = Constants(temperature=kelvin(temperature_c))
    p1, p2, p3, p4, p5, p6, p7, p8, p9 = ({**CELL_5, **parameters}[name] for name in UNITS)
    thermal = constants.thermal_voltage
    gates = [
        Gate.two_state("a", 1e3 * p1, p2 * thermal, 1e3 * p3, -p4 * thermal, start=0.0),
        Gate.two_state("r", 1e3 * p7, -p8 * thermal, 1e3 * p5, p6 * thermal, start=1.0),
    ]
    model = Model(
        Membrane(_CAPACITANCE, -80.0),
        Species("Ki", 130.0, chemostat=True),
        Species("Ke", 4.0, chemostat=True),
        Channel("hERG", gates, [Pore("K", conductance=1e3 * p9)]),
        name="herg",
        constants=constants,
    )
    return with_gates_at_rest(model, "hERG")


def beattie_parameters(model: Model) -> dict[str, float]:
    """p1 to p9 of a model that `herg` built, in ms, mV and uS."""
    kinetics, thermal = Kinetics(model, "hERG"), model.constants.thermal_voltage
    (a,), (r,) = kinetics.transitions["hERG.a"], kinetics.transitions["hERG.r"]
    (conductance,) = np.diff(kinetics.open_current(np.array([0.0, 1.0])))
    values = (
        *(a.kf / 1e3, a.zf / thermal, a.kr / 1e3, -a.zr / thermal),
        *(r.kr / 1e3, r.zr / thermal, r.kf / 1e3, -r.zf / thermal),
        conductance,
    )
    return dict(zip(UNITS, map(float, values), strict=True))


def kelvin(celsius: float) -> float:
    if not -10 <= celsius <= 100:
        raise InputError(f"The temperature is {celsius}, but must be from -10 to 100 degrees Celsius.")
    return round(celsius + ZERO_CELSIUS, 9)


def sine_wave_protocol(interval: float = 1e-4) -> tuple[np.ndarray, np.ndarray]:
    """The 8 s protocol of Beattie et al., as times in s and voltages in mV."""
    time = np.arange(round(8 / interval)) * interval
    begins, levels = np.array(STEPS).T
    step = np.searchsorted(begins, 1e3 * time + 1e-6) - 1
    wave = sum(size * np.sin(rate * (1e3 * time - WAVE_ORIGIN)) for size, rate in WAVES)
    return time, levels[step] + np.where(step == WAVE_STEP, wave, 0.0)


def synthetic_recording(model: Model, noise: float = 0.025, interval: float = 1e-4, seed: int = 0) -> Recording:
    """The model's current under the sine wave protocol, with normal noise of `noise` nA."""
    time, voltage = sine_wave_protocol(interval)
    current = channel_current(model, time, voltage)
    noisy = current + np.random.default_rng(seed).normal(0, noise, len(time))
    return Recording(time, voltage, noisy, name="synthetic")
