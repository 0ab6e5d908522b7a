"""A CellML 2.0 document that is built from variables and formulae, and that connects its own components."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from jaxbg.io.mathml import Identifiers

_CELLML = "http://www.cellml.org/cellml/2.0#"
_MATHML = "http://www.w3.org/1998/Math/MathML"

# Each unit's factors, as (prefix, unit, exponent). They are chosen so that no equation needs a power of ten.
_UNITS: dict[str, list[tuple[str, str, int]]] = {
    "fmol": [("femto", "mole", 1)],
    "per_fmol": [("femto", "mole", -1)],
    "fmol_per_s": [("femto", "mole", 1), ("", "second", -1)],
    "pL": [("pico", "litre", 1)],
    "mM": [("milli", "mole", 1), ("", "litre", -1)],
    "mV": [("milli", "volt", 1)],
    "mV_per_s": [("milli", "volt", 1), ("", "second", -1)],
    "pA": [("pico", "ampere", 1)],
    "nF": [("nano", "farad", 1)],
    "C_per_mmol": [("", "coulomb", 1), ("milli", "mole", -1)],
    "J_per_mol_K": [("", "joule", 1), ("", "mole", -1), ("", "kelvin", -1)],
}


class Number(NamedTuple):
    value: float
    unit: str = "dimensionless"


@dataclasses.dataclass(eq=False)
class Variable:
    """A constant has a `value`, a computed variable a `formula`, and a state both: its start and its rate."""

    component: str
    name: str
    unit: str
    value: float | None = None
    formula: "Formula | None" = None
    tag: str | None = None  # a term of the Oxford ontology, which becomes its id


class Apply:
    """A MathML operator on its operands. "piecewise" takes a value, its condition and the other value."""

    def __init__(self, operator: str, *operands: "Formula") -> None:
        self.operator, self.operands = operator, operands


Formula = Number | Variable | Apply


class Document:
    def __init__(self, name: str) -> None:
        self._name = Identifiers().new(name)
        self._names = Identifiers()
        self._components: dict[str, list[Variable]] = defaultdict(list)
        self.time = self.add("environment", "time", "second", tag="time")

    def add(
        self,
        component: str,
        name: str,
        unit: str,
        value: float | None = None,
        formula: Formula | None = None,
        tag: str | None = None,
    ) -> Variable:
        variable = Variable(component, self._names.new(name), unit, value, formula, tag)
        self._components[component].append(variable)
        return variable

    def text(self) -> str:
        root = Element("model", {"xmlns": _CELLML, "xmlns:cellml": _CELLML, "name": self._name})
        for name, factors in _UNITS.items():
            units = SubElement(root, "units", name=name)
            for prefix, unit, exponent in factors:
                attributes = {"prefix": prefix, "units": unit, "exponent": str(exponent) * (exponent != 1)}
                SubElement(units, "unit", {key: text for key, text in attributes.items() if text})
        identifiers = Identifiers()
        names = {component: identifiers.new(component) for component in self._components}
        borrowed = {component: self._borrowed(component) for component in self._components}
        lent = {variable for variables in borrowed.values() for variable in variables}
        shared: dict[tuple[str, ...], list[Variable]] = defaultdict(list)
        for component, own in self._components.items():
            element = SubElement(root, "component", name=names[component])
            for variable in (*own, *borrowed[component]):
                _declare(element, variable, variable.component == component, variable in lent)
            self._write_equations(element, own)
            for variable in borrowed[component]:
                shared[tuple(sorted([names[component], names[variable.component]]))].append(variable)
        for (first, second), variables in shared.items():
            connection = SubElement(root, "connection", component_1=first, component_2=second)
            for variable in variables:
                SubElement(connection, "map_variables", variable_1=variable.name, variable_2=variable.name)
        indent(root)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'

    def _borrowed(self, component: str) -> list[Variable]:
        used: list[Variable] = []
        for variable in self._components[component]:
            if variable.formula is not None:
                used += [self.time] * (variable.value is not None) + list(_variables_in(variable.formula))
        return [variable for variable in dict.fromkeys(used) if variable.component != component]

    def _write_equations(self, component: Element, variables: list[Variable]) -> None:
        math = Element("math", xmlns=_MATHML)
        for variable in variables:
            if variable.formula is None:
                continue
            left = equation = SubElement(math, "apply")
            SubElement(equation, "eq")
            if variable.value is not None:
                left = SubElement(equation, "apply")
                SubElement(left, "diff")
                _write(SubElement(left, "bvar"), self.time)
            _write(left, variable)
            _write(equation, variable.formula)
        if len(math):
            component.append(math)


def _declare(component: Element, variable: Variable, is_home: bool, is_shared: bool) -> None:
    element = SubElement(component, "variable", name=variable.name, units=variable.unit)
    if is_home and variable.value is not None:
        element.set("initial_value", repr(float(variable.value)))
    if is_shared:
        element.set("interface", "public")
    if is_home and variable.tag:
        element.set("id", variable.tag)


def _variables_in(formula: Formula) -> Iterator[Variable]:
    if isinstance(formula, Variable):
        yield formula
    elif isinstance(formula, Apply):
        for operand in formula.operands:
            yield from _variables_in(operand)


def _write(parent: Element, formula: Formula) -> None:
    if isinstance(formula, Variable):
        SubElement(parent, "ci").text = formula.name
    elif isinstance(formula, Number):
        # A plain <cn> may not have an exponent.
        digits = format(Decimal(repr(float(formula.value))).normalize(), "f")
        SubElement(parent, "cn", {"cellml:units": formula.unit}).text = digits
    elif formula.operator == "piecewise":
        choice = SubElement(parent, "piecewise")
        piece = SubElement(choice, "piece")
        for element, operand in zip((piece, piece, SubElement(choice, "otherwise")), formula.operands, strict=True):
            _write(element, operand)
    else:
        element = SubElement(parent, "apply")
        SubElement(element, formula.operator)
        for operand in formula.operands:
            _write(element, operand)
