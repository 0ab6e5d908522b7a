"""Fit the Na/Ca exchanger twice: the parameters differ, while the loss and the resting rate do not.

Run as `python exchanger.py [FOLDER]`. Without a folder of recordings, the target is Luo and Rudy's equation.
"""

import sys

from jaxbg.cardiac.fit_exchanger import Bath, cycling_rate, exchanger_problem, normalised
from jaxbg.fit import least_squares

problem = exchanger_problem(sys.argv[1] if len(sys.argv) > 1 else None)
fits = [least_squares(problem, seed=seed) for seed in (0, 1)]

resting = Bath(nai=10.0, nae=140.0, cai=0.12e-3, cae=1.8)  # mM
rates = [float(cycling_rate(normalised(fit.parameters), -85.0, resting)) for fit in fits]
for fit, rate in zip(fits, rates, strict=True):
    print(f"{fit}\nAt rest it cycles {rate:.4g} times a second.\n")
fits[0].plot().savefig("exchanger.png")
