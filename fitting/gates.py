"""Fit the two-state gates to Luo and Rudy's, with the paper's weights. own_gate.py has another loss."""

from jaxbg.cardiac.fit_gates import gate_problem, matched_gate
from jaxbg.fit import least_squares

fits = {gate: least_squares(gate_problem(gate), seed=0) for gate in ("m", "h", "j", "K1", "X")}
for fit in fits.values():
    print(fit)
fits["m"].plot().savefig("gate_m.png")

for gate in ("Xi", "Kp", "d"):
    print(f"{gate}, by formula: {matched_gate(gate)}")
