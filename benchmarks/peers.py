"""Myokit, libRoadRunner and AMICI, pacing the cardiac cell at 1 Hz from jaxbg's SBML.

Each gets the "full" network, or the "lumped" equations that jaxbg itself integrates, with the moieties removed and
the states scaled to order one. Peers log the last beat alone, while jaxbg measures every beat.
"""

import contextlib
import hashlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import platformdirs

import jaxbg
from benchmarks.accuracy import MARGINS, Biomarkers
from jaxbg.errors import import_extra
from jaxbg.io.sbml_document import Document
from jaxbg.io.sbml_export import equations_document, network_document
from jaxbg.reduce.reduced import reduced
from jaxbg.solve.expression import symbol

FORMS = ("full", "lumped")
# The absolute tolerances to try, over the relative one. The full form's states span ten decades.
ATOL_OVER_RTOL = {"full": (1e-2, 1e-5), "lumped": (1.0, 1e-2)}
_PULSE = 0.3  # s
_TIMES = np.concatenate([_PULSE + np.arange(0, 4e-3, 2e-5), np.linspace(_PULSE + 4e-3, 1, 700)])
_OBSERVED = ("V", "Ki", "Nai")


def state_scales(model: jaxbg.Model) -> dict[str, float]:
    """The size of each state: a gate's is 1, and another's the larger of its start and its error floor."""
    equations = reduced(model.structure)
    y, _, floors = equations.start(model.values)
    sizes = np.maximum(np.abs(y), np.minimum(floors[: len(y)], 1))
    return dict(zip(equations.states, sizes.tolist(), strict=True))


class Peer:
    name: ClassVar[str]

    def __init__(self, model: jaxbg.Model, form: str) -> None:
        self.form = form
        self.scale = state_scales(model) if form == "lumped" else {}
        self.build(self.document(model))

    def __str__(self) -> str:
        return f"{self.name}, {self.form}"

    def document(self, model: jaxbg.Model) -> Document:
        pacing = jaxbg.Pacing()
        if self.form == "full":
            return network_document(model, pacing)
        return equations_document(model, pacing, np.array(list(self.scale.values())))

    def load(self, model: jaxbg.Model) -> None:
        """Take the numbers of another cell of the same structure. For the lumped form."""
        document = self.document(model)
        self.assign({p.getId(): p.getValue() for p in document.model.getListOfParameters() if p.isSetValue()})

    def pace(self, beats: int, rtol: float, atol: float) -> Biomarkers:
        """The last beat's biomarkers, which are NaN if the peer fails."""
        logged = self.trace(beats - 1 + _TIMES, rtol, atol)
        if logged is None:
            return dict.fromkeys(MARGINS, np.nan)
        voltage, potassium, sodium = (
            row * self.scale.get(name, 1) for name, row in zip(_OBSERVED, logged, strict=True)
        )
        top = voltage.argmax()
        level = 0.9 * voltage[-1] + 0.1 * voltage[top]
        below = top + np.argmax(voltage[top:] < level)
        crossing = np.interp(level, voltage[[below, below - 1]], _TIMES[[below, below - 1]])
        return dict(
            zip(
                MARGINS,
                (1e3 * (crossing - _PULSE), voltage[0], voltage[top], potassium[-1], sodium[-1]),
                strict=True,
            )
        )

    def build(self, document: Document) -> None:
        raise NotImplementedError

    def assign(self, numbers: dict[str, float]) -> None:
        raise NotImplementedError

    def trace(self, times: np.ndarray, rtol: float, atol: float) -> Any:
        """V, Ki and Nai at the times, from the start; or None."""
        raise NotImplementedError


