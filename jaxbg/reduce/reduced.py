"""A model's equations joined to the solvers: the system, and the programs that go between it and the values."""

import dataclasses
import functools
from typing import Any, NamedTuple

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.model import value_symbols
from jaxbg.network.structure import Structure
from jaxbg.reduce.equations import CARRIED, DRIVE, Equations
from jaxbg.reduce.network import network_equations
from jaxbg.solve.expression import ZERO, Expr, substitute
from jaxbg.solve.program import AnyArray, Program, namespace
from jaxbg.solve.system import Roles, System

VOLTAGE_FORMS = ("differential", "algebraic")


class Form(NamedTuple):
    """Which of a model's equivalent sets of equations to integrate."""

    lump: bool = True
    voltage: str = "differential"
    clamped: bool = False  # the protocol sets the voltage


class Start(NamedTuple):
    y: AnyArray
    constants: AnyArray
    floors: AnyArray


class Reduced:
    """Methods take a model's `values`, and states `y` on the last axis. JAX can transform all of them."""

    def __init__(self, structure: Any, equations: Equations, clamped: bool) -> None:
        self.equations = equations
        self.states = tuple(state.name for state in equations.states)
        self._structure = structure
        self._values = value_symbols(structure)
        self._y = [state.symbol for state in equations.states]
        self._programs: dict[tuple[Expr, ...], Program] = {}
        roles = Roles(equations.voltage, equations.calcium, equations.voltage if clamped else None)
        rates, guarded = [state.rate for state in equations.states], [value for value, _ in equations.guarded]
        self.system = System(self._y, DRIVE, rates, guarded, roles)
        floors = [*(state.floor for state in equations.states), *(floor for _, floor in equations.guarded)]
        initial = [state.initial for state in equations.states]
        self._start = Program([self._values, [CARRIED]], [initial, self.system.constants, floors])

    def start(self, values: AnyArray, carried: AnyArray = 1.0) -> Start:
        return Start(*self._start(values, namespace(carried).asarray(carried)[..., None]))

    def evaluate(
        self,
        expressions: tuple[Expr, ...],
        values: AnyArray,
        y: AnyArray,
        drive: AnyArray = 0.0,
        carried: AnyArray = 1.0,
    ) -> AnyArray:
        """Expressions of the states, the values, DRIVE and CARRIED, on a new last axis."""
        if expressions not in self._programs:
            self._programs[expressions] = Program([self._values, self._y, [DRIVE], [CARRIED]], [expressions])
        xp = namespace(drive, carried)
        return self._programs[expressions](values, y, xp.asarray(drive)[..., None], xp.asarray(carried)[..., None])[0]

    def restarted(self, values: AnyArray, y: AnyArray) -> AnyArray:
        """The values of the model that starts from the state `y`."""
        return self.evaluate(self._restart, values, y)

    @functools.cached_property
    def _restart(self) -> tuple[Expr, ...]:
        pairs = zip(self._structure.index, self._values, strict=True)
        return tuple(self.equations.restart.get(name, value) for name, value in pairs)


@functools.lru_cache(maxsize=64)
def reduced(structure: Any, form: Form = Form()) -> Reduced:  # noqa: B008
    if form.voltage not in VOLTAGE_FORMS:
        raise unknown_name("form of the voltage", form.voltage, VOLTAGE_FORMS)
    algebraic = form.voltage == "algebraic"
    if algebraic and (form.clamped or not isinstance(structure, Structure)):
        raise InputError("The algebraic voltage needs a bond graph whose voltage is free. Use the differential form.")
    equations = (
        network_equations(structure, form.lump, algebraic, form.clamped)
        if isinstance(structure, Structure)
        else structure.equations
    )
    return Reduced(structure, _clamped(equations) if form.clamped else equations, form.clamped)


def _clamped(equations: Equations) -> Equations:
    """The same equations with no stimulus, and a voltage that moves at the rate DRIVE."""
    if equations.voltage is None:
        raise InputError("This model has no membrane potential to clamp. Add a Membrane.")
    rates = substitute((state.rate for state in equations.states), {DRIVE: ZERO})
    rates[equations.voltage] = DRIVE
    outputs = substitute((output.expression for output in equations.outputs.values()), {DRIVE: ZERO})
    return dataclasses.replace(
        equations,
        states=tuple(state._replace(rate=rate) for state, rate in zip(equations.states, rates, strict=True)),
        outputs={
            name: old._replace(expression=new)
            for (name, old), new in zip(equations.outputs.items(), outputs, strict=True)
        },
        invariants={},
    )
