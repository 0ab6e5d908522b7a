"""An enzyme cycle: Michaelis-Menten kinetics from three reversible steps, and the energy that drives them."""

import numpy as np

import jaxbg
from jaxbg import Model, Reaction, Species, Transporter

enzyme = Transporter(
    "enzyme",
    [Species("E", 0.01), Species("ES", 0.0), Species("EP", 0.0)],  # fmol
    [
        Reaction("bind", "E + S <-> ES", kf=1000.0, kr=200.0),
        Reaction("convert", "ES <-> EP", kf=50.0, kr=5.0),
        Reaction("release", "EP <-> E + P", kf=400.0, kr=200.0),
    ],
)
model = Model(Species("S", 1.0, chemostat=True), Species("P", 0.1, chemostat=True), enzyme, name="enzyme")

substrate = np.array([0.01, 0.1, 1.0, 10.0, 100.0])  # mM
rates = jaxbg.cycling_rate(model, "enzyme", S=substrate, P=0.0)
for concentration, rate in zip(substrate, rates, strict=True):
    print(f"S = {concentration:6g} mM: {rate:6.2f} turns/s")

# The steps' kf/kr multiply to 100, so the cycle stops at P/S = 100, whatever the enzyme.
stalled = jaxbg.cycling_rate(model, "enzyme", S=1.0, P=100.0)
print(f"At P/S = 100: {abs(stalled):.2f} turns/s")

settled = jaxbg.simulate(model, jaxbg.Unpaced(1.0))
budget = jaxbg.energy(model, jaxbg.Unpaced(1.0), start=settled)
made = settled.flux("release")[-1]  # fmol/s
print(f"Each second makes {made:.3f} fmol of P and dissipates {budget.total:.2f} pJ")
print(f"That is {budget.total / made:.2f} kJ/mol, which is RT ln(100 S/P)")
