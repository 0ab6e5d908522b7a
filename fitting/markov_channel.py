"""Fit a Markov scheme with a loop, and a GHK pore, to a family of voltage steps."""

import numpy as np

from jaxbg import Channel, Gate, Membrane, Model, Pore, Reaction, Species
from jaxbg.fit import Recording, channel_current, fit_channel

# The third reaction closes the loop, so detailed balance leaves it one rate and one charge to fit.
scheme = Gate(
    "g",
    {"C": 1.0, "O": 0.0, "I": 0.0},
    [
        Reaction("activate", "C <-> O", 200.0, 20.0, 1.0, -1.0),
        Reaction("inactivate", "O <-> I", 40.0, 8.0, 0.5, -0.3),
        Reaction("recover", "I <-> C", 0.2, 10.0, -1.8, 1.0),
    ],
    open="O",
)
model = Model(
    Membrane(20_000.0, -90.0),
    Species("Ki", 140.0, chemostat=True),
    Species("Ke", 5.0, chemostat=True),
    Channel("Kv", [scheme], [Pore("K", permeability=0.2)]),
)

# Put your own sweeps here: from -90 mV to each level, and then to -50 mV.
levels, times = np.arange(-60.0, 41.0, 25.0), np.arange(400) * 1e-3
voltage = np.concatenate([np.select([times < 0.0095, times < 0.2495], [-90.0, level], -50.0) for level in levels])
time, sweep = np.tile(times, len(levels)), np.repeat(levels, len(times))
clean = channel_current(model, time, voltage, sweep=sweep)
recording = Recording(time, voltage, clean + np.random.default_rng(0).normal(0, 0.005, len(time)), sweep=sweep)

result = fit_channel(model, recording, blank=0.0, starts=4)
print(result)
for name, rates in result.rates.items():
    print(name, ", ".join(f"{key} = {value:.4g}" for key, value in rates.items()))
result.plot().savefig("markov_channel.png")
