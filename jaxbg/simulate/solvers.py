"""Choosing a solver and its settings."""

from typing import Any

import diffrax

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import Quantity, checked
from jaxbg.solve.kvaerno import Kvaerno3, Kvaerno4, Kvaerno5
from jaxbg.solve.program import AnyArray, is_traced
from jaxbg.solve.rodas import Rodas4
from jaxbg.solve.stiff import StiffSolver

SOLVERS = {"kvaerno3": Kvaerno3(), "kvaerno4": Kvaerno4(), "kvaerno5": Kvaerno5(), "rodas4": Rodas4()}
DEFAULT_SOLVER = "kvaerno4"
_STOCK_RTOL = 1e-6
_TIGHTEST, _LOOSEST = 1e-12, 0.1


def chosen_solver(solver: Any, rtol: Any) -> tuple[diffrax.AbstractSolver, AnyArray]:
    """The solver, and the tolerance to use with it."""
    if isinstance(solver, str):
        if solver.lower() not in SOLVERS:
            raise unknown_name("solver", solver, SOLVERS)
        solver = SOLVERS[solver.lower()]
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{solver!r} is not an adaptive diffrax solver. Pass an instance such as diffrax.Kvaerno5(), or one of "
            f"{', '.join(SOLVERS)}."
        )
    if rtol is None:
        rtol = solver.default_rtol if isinstance(solver, StiffSolver) else _STOCK_RTOL
    if not is_traced(rtol) and not _TIGHTEST <= checked(Quantity("rtol", "", "parameter"), rtol) <= _LOOSEST:
        raise InputError(f"rtol is {rtol}, but must lie between {_TIGHTEST} and {_LOOSEST}.")
    return solver, rtol


def step_limit(max_steps: int | None, rtol: AnyArray, segments: int) -> int:
    """The most steps in one window. Room for them is compiled in, so the default takes few values."""
    if max_steps is None:
        by_tolerance = 4096 if is_traced(rtol) or rtol >= 1e-8 else 32768
        return max(by_tolerance, 1 << (4 * segments - 1).bit_length())
    if not isinstance(max_steps, int) or not 1 <= max_steps <= 2**24:
        raise InputError(f"max_steps is {max_steps}, but must be a whole number from 1 to {2**24:,}.")
    return max_steps
