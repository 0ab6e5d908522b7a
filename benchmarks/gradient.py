"""The cost of a gradient: in plain beats, and beside AMICI's forward and adjoint sensitivities."""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import jaxbg
from benchmarks.accuracy import TOLERANCES, best_time, best_times, timed
from benchmarks.peers import ATOL_OVER_RTOL, compile_with_amici, state_scales
from jaxbg.errors import ComputationError, import_extra
from jaxbg.io.sbml_export import equations_document
from jaxbg.reduce.reduced import reduced
from jaxbg.simulate.solvers import DEFAULT_SOLVER

_TIMES = np.linspace(0.01, 1, 100) - 0.005  # s
_ACCURACY = 1e-3  # of the gradient by the logarithms of the parameters, in its norm
_PLAIN_BEATS = 200


def run(options: argparse.Namespace) -> dict[str, Any]:
    cell = jaxbg.simulate(jaxbg.cardiac.cell("B"), jaxbg.Pacing(beats=10)).end
    # The first compile is the one to report.
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    costs = [_apd_gradient(cell, solver) for solver in (DEFAULT_SOLVER, "rodas4")]
    rows = _beside_amici(cell)
    fastest = {who: min(row["ms"] for row in rows if row["method"].startswith(who)) for who in ("jaxbg", "AMICI")}
    ratios = {
        "gradient_in_beats": costs[0]["in_beats"],
        "gradient_in_rodas4_beats": costs[1]["in_beats"],
        "vs_amici": fastest["AMICI"] / fastest["jaxbg"],
    }
    return {"parameters": len(cell.values), "apd90": costs, "trace": rows, "ratios": ratios}


def _apd_gradient(cell: jaxbg.Model, solver: str) -> dict[str, Any]:
    def apd(model: jaxbg.Model, beats: int = 1) -> Any:
        return jaxbg.simulate(model, jaxbg.Pacing(beats=beats), traces=None, solver=solver).beats.apd90[-1]

    gradient = jax.jit(jax.value_and_grad(apd))
    compile_seconds, _ = timed(lambda: jax.block_until_ready(gradient(cell)))
    work = {"gradient": lambda: jax.block_until_ready(gradient(cell)), "plain": lambda: apd(cell, _PLAIN_BEATS)}
    seconds = best_times(work, rounds=30)
    ms, plain = 1e3 * seconds["gradient"], 1e3 * seconds["plain"] / _PLAIN_BEATS
    return {
        "solver": solver,
        "compile_s": compile_seconds,
        "gradient_ms": ms,
        "beat_ms": plain,
        "in_beats": ms / plain,
    }


def _beside_amici(cell: jaxbg.Model) -> list[dict[str, Any]]:
    """The gradient of half the sum of the squared voltages at 100 times in a beat, which is AMICI's likelihood."""

    @jax.jit
    @jax.grad
    def ours(model: jaxbg.Model, rtol: float) -> Any:
        return 0.5 * (jaxbg.simulate(model, jaxbg.Pacing(), times=_TIMES, solver="rodas4", rtol=rtol)["V"] ** 2).sum()

    # AMICI gets the lumped equations and their constants, so the comparison leaves the initial state out.
    weights = cell.values * [quantity.kind != "initial" for quantity in cell.quantities]
    reference = ours(cell, 1e-8).values * weights

    def entry(name: str, gradient: Callable[[float], Any]) -> list[dict[str, Any]]:
        for rtol in TOLERANCES:
            error = np.linalg.norm(gradient(float(rtol)) * weights - reference) / np.linalg.norm(reference)
            if error <= _ACCURACY:
                ms = 1e3 * best_time(functools.partial(gradient, float(rtol)), 10)
                return [{"method": name, "rtol": rtol, "ms": ms, "error": error}]
        print(f"{name} did not reach the accuracy at any tolerance.", file=sys.stderr)
        return []

    rows = entry("jaxbg, reverse", lambda rtol: np.asarray(ours(cell, rtol).values))
    amici = _Amici(cell)
    for method in ("forward", "adjoint"):
        for ratio in ATOL_OVER_RTOL["lumped"]:
            rows += entry(f"AMICI, {method}, atol {ratio:g} rtol", functools.partial(amici.gradient, method, ratio))
    if len({row["method"].split(",")[0] for row in rows}) < 2:
        raise ComputationError("jaxbg and AMICI did not both reach the reference gradient.")
    return rows


class _Amici:
    def __init__(self, cell: jaxbg.Model) -> None:
        self.sundials = import_extra("amici.sim.sundials", "benchmarks")
        scales, equations = state_scales(cell), reduced(cell.structure)
        document = equations_document(cell, jaxbg.Pacing(), np.array(list(scales.values())))
        self.model = compile_with_amici(document, {"V": f"{scales['V']} * V"}, sensitivities=True)
        self.model.set_timepoints(_TIMES)
        # The constants follow the states and the stimulus in the document.
        names = [parameter.getId() for parameter in document.model.getListOfParameters() if parameter.getConstant()]
        known = list(self.model.get_free_parameter_ids())
        self.model.set_parameter_list([known.index(name) for name in names[-len(equations.system.constants) :]])
        self.by_values = np.asarray(jax.jacfwd(lambda values: equations.start(values).constants)(cell.values))
        self.data = self.sundials.ExpData(self.model.get())
        self.data.set_measurements(np.zeros(len(_TIMES)))
        self.data.set_noise_scales(1.0)

    def gradient(self, method: str, ratio: float, rtol: float) -> np.ndarray:
        solver = self.model.create_solver()
        solver.set_max_steps(10**5)
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(ratio * rtol)
        solver.set_relative_tolerance_quadratures(rtol)
        solver.set_absolute_tolerance_quadratures(ratio * rtol)
        solver.set_sensitivity_order(self.sundials.SensitivityOrder.first)
        solver.set_sensitivity_method(getattr(self.sundials.SensitivityMethod, method))
        solver.set_return_data_reporting_mode(self.sundials.RDataReporting.likelihood)
        solver.set_max_time(20.0)
        result = self.sundials.run_simulation(self.model, solver, self.data)
        return -result.sllh @ self.by_values if result.status == 0 else np.full(self.by_values.shape[1], np.nan)
