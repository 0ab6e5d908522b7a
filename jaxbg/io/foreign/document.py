"""A file's variables and equations, in one form for every format."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import myokit

from jaxbg.errors import InputError, unknown_name

MAX_BYTES = 20_000_000  # of one file; the largest published cell models have 1 MB


@dataclasses.dataclass(eq=False)
class Variable:
    name: str
    qualified: str  # COMPONENT.NAME
    unit: myokit.Unit | None
    place: str  # the file and the line
    formula: myokit.Expression | None = None  # of its value, or for a state of its rate
    initial: myokit.Expression | None = None  # for a state only
    source: "Variable | None" = None  # the variable in another component that it is connected to
    time_unit: myokit.Unit | None = None  # of its derivative, where that may differ from the model's
    tags: set[str] = dataclasses.field(default_factory=set)  # annotations, labels and bindings

    @property
    def origin(self) -> "Variable":
        return self.source or self

    @property
    def is_state(self) -> bool:
        return self.initial is not None

    @property
    def unit_name(self) -> str:
        return "" if self.unit in (None, myokit.units.dimensionless) else str(self.unit)[1:-1]

    def factor_to(self, unit: myokit.Unit) -> float | None:
        """What turns its value into `unit`. None if it has no unit, or one of another kind."""
        return conversion(self.unit, unit)

    def problem(self, text: str) -> InputError:
        return InputError(f"{self.place}: {self.qualified} {text}")


def conversion(given: myokit.Unit | None, wanted: myokit.Unit | None) -> float | None:
    if given is None or wanted is None or not myokit.Unit.can_convert(given, wanted):
        return None
    # Myokit keeps a unit's multiplier as a logarithm, which leaves noise in the last digits.
    return float(f"{float(myokit.Unit.conversion_factor(given, wanted)):.13g}")


@dataclasses.dataclass(frozen=True)
class Pulses:
    """A train of rectangular pulses, in the file's own units."""

    level: float
    start: float
    duration: float
    period: float | None


@dataclasses.dataclass
class Document:
    path: Path
    name: str
    variables: Mapping[Any, Variable]  # by the object that Myokit's expressions refer to
    time: Variable
    pace: Variable | None = None  # the input that an .mmt file's protocol sets
    protocol: Pulses | None = None

    @property
    def own(self) -> list[Variable]:
        """Each variable once, in the component that defines it."""
        return [variable for variable in self.variables.values() if variable.source is None]

    def referred_to(self, reference: myokit.LhsExpression) -> Variable:
        return self.variables[reference.var()]

    def tagged(self, *tags: str) -> Variable | None:
        return next((v for tag in tags for v in self.own if tag in v.tags), None)

    def named(self, name: str) -> Variable:
        found = {v.origin: None for v in self.variables.values() if name in (v.name, v.qualified)}
        if not found:
            names = (v.qualified if "." in name else v.name for v in self.own)
            raise unknown_name("variable", name, dict.fromkeys(names), str(self.path))
        if len(found) > 1:
            choices = ", ".join(variable.qualified for variable in list(found)[:12])
            raise InputError(f"{self.path}: several variables are called {name!r}. Give one of {choices}.")
        return next(iter(found))
