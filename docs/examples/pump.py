"""The Na/K pump alone. It stops at the voltage where ATP gives just the energy that a turn needs."""

import numpy as np
from scipy.optimize import brentq

import jaxbg
from jaxbg import Membrane, Model, Species
from jaxbg.cardiac.pump import sodium_potassium_pump

held = {"Nai": 10.0, "Nae": 140.0, "Ki": 145.0, "Ke": 5.4, "MgATP": 2.0, "MgADP": 0.5, "Pi": 10.0, "H": 1e-4}
species = [Species(name, concentration, chemostat=True) for name, concentration in held.items()]
pump = Model(Membrane(153400.0, voltage=0.0), species, sodium_potassium_pump(), name="pump")

# A turn splits one MgATP, and takes 3 Na out and 2 K in. All is in J/mol, with concentrations in M.
RT = pump.constants.thermal_energy
hydrolysis = 11900.0 + RT * np.log(1e-6 * held["MgADP"] * held["Pi"] * held["H"] / held["MgATP"])
ions = RT * (3 * np.log(held["Nae"] / held["Nai"]) + 2 * np.log(held["Ki"] / held["Ke"]))
thermodynamic = 1e3 * (hydrolysis + ions) / pump.constants.faraday
print(f"Thermodynamics puts the reversal at {thermodynamic:.2f} mV")

reversal = brentq(lambda voltage: jaxbg.cycling_rate(pump, "NaK", V=voltage), -300, 0)
print(f"The cycling rate changes sign at    {reversal:.2f} mV")

charged = jaxbg.simulate(pump, jaxbg.Unpaced(1000.0)).final["V"]
print(f"Left alone, the pump charges to     {charged:.2f} mV")