class Myokit(Peer):
    name = "Myokit"

    def build(self, document: Document) -> None:
        self.myokit = import_extra("myokit", "benchmarks")
        # It reads no events, having a pacing engine instead, and takes a reaction's rate by name only from a rule.
        document.model.getListOfEvents().clear()
        for reaction in document.model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            reaction.setId(f"reaction_{name}")
            rate, rule = document.model.createParameter(), document.model.createAssignmentRule()
            rate.setId(name)
            rate.setConstant(False)
            rule.setVariable(name)
            rule.setMath(law.getMath())
            law.setMath(document.math(symbol(name)))
        parser = import_extra("myokit.formats.sbml", "benchmarks").SBMLParser()
        model = parser.parse_string(document.text().encode()).myokit_model()
        self.variables = {variable.name(): variable for variable in model.variables(deep=True)}
        self.variables["stimulus"].set_binding("pace")
        pulse = jaxbg.cardiac.cell().structure.stimulus
        protocol = self.myokit.pacing.blocktrain(pulse.period, pulse.duration, pulse.start, pulse.amplitude)
        self.logged = [
            self.variables[f"{name}_concentration" if f"{name}_concentration" in self.variables else name].qname()
            for name in _OBSERVED
        ]
        self.states = [state.name() for state in model.states()]
        self.simulation = self.myokit.Simulation(model, protocol)

    def assign(self, numbers: dict[str, float]) -> None:
        self.simulation.set_default_state([numbers[name] for name in self.states])
        for name in numbers.keys() - {*self.states, "stimulus"}:
            self.simulation.set_constant(self.variables[name].qname(), numbers[name])

    def trace(self, times: np.ndarray, rtol: float, atol: float) -> Any:
        self.simulation.reset()
        self.simulation.set_tolerance(abs_tol=atol, rel_tol=rtol)
        with (
            contextlib.suppress(self.myokit.SimulationError, ArithmeticError),
            warnings.catch_warnings(action="ignore"),
        ):
            log = self.simulation.run(times[-1] + 1e-9, log=self.logged, log_times=times)
            return [np.asarray(log[name]) for name in self.logged]
        return None


class RoadRunner(Peer):
    name = "libRoadRunner"

    def build(self, document: Document) -> None:
        roadrunner = import_extra("roadrunner", "benchmarks")
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.runner = roadrunner.RoadRunner(document.text())
        self.runner.integrator.maximum_num_steps = 10**6
        self.selections = [f"[{name}]" if self.form == "full" and name != "V" else name for name in _OBSERVED]
        self.numbers: dict[str, float] = {}

    def assign(self, numbers: dict[str, float]) -> None:
        self.numbers = numbers

    def trace(self, times: np.ndarray, rtol: float, atol: float) -> Any:
        self.runner.resetAll()
        for name, value in self.numbers.items():
            self.runner[name] = value
        self.runner.integrator.relative_tolerance, self.runner.integrator.absolute_tolerance = rtol, atol
        with contextlib.suppress(RuntimeError):
            return np.array(self.runner.simulate(times=[0.0, *times], selections=self.selections))[1:].T
        return None


class Amici(Peer):
    name = "AMICI"

    def build(self, document: Document) -> None:
        self.sundials = import_extra("amici.sim.sundials", "benchmarks")
        self.model = compile_with_amici(document, {name: name for name in _OBSERVED}, sensitivities=False)
        self.solver = self.model.create_solver()
        self.solver.set_max_steps(10**6)
        self.solver.set_return_data_reporting_mode(self.sundials.RDataReporting.observables_likelihood)

    def assign(self, numbers: dict[str, float]) -> None:
        self.model.set_free_parameters([numbers[name] for name in self.model.get_free_parameter_ids()])
        self.model.set_initial_state([numbers[name] for name in self.model.get_state_ids()])

    def trace(self, times: np.ndarray, rtol: float, atol: float) -> Any:
        self.model.set_timepoints(times)
        self.solver.set_relative_tolerance(rtol)
        self.solver.set_absolute_tolerance(atol)
        result = self.sundials.run_simulation(self.model, self.solver)
        return result.y.T if result.status == 0 else None


def compile_with_amici(document: Document, observed: dict[str, str], sensitivities: bool) -> Any:
    """It takes a minute or two, so the module is kept in the cache folder."""
    amici, sbml = import_extra("amici", "benchmarks"), import_extra("amici.importers.sbml", "benchmarks")
    text = document.text()
    key = hashlib.sha256(repr((text, observed, sensitivities, amici.__version__, sys.version)).encode()).hexdigest()
    name = f"cell_{key[:16]}"
    folder = Path(platformdirs.user_cache_dir("jaxbg-benchmarks")) / name
    if not (folder / "complete").exists():
        # AMICI runs cmake, ninja and swig by name, and pip puts them beside the interpreter.
        os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
        channels = [amici.MeasurementChannel(f"observed_{key}", formula=text) for key, text in observed.items()]
        sbml.SbmlImporter(text, from_file=False).sbml2amici(
            name, folder, observation_model=channels, generate_sensitivity_code=sensitivities, simplify=None
        )
        (folder / "complete").touch()
    logging.getLogger("amici").setLevel(logging.CRITICAL)
    logging.getLogger("amici.sim.sundials._swig_wrappers").setLevel(logging.CRITICAL)
    return amici.import_model_module(name, folder).get_model()


PEERS = (Myokit, RoadRunner, Amici)
