"""The random states at which the audit looks at a model's equations."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbg.errors import ComputationError
from jaxbg.reduce.equations import CARRIED, DRIVE, EquationModel
from jaxbg.solve.expression import Expr, symbol, walk
from jaxbg.solve.program import Program

_VOLTAGES = (-90.0, 40.0)  # mV


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def sample(self, count: int) -> np.ndarray:
        """Half of the positive values are uniform in their logarithm, which lets small fluxes be seen."""
        fractions, choices = np.random.default_rng(0).random((2, count, len(self.low)))
        with np.errstate(all="ignore"):
            spread = self.low * (self.high / self.low) ** fractions
        even = self.low + (self.high - self.low) * fractions
        return np.where((self.low > 0) & (choices < 0.5), spread, even)


class Sampler:
    """Evaluates expressions of a model at states, with the stimulus off."""

    def __init__(self, model: EquationModel) -> None:
        self.model, self.equations = model, model.structure.equations
        self.values = np.asarray(model.values, dtype=float)
        self.symbols = [state.symbol for state in self.equations.states]
        self.rates = [state.rate for state in self.equations.states]
        self._inputs = [self.symbols, [symbol(name) for name in model.names], [DRIVE, CARRIED]]
        starts = [
            [state.initial for state in self.equations.states],
            [s.floor for s in self.equations.states],
        ]
        self.initial, self.floors = Program(self._inputs[1:2], starts)(self.values)

    @functools.cached_property
    def states_under(self) -> dict[Expr, frozenset[Expr]]:
        """For each part of the rates, the states that it changes with."""
        under = {state: frozenset([state]) for state in self.symbols}
        for node in walk(self.rates):
            under.setdefault(node, frozenset().union(*(under[argument] for argument in node.arguments)))
        return under

    def state_reported_as(self, key: str) -> int | None:
        """The state behind a biomarker such as Ki_mM."""
        output = self.equations.outputs.get(self.equations.reported.get(key))
        under = set(walk([output.expression])) if output else set()
        states = [index for index, state in enumerate(self.symbols) if state in under]
        return states[0] if len(states) == 1 else None

    def program(self, *outputs: Sequence[Expr]) -> Program:
        return Program(self._inputs, outputs)

    def __call__(self, expressions: Sequence[Expr], states: np.ndarray, carried: float = 1.0) -> np.ndarray:
        return self.program(expressions)(states, self.values, [0.0, carried])[0]


def box_around(sampler: Sampler, visited: np.ndarray) -> Box:
    """Wider than the range of the states `visited`, and for a gate all the way from shut to open."""
    least, most = visited.min(axis=0), visited.max(axis=0)
    size = np.abs(visited).max(axis=0) + sampler.floors
    units = [getattr(sampler.equations.outputs.get(state.name), "unit", "") for state in sampler.equations.states]
    is_positive = least > -1e-2 * sampler.floors
    low = np.where(is_positive, np.maximum(least / 4, 1e-4 * size), least - size / 2)
    high = np.where(is_positive, 4 * size, most + size / 2)
    if sampler.equations.voltage is not None:
        is_fraction = is_positive & (most <= 1 + 1e-6) & (np.array(units) == "") & (sampler.floors > 1e-2)
        low, high = np.where(is_fraction, np.minimum(low, 1e-3), low), np.where(is_fraction, 1.0, high)
        for index in (*np.flatnonzero(np.array(units) == "mV"), sampler.equations.voltage):
            low[index], high[index] = min(least[index], _VOLTAGES[0]), max(most[index], _VOLTAGES[1])
    return Box(low, high)


def sample_rates(sampler: Sampler, box: Box, count: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Samples at which the rates are finite, those rates, and the states that are held as they never move."""
    program, samples = sampler.program(sampler.rates), box.sample(count)
    constant: list[int] = []
    while True:
        (rates,) = program(samples, sampler.values, [0.0, 1.0])
        finite = np.isfinite(rates).all(axis=1)
        if finite.sum() < count // 2:
            if len(samples) > count:
                raise ComputationError(
                    f"The equations of {sampler.model.name} are not finite at most states near its start, "
                    "so they cannot be searched for conservation laws. Check its initial values."
                )
            samples, constant = box.sample(10 * count), []
            continue
        still = np.flatnonzero(~rates[finite].any(axis=0)).tolist()
        if still == constant:
            return samples[finite][:count], rates[finite][:count], constant
        constant = still
        samples[:, constant] = sampler.initial[constant]
