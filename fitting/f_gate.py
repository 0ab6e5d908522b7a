"""Fit the three-state f gate. Its loss has several minima, which the starts' losses show."""

import numpy as np

from jaxbg.cardiac.fit_gates import f_gate_problem
from jaxbg.fit import least_squares

fit = least_squares(f_gate_problem(), starts=24, seed=0)
print(fit)
print("The starts ended at:", np.sort(fit.losses).round(3))
fit.plot().savefig("f_gate.png")
