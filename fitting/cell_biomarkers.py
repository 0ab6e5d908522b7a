"""Recover two channel scales and a concentration from steady-state biomarkers at three pacing rates."""

import numpy as np

import jaxbg
from jaxbg.fit import Biomarker, fit_cell

cell = jaxbg.cardiac.cell()
periods = [0.8, 1.0, 1.5]  # s

# Put your own measurements here.
true_cell = cell.scale(K=1.3, LCC=0.85).set(Ke=5.8)
beats = [jaxbg.steady_state(true_cell, jaxbg.Pacing(period), solver="rodas4").beat for period in periods]
biomarkers = [
    Biomarker(name, periods, np.array([beat[name] for beat in beats]), steady=True, noise=noise)
    for name, noise in {"apd90_ms": 2.0, "v_dia_mV": 0.5, "ca_peak_uM": 0.01}.items()
]

fit = fit_cell(cell, biomarkers, ["scale:K", "scale:LCC", "Ke"], starts=2)
print(fit)
fit.plot().savefig("cell_biomarkers.png")
