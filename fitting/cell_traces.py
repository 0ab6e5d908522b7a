"""Recover five channel scales from one noisy beat's voltage and calcium, starting up to twofold off."""

import numpy as np

import jaxbg
from jaxbg.fit import Trace, fit_cell

cell = jaxbg.cardiac.cell()
generator = np.random.default_rng(0)

# Put your own traces here: in s from 0.3 s before the stimulus, and in mV and mM.
time = np.arange(0.25, 1.0, 0.0005)
run = jaxbg.simulate(cell, jaxbg.Pacing(period=1.0), times=time)
traces = [
    Trace("V", time, run["V"] + generator.normal(0, 0.5, time.size)),
    Trace("Cai", time, run["Cai"] + generator.normal(0, 8e-6, time.size)),
]

wrong = cell.scale(Na=0.6, K1=1.9, K=0.5, Kp=1.5, LCC=2.0)
fit = fit_cell(wrong, traces, ["scale:Na", "scale:K1", "scale:K", "scale:Kp", "scale:LCC"])
print(fit)
fitted = fit.apply(wrong)
fit.plot().savefig("cell_traces.png")
