"""The functions that a conservation law may be made of, and the fluxes that the rates are made of."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbg.analysis.audit_sampling import Box, Sampler
from jaxbg.solve.expression import ONE, Expr, walk
from jaxbg.solve.factors import Factors, factors_of, multiply_out

_DEEPEST_SUM = 16
_MOST_PRODUCTS, _MOST_ADDENDS = 8, 400  # past which an expression is left whole
_PROBES = 40  # states at which two fluxes must be in proportion, to be one


class Term(NamedTuple):
    """One of the functions that a state's slope is a sum of."""

    state: int
    slope: Expr
    degree: int | None  # of the Legendre polynomial; None for the reciprocal of a factor of the state's rate


class Pieces(NamedTuple):
    """What the terms add to dH/dt, in pieces. In a law, those of each group cancel."""

    expressions: list[Expr]
    terms: np.ndarray  # the term that each belongs to
    groups: np.ndarray

    def of(self, terms: Sequence[int]) -> "Pieces":
        """Those of some terms, numbered anew."""
        kept = np.flatnonzero(np.isin(self.terms, terms))
        position = {term: index for index, term in enumerate(terms)}
        renumbered = np.array([position[term] for term in self.terms[kept].tolist()], dtype=int)
        groups = np.unique(self.groups[kept], return_inverse=True)[1]
        return Pieces([self.expressions[index] for index in kept], renumbered, groups)

    def table(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """From the pieces' values on the last axis, their sums by group and by each of `count` terms."""
        sums = np.zeros((*numbers.shape[:-1], self.groups.max(initial=0) + 1, count))
        np.add.at(sums, (..., self.groups, self.terms), numbers)  # type: ignore[arg-type]
        return sums


def whole_flows(sampler: Sampler, terms: Sequence[Term]) -> Pieces:
    flows = [term.slope * sampler.rates[term.state] for term in terms]
    return Pieces(flows, np.arange(len(terms)), np.zeros(len(terms), dtype=int))


def fluxes(sampler: Sampler, terms: Sequence[Term], samples: np.ndarray) -> tuple[Pieces, np.ndarray]:
    """The rates multiplied out, with pieces that are in proportion in one group; and that stoichiometry.

    Each flux has a row of its own there, so a slow one counts for as much as one that is 1e10 times as fast.
    """
    addends = _addends(sampler, [sampler.rates[term.state] for term in terms])
    owned = [(j, term.slope * addend) for j, term in enumerate(terms) for addend in addends[j]]
    numbers = np.nan_to_num(sampler([piece for _, piece in owned], samples[:_PROBES]))
    kept = np.flatnonzero(numbers.any(axis=0))
    numbers = numbers[:, kept]
    sizes = numbers[(numbers != 0).argmax(axis=0), np.arange(len(kept))]
    shapes = (numbers / sizes).astype(np.float32).T  # rounded, so that equal shapes compare equal
    groups = np.unique(shapes + 0.0, axis=0, return_inverse=True)[1].ravel()
    pieces = Pieces([owned[k][1] for k in kept], np.array([owned[k][0] for k in kept], dtype=int), groups)
    matrix = pieces.table(sizes, len(terms))
    return pieces, np.where(np.abs(matrix) > 1e-13 * pieces.table(np.abs(sizes), len(terms)), matrix, 0)


def _addends(sampler: Sampler, roots: Sequence[Expr]) -> list[list[Expr]]:
    found: dict[Expr, list[Expr]] = {}
    for node in walk(roots):
        parts = [node]
        operands = [found[argument] for argument in node.arguments]
        if not sampler.states_under[node]:
            pass
        elif node.operation in ("add", "subtract", "negative"):
            last = operands[-1] if node.operation == "add" else [-part for part in operands[-1]]
            parts = [*(operands[0] if len(operands) == 2 else ()), *last]
        elif node.operation == "divide":
            parts = [part / node.arguments[1] for part in operands[0]]
        elif node.operation == "multiply":
            if len(operands[0]) * len(operands[1]) > _MOST_PRODUCTS:
                shorter = int(len(operands[1]) < len(operands[0]))
                operands[shorter] = [node.arguments[shorter]]
            parts = [left * right for left in operands[0] for right in operands[1]]
        found[node] = parts if len(parts) <= _MOST_ADDENDS else [node]
    return [found[root] for root in roots]


def exact_terms(sampler: Sampler, index: int, samples: np.ndarray) -> list[Term]:
    """A constant slope; and where the rate is b(x) times something else, 1 / b, as a rapid buffer needs."""
    state, rate = sampler.symbols[index], sampler.rates[index]
    linear = Term(index, ONE, 0)
    if sampler.states_under[rate] == {state} or index == sampler.equations.voltage:
        return [linear]
    factors = _own_factors(rate, state, sampler.states_under)
    slope = multiply_out({node: -power for node, power in factors.items()})
    if slope is ONE or samples[:, index].min() <= 0:
        return [linear]
    # A factor that vanishes where the state comes to rest, as in a decay, would make the law infinite there.
    probes = samples[:50].copy()
    probes[:, index] = np.linspace(0, samples[:, index].max(), len(probes))
    slopes = sampler([slope], probes)[int(sampler.equations.voltage is None) :, 0]
    is_regular = np.isfinite(slopes).all() and (np.all(slopes > 0) or np.all(slopes < 0))
    return [linear, Term(index, slope * np.sign(slopes[0]), None)] if is_regular else [linear]


def _own_factors(rate: Expr, state: Expr, under: Mapping[Expr, frozenset[Expr]], depth: int = 0) -> Factors:
    """The factors of `rate` that change with `state` alone, those common to the terms of a sum included."""
    found: Factors = {}
    for node, power in factors_of(rate, lambda node: state in under[node]).items():
        inner: Factors = {}
        if under.get(node) == {state}:
            inner = {node: 1}
        elif node.operation in ("add", "subtract") and state in under[node] and depth < _DEEPEST_SUM:
            left = _own_factors(node.arguments[1], state, under, depth + 1)
            right = _own_factors(node.arguments[0], state, under, depth + 1) if left else {}
            inner = {factor: times for factor, times in left.items() if right.get(factor) == times}
        found |= {factor: found.get(factor, 0) + times * power for factor, times in inner.items()}
    return found


def polynomials(state: Expr, index: int, box: Box, degree: int) -> list[Term]:
    low, high = float(box.low[index]), float(box.high[index])
    x = (state - (low + high) / 2) / ((high - low) / 2)
    series = [ONE, x]
    for n in range(1, degree - 1):
        series.append(((2 * n + 1) * x * series[n] - n * series[n - 1]) / (n + 1))
    return [Term(index, series[n], n) for n in range(1, degree)]
