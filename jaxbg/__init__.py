"""A differentiable bond graph simulator for cell electrophysiology."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxbg.solve import runtime

runtime.configure()

if TYPE_CHECKING:
    # These two share their names with packages.
    simulate: Any
    sweep: Any

__version__ = "0.1.0"

# The public names, by module. Each is imported when it is first used, which keeps start-up short.
_PUBLIC = {
    "errors": ("JaxbgError", "InputError", "ComputationError"),
    "solve.kvaerno": ("Kvaerno3", "Kvaerno4", "Kvaerno5"),
    "solve.rodas": ("Rodas4",),
    "network.base": ("Stimulus",),
    "network.parts": (
        *("Species", "Reaction", "Equilibrium", "Transporter", "Membrane"),
        *("Gate", "Pore", "Channel", "Constants"),
    ),
    "network.model": ("Model",),
    "network.rate_laws": ("marcelin_de_donder", "ghk"),
    "network.moieties": ("moieties",),
    "network.moieties_basis": ("conservation_laws",),
    "analysis.drift": ("drift",),
    "analysis.starts": ("compare_starts", "nearest_start"),
    "analysis.energy": ("energy",),
    "analysis.power": ("power",),
    "simulate.drift_warning": ("DriftWarning",),
    "simulate.api": ("simulate", "SolverFailure"),
    "simulate.protocol": ("Unpaced",),
    "simulate.pacing": ("Pacing",),
    "simulate.clamps": ("VoltageClamp", "CurrentClamp"),
    "simulate.changes": ("Change",),
    "simulate.curves": ("iv_curve", "cycling_rate", "IVCurve"),
    "report.diagram": ("write_diagram",),
    "simulate.solution": ("Solution",),
    "simulate.biomarkers": ("Beats",),
    "io.formats": ("load_model", "save_model"),
    "simulate.results": ("load_results",),
    "analysis.steady": ("steady_state", "NoSteadyState"),
    "analysis.steady_result": ("SteadyState",),
    "analysis.restitution": ("dynamic_restitution", "s1s2_restitution", "diastolic_threshold", "Restitution"),
    "analysis.sensitivity": ("sensitivity", "moiety_sensitivity", "trace_sensitivity"),
    "analysis.sensitivity_result": ("Sensitivity", "TraceSensitivity"),
    "io.recordings": ("read_recording", "read_channel_data"),
    "analysis.audit": ("audit",),
    "analysis.audit_result": ("Audit",),
    "io.foreign": ("load_foreign",),
    "sweep.api": ("sweep",),
    "sweep.members": ("Members",),
    "sweep.results": ("load_sweep",),
    "sweep.sobol": ("sobol_indices",),
    "report.sweep": ("plot_sweep",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
_PACKAGES = ("bondgraph", "cardiac", "fit")
__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"jaxbg.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxbg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxbg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the package jaxbg.simulate would otherwise hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
