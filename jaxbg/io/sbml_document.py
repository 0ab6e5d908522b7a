"""An SBML level 3 document that is written in expressions."""

from typing import Any

import libsbml

from jaxbg.io.mathml import Identifiers, mathml
from jaxbg.network.base import Stimulus
from jaxbg.solve.expression import Expr, Like, apply, as_expr, symbol

# Each is a base unit of SBML with a power of ten.
_BASES = {
    "fmol": (libsbml.UNIT_KIND_MOLE, -15),
    "pL": (libsbml.UNIT_KIND_LITRE, -12),
    "s": (libsbml.UNIT_KIND_SECOND, 0),
    "mV": (libsbml.UNIT_KIND_VOLT, -3),
    "V": (libsbml.UNIT_KIND_VOLT, 0),
}
_TIME = symbol("time")
_TIME_ELEMENT = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'


class Document:
    def __init__(self, name: str, has_units: bool = False) -> None:
        """With `has_units`, every quantity is a parameter, so that any number in a formula is a pure one."""
        self._unit_of_numbers = "dimensionless" if has_units else None
        self.sbml = libsbml.SBMLDocument(3, 2)
        self.model = self.sbml.createModel()
        self.identifiers = Identifiers(["time"])
        self.named: dict[Expr, str] = {_TIME: "time"}
        self.model.setId(self.identifiers.new(name))
        self.model.setName(name)
        self.model.setTimeUnits("second")

    def unit(self, **powers: float) -> str:
        """The identifier of a product of powers of fmol, pL, s, mV and V."""
        powers = {base: power for base, power in powers.items() if power}
        parts = (f"{'per_' * (p < 0)}{base}{f'{abs(p):g}' * (abs(p) != 1)}" for base, p in powers.items())
        identifier = "_".join(parts).replace(".", "p")
        if powers and self.model.getUnitDefinition(identifier) is None:
            definition = self.model.createUnitDefinition()
            definition.setId(identifier)
            for base, power in powers.items():
                unit = definition.createUnit()
                unit.setKind(_BASES[base][0])
                unit.setScale(_BASES[base][1])
                unit.setMultiplier(1)
                unit.setExponent(float(power))
        return identifier or "dimensionless"

    def declare(self, element: Any, name: str) -> Expr:
        """Give an element an identifier, and return the symbol that stands for it."""
        identifier = self.identifiers.new(name)
        element.setId(identifier)
        element.setName(name)
        self.named[symbol(identifier)] = identifier
        return symbol(identifier)

    def parameter(self, name: str, value: float | None, unit: str | None = None, constant: bool = True) -> Expr:
        parameter = self.model.createParameter()
        parameter.setConstant(constant)
        if value is not None:
            parameter.setValue(float(value))
        if unit:
            parameter.setUnits(unit)
        return self.declare(parameter, name)

    def math(self, expression: Like) -> Any:
        text = mathml(as_expr(expression), self.named, self._unit_of_numbers)
        text = text.replace("<ci>time</ci>", _TIME_ELEMENT)
        return libsbml.readMathMLFromStringWithNamespaces(text, self.sbml.getNamespaces())

    def define(self, name: str, expression: Expr, unit: str | None = None) -> Expr:
        """A variable that always equals the expression. From here on, that is written as its name."""
        variable = self.parameter(name, None, unit, constant=False)
        self._rule(self.model.createAssignmentRule(), variable, expression)
        self.named.setdefault(expression, self.named[variable])
        return variable

    def set_rate(self, variable: Expr, rate: Expr) -> None:
        self._rule(self.model.createRateRule(), variable, rate)

    def stimulus(self, pulse: Stimulus | None) -> Expr:
        """The depolarising current in A/F. Events switch it, so that no solver can step over a pulse."""
        current = self.parameter("stimulus", 0.0, self.unit(V=1, s=-1), constant=False)
        if pulse is not None:
            amplitude = self.parameter("stimulus_amplitude", pulse.amplitude, self.unit(V=1, s=-1))
            rest = self.parameter("stimulus_rest", 0.0, self.unit(V=1, s=-1))
            period = self.parameter("stimulus_period", pulse.period, "second")
            for name, first, level in (
                ("on", pulse.start, amplitude),
                ("off", pulse.start + pulse.duration, rest),
            ):
                due = self.parameter(f"stimulus_next_{name}", first, "second", constant=False)
                self._event(f"stimulus_{name}", apply("less_equal", due, _TIME), {current: level, due: due + period})
        return current

    def text(self) -> str:
        return libsbml.writeSBMLToString(self.sbml)

    def _rule(self, rule: Any, variable: Expr, expression: Like) -> None:
        rule.setVariable(self.named[variable])
        rule.setMath(self.math(expression))

    def _event(self, name: str, condition: Expr, assignments: dict[Expr, Like]) -> None:
        event = self.model.createEvent()
        self.declare(event, name)
        event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        # As a number a comparison is a choice of 1 or 0, whose test is the comparison itself.
        choice = self.math(condition)
        trigger.setMath(choice.getChild(1))
        for variable, value in assignments.items():
            self._rule(event.createEventAssignment(), variable, value)
