"""A patch of Hodgkin and Huxley's squid axon as a bond graph, and the energy of each spike."""

import numpy as np

import jaxbg
from jaxbg import Channel, Constants, Gate, Membrane, Model, Pore, Species, Stimulus

constants = Constants(temperature=279.45)  # 6.3 C
REST, AREA = -65.0, 1000.0  # mV, um2

# A bond graph's rates are exponential in the voltage. These meet Hodgkin and Huxley's at two voltages.
v = np.array([REST, 10.0])
RATES = {  # opening and closing, in 1/ms
    "m": (0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)), 4 * np.exp(-(v + 65) / 18)),
    "h": (0.07 * np.exp(-(v + 65) / 20), 1 / (1 + np.exp(-(v + 35) / 10))),
    "n": (0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)), 0.125 * np.exp(-(v + 65) / 80)),
}


def gate(name: str, copies: int) -> Gate:
    opening, closing = RATES[name]
    (zf, alpha), (zr, beta) = (np.polyfit(v / constants.thermal_voltage, np.log(1e3 * r), 1) for r in RATES[name])
    at_rest = opening[0] / (opening[0] + closing[0])
    return Gate.two_state(name, np.exp(alpha), zf, np.exp(beta), zr, start=at_rest, copies=copies)


def ion(name: str, inside: float, reversal: float, valence: int = 1) -> list[Species]:
    outside = inside * np.exp(valence * reversal / constants.thermal_voltage)
    return [Species(f"{name}i", inside, chemostat=True), Species(f"{name}e", outside, chemostat=True)]


# 1 uF/cm2 is 10 fF/um2, and 1 mS/cm2 is 0.01 nS/um2.
axon = Model(
    Membrane(10 * AREA, REST, stimulus=Stimulus(amplitude=40.0, duration=5e-4, start=0.005, period=0.05)),
    [ion("Na", 50.0, 50.0), ion("K", 400.0, -77.0), ion("Cl", 50.0, -54.4, valence=-1)],
    Channel("Na", [gate("m", 3), gate("h", 1)], [Pore("Na", conductance=1.2 * AREA)], count=60 * AREA),
    Channel("K", [gate("n", 4)], [Pore("K", conductance=0.36 * AREA)], count=18 * AREA),
    Channel("leak", [], [Pore("Cl", conductance=0.003 * AREA)]),
    name="axon",
    constants=constants,
)

pacing = jaxbg.Pacing(beats=3)
run = jaxbg.simulate(axon, pacing)
print(f"The spike peaks at {run.beats.v_peak[-1]:.1f} mV, and lasts {run.beats.apd90[-1]:.2f} ms")

spike = jaxbg.energy(axon, pacing, over="beat")
idle = jaxbg.energy(axon, jaxbg.Unpaced(0.05))
cost = spike.total - idle.total  # pJ
print(f"A spike costs {cost:.2f} pJ more than rest, or {1e5 * cost / AREA:.0f} nJ/cm2")
for name, dissipated in spike.by_component.items():
    print(f"  {name}: {dissipated - idle.by_component[name]:.3f} pJ")
