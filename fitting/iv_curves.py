"""Fit a GHK permeability to each of Luo and Rudy's ohmic potassium currents, where that channel is active."""

from jaxbg.cardiac.fit_pores import matched_permeability, pore_problem
from jaxbg.fit import least_squares

fits = {pore: least_squares(pore_problem(pore), starts=4) for pore in ("K1", "K", "Kp")}
for pore, fit in fits.items():
    print(fit)
    fit.plot().savefig(f"iv_{pore}.png")

for pore in ("Na", "CaL", "KL"):
    print(f"P_{pore} = {matched_permeability(pore):.6g} pL/s, by formula")
