"""Every fit in the appendix of Pan et al., and the cell that they give."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from jaxbg.cardiac.constants import GATES, GateKinetics
from jaxbg.cardiac.fit_exchanger import exchanger_problem, fitted_exchanger, normalised
from jaxbg.cardiac.fit_gates import GATE_NAMES, MATCHED_GATES, f_gate_problem, gate_problem, matched_gate
from jaxbg.cardiac.fit_pores import FITTED_RANGE, PORES, matched_permeability, pore_problem
from jaxbg.cardiac.whole_cell import cell
from jaxbg.files import PathLike
from jaxbg.fit import Fit, Problem, Series, least_squares
from jaxbg.network.model import Model

# The paper's losses at the parameters that its authors simulated.
PUBLISHED_LOSSES = {
    "m": 784.6130,
    "h": 2408.358,
    "j": 6080.103,
    "K1": 217.7138,
    "X": 790.8226,
    "f": 11.47504,
    "NCX": 0.8730462,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """Parameters that the paper derives by algebra, with the error that they leave."""

    name: str
    parameters: Mapping[str, float]
    units: Mapping[str, str]
    loss: float
    observed: tuple[Series, ...]
    predicted: Mapping[str, np.ndarray]

    def summary(self) -> dict[str, Any]:
        return {"loss": self.loss, "parameters": dict(self.parameters), "units": dict(self.units)}


Fits = Mapping[str, Fit | Formula]


def paper_problems(ncx_data: PathLike | None = None) -> dict[str, Problem]:
    """Each of the paper's losses, by name."""
    problems = [*map(pore_problem, PORES), *map(gate_problem, GATE_NAMES), f_gate_problem()]
    return {problem.name: problem for problem in (*problems, exchanger_problem(ncx_data))}


def solve_paper_problem(problem: Problem, seed: int = 0) -> Fit | Formula:
    """One of `paper_problems`: by formula where the paper has one, and otherwise from random starts."""
    name, pore = problem.name, problem.name.removeprefix("P_")
    if name in MATCHED_GATES:
        return _formula(problem, matched_gate(name))
    if name.startswith("P_") and pore not in FITTED_RANGE:
        return _formula(problem, {"P": matched_permeability(pore)})
    # A pore's loss has one minimum. About 40% of f's starts find its best, and 45% or more of the others'.
    # A step of f is costly enough that idle lanes would outweigh the calls that a wide batch saves.
    starts, batch = (4, 4) if name.startswith("P_") else (16, 4) if name == "f" else (12, 12)
    fit = least_squares(problem, seed=seed, starts=starts, batch=batch)
    return dataclasses.replace(fit, parameters=normalised(fit.parameters)) if name.startswith("NCX") else fit


def fit_luo_rudy(
    ncx_data: PathLike | None = None, *, seed: int = 0, progress: Callable[[int, int], None] | None = None
) -> dict[str, Fit | Formula]:
    """Redo the paper's fits. The exchanger's is NCX on the recordings in `ncx_data`, or else NCX_luo_rudy."""
    problems, fits = paper_problems(ncx_data), {}
    for name, problem in problems.items():
        fits[name] = solve_paper_problem(problem, seed)
        if progress:
            progress(len(fits), len(problems))
    return fits


def exchanger_fit(fits: Fits) -> Fit:
    return cast(Fit, fits["NCX" if "NCX" in fits else "NCX_luo_rudy"])


def fitted_gate(fits: Fits, gate: str) -> GateKinetics:
    """A two-state gate, or the f gate's reaction f1 or f2."""
    fit, prefix = (fits["f"], f"{gate}.") if gate in ("f1", "f2") else (fits[gate], "")
    return GateKinetics(*(fit.parameters[prefix + name] for name in ("alpha0", "zf", "beta0", "zr")))


def refitted_cell(fits: Fits, variant: str = "B") -> Model:
    """The cell with the fitted kinetics, as bond graph parameters. The pump and buffers are as published."""
    return cell(
        variant,
        gates={gate: fitted_gate(fits, gate) for gate in GATES},
        permeabilities={pore: fits[f"P_{pore}"].parameters["P"] for pore in PORES},
        exchanger=fitted_exchanger(exchanger_fit(fits).parameters),
    )


def _formula(problem: Problem, values: dict[str, float]) -> Formula:
    units = {parameter.name: parameter.unit for parameter in problem.parameters}
    return Formula(
        problem.name, values, units, problem.loss(values), tuple(problem.observed), problem.predicted(values)
    )
