"""Myokit on a CellML or .mmt file, with its own pacing engine in place of the file's stimulus."""

import contextlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxbg.errors import import_extra
from jaxbg.reduce.equations import EquationModel
from jaxbg.reduce.reduced import reduced
from jaxbg.simulate.pacing import Pacing


class MyokitOnFile:
    """It reads the file itself. From `model` it takes only names, and the pulse."""

    def __init__(self, path: Path, model: EquationModel) -> None:
        self.myokit = myokit = import_extra("myokit", "benchmarks")
        warnings.filterwarnings("ignore", "CVODES")  # of tiny steps at a switch, which it gets past
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            importer = import_extra("myokit.formats", "benchmarks").importer("cellml")
            own = myokit.load_model(str(path)) if path.suffix == ".mmt" else importer.model(str(path))
        # States and constants come last, so that a name that several have is theirs.
        variables = sorted(own.variables(deep=True), key=lambda v: (v.is_state(), v.is_literal()))
        self.names = {name: v.qname() for v in variables for name in (v.name(), v.qname())}
        equations, pulse = model.structure.equations, model.structure.stimulus
        current = equations.outputs["current:stimulus"]
        system = reduced(model.structure)
        start = system.start(model.values).y
        level = system.evaluate((current.expression,), model.values, start, pulse.amplitude)[0]
        stimulus = own.get(self.names[next(n for n, output in equations.outputs.items() if output == current)])
        if own.binding("pace") is not None:
            own.binding("pace").set_binding(None)
        stimulus.set_rhs(0)
        stimulus.set_binding("pace")

        second = 1 / self._factor(own.time(), "s", default=1e-3)
        self.period, self.onset = pulse.period * second, pulse.start * second
        self.to_ms = 1e3 / second
        before = np.asarray(Pacing().schedule(model).pause) * second  # from a beat's end to the next pulse
        upstroke = np.arange(0, 0.02 + pulse.duration, 1e-5) * second
        self.times = np.append(upstroke, np.linspace(upstroke[-1], self.period - before, 2000)[1:])
        logged = {"V": equations.states[equations.voltage].name, **equations.reported}
        self.logged = {
            key: (self.names[name], self._factor(own.get(self.names[name]), "mV" if key == "V" else "mM"))
            for key, full in logged.items()
            if key in ("V", "Ki_mM", "Nai_mM")
            and not own.get(self.names[name := full.removesuffix(" in mM")]).is_constant()
        }
        self.keys = ("apd90_ms", "v_dia_mV", "v_peak_mV", *list(self.logged)[1:])
        protocol = myokit.pacing.blocktrain(self.period, pulse.duration * second, self.onset, float(level))
        self.simulation = myokit.Simulation(own, protocol)
        self.beats = 0

    def _factor(self, variable: Any, unit: str, default: float = 1.0) -> float:
        if variable.unit() is None:
            return default
        return float(self.myokit.Unit.conversion_factor(variable.unit(), self.myokit.parse_unit(unit)))

    def restart(self, rtol: float, atol: float, constants: Mapping[str, float] | None = None) -> None:
        self.simulation.reset()
        self.simulation.set_tolerance(abs_tol=atol, rel_tol=rtol)
        for name, value in (constants or {}).items():
            self.simulation.set_constant(self.names[name], value)
        self.beats = 0

    def pace(self, beats: int) -> None:
        """Go on to the pulse after `beats` more, and log nothing."""
        self.beats += beats
        end = self.onset + self.beats * self.period
        self.simulation.run(max(end - self.simulation.time(), 0), log=self.myokit.LOG_NONE)

    def measure(self, after: int) -> dict[str, float]:
        """The biomarkers of the beat that follows `after` more. They are NaN if Myokit fails."""
        with contextlib.suppress(self.myokit.SimulationError, ArithmeticError):
            self.pace(after)
            self.beats += 1
            times = self.simulation.time() + self.times * (1 - 1e-9)
            log = self.simulation.run(self.period, log=[name for name, _ in self.logged.values()], log_times=times)
            voltage, *ions = (np.asarray(log[name]) * factor for name, factor in self.logged.values())
            top = voltage.argmax()
            level = 0.9 * voltage[0] + 0.1 * voltage[top]
            below = top + np.argmax(voltage[top:] < level)
            crossing = np.interp(level, voltage[[below, below - 1]], self.times[[below, below - 1]])
            numbers = (crossing * self.to_ms, voltage[0], voltage[top], *(ion[-1] for ion in ions))
            return dict(zip(self.keys, map(float, numbers), strict=True))
        return dict.fromkeys(self.keys, np.nan)
