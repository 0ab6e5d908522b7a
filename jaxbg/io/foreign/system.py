"""A document's equations in the file's own units, with symbols for its states and its constants."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxbg.errors import InputError
from jaxbg.io.foreign import roles
from jaxbg.io.foreign.document import Document, Variable
from jaxbg.io.foreign.translate import Translation
from jaxbg.network.base import Quantity
from jaxbg.reduce.equations import CARRIED, DRIVE
from jaxbg.solve.differentiate import push_forward
from jaxbg.solve.expression import ONE, Expr, depending_on, substitute, symbol, symbols, walk
from jaxbg.solve.program import Program

# The file's time, an .mmt file's pacing input, and the stimulus in the file's own unit and sign.
TIME, PACE, STIMULUS = symbols("input", 3)
MAX_STATES = 2000


class FileSystem:
    def __init__(self, document: Document, voltage_name: str | None) -> None:
        self.document = document
        self.states = [variable for variable in document.own if variable.is_state]
        if not self.states:
            raise InputError(f"{document.path} has no differential equation, so there is nothing to simulate.")
        if len(self.states) > MAX_STATES:
            raise InputError(f"{document.path} has {len(self.states)} states, and the limit is {MAX_STATES}.")
        self.voltage = roles.find_voltage(document, voltage_name)
        self.names = roles.short_names(document, self.voltage)
        self.quantities: list[Quantity] = []
        # The number that each symbol stands for at the start.
        self.point = {TIME: 0.0, PACE: 0.0, STIMULUS: 0.0, DRIVE: 0.0, CARRIED: 1.0}
        *own_symbols, voltage_symbol = symbols("file state", len(self.states) + 1)
        self.symbols = dict(zip(self.states, own_symbols, strict=True))
        self._given = self.symbols | self._inputs()
        self.plain = Translation(document, self._given)
        self.initials = {state: self._initial(state) for state in self.states}
        varying = depending_on(self.plain.values.values(), own_symbols)
        self.varying = {variable for variable, value in self.plain.values.items() if value in varying}

        if self.voltage is not None and self.voltage not in self.varying:
            if voltage_name is not None:
                raise self.voltage.problem("does not change with the states, so it cannot be the voltage.")
            self.voltage = None
        if self.voltage is not None and not self.voltage.is_state:
            # The solvers find APD90 on a state, so a voltage that follows from the charge becomes one.
            starts = {self.symbols[state]: initial for state, initial in self.initials.items()}
            (self.initials[self.voltage],) = substitute([self.plain.values[self.voltage]], starts | {TIME: 0})
            (self.initials[self.voltage],) = substitute([self.initials[self.voltage]], {PACE: 0})
            self.symbols[self.voltage] = voltage_symbol
        numbers = self.evaluate(list(self.initials.values()))
        for state, number in zip(self.initials, numbers.tolist(), strict=True):
            self.point[self.symbols[state]] = _finite(state, number)

        self.millivolts, self.currents = 1.0, {}
        if self.voltage is not None:
            self.millivolts = roles.millivolts_in(self.voltage, self.point[self.symbols[self.voltage]])
            self.currents = roles.find_currents(document, self.voltage, self.varying)
        self.seconds = roles.seconds_in(document, self.voltage is not None)
        self._scales: dict[Variable, Expr] = {}
        for current, parts in self.currents.items():
            scale = self.add(Quantity(f"scale:{self.names[current]}", "", "scale", "nonnegative"), 1.0)
            self._scales |= {part: self._scales.get(part, ONE) * scale for part in parts}

    def translate(self, replaced: Mapping[Variable, Expr]) -> Translation:
        """With the currents' scales, and with the voltage among the states."""
        translation = Translation(self.document, self._given | self.symbols | dict(replaced), self._scales)
        if self.voltage is not None and not self.voltage.is_state:
            changes = {self.symbols[state]: rate for state, rate in translation.rates.items()} | {TIME: ONE}
            (translation.rates[self.voltage],) = push_forward([self.plain.values[self.voltage]], changes)
        translation.rates = {state: translation.rates[state] for state in self.symbols}
        return translation

    def evaluate(self, expressions: Sequence[Expr]) -> np.ndarray:
        """At the start, with the file's own numbers."""
        return Program([list(self.point)], [expressions])(np.array(list(self.point.values())))[0]

    def value(self, expression: Expr) -> float:
        return expression.payload if expression.operation == "constant" else float(self.evaluate([expression])[0])

    def quantity(self, variable: Variable, kind: str, value: float) -> Quantity:
        is_amount = value >= 0 and variable.factor_to(roles.MILLIMOLAR) is not None
        unit = "mV" if variable is self.voltage and kind == "initial" else variable.unit_name
        return Quantity(self.names[variable], unit, kind, "nonnegative" if is_amount else "real")

    def add(self, quantity: Quantity, value: float) -> Expr:
        self.quantities.append(quantity)
        self.point[symbol(quantity.name)] = value
        return symbol(quantity.name)

    def _inputs(self) -> dict[Variable, Expr]:
        document = self.document
        inputs = {document.time: TIME} | ({document.pace: PACE} if document.pace else {})
        numbers = Translation(dataclasses.replace(document, variables={}), {})
        for variable in document.own:
            if variable.formula is None or variable.is_state or variable in inputs:
                continue
            # Infinity serves as a limit or an end that never comes. It stays in the equations as it is.
            if variable.formula.is_literal() and np.isfinite(value := numbers.of(variable.formula, variable).payload):
                inputs[variable] = self.add(self.quantity(variable, "parameter", value), value)
        return inputs

    def _initial(self, state: Variable) -> Expr:
        initial = self.plain.of(state.initial, state)
        if not {*self.symbols.values(), TIME, PACE}.isdisjoint(walk([initial])):
            raise state.problem("has an initial value that depends on a state or on time. Give a constant.")
        return initial


def _finite(state: Variable, number: float) -> float:
    if not np.isfinite(number):
        raise state.problem(f"starts at {number}. Give it a finite initial value.")
    return number
