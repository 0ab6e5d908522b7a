"""The search for conservation laws H = sum of phi_i(x_i), in equations that have no stoichiometry.

Each slope phi_i' is a sum of known functions of x_i, so that grad H . f = 0 is linear in their weights. At
random states that gives a matrix, whose null space holds the laws.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbg.errors import ComputationError
from jaxbg.reduce.equations import CARRIED, DRIVE, EquationModel
from jaxbg.reduce.imported import CLOCK
from jaxbg.solve.expression import ONE, Expr, symbol, walk
from jaxbg.solve.factors import Factors, factors_of, multiply_out
from jaxbg.solve.program import Program

# A singular value below the first is a law, and one above the second is none. Between them it is undecided.
LAW_BELOW, NO_LAW_ABOVE = 1e-12, 1e-8
DEGREE = 7  # of the polynomials phi_i
_MOST_COLUMNS = 2400  # past which the degree is lowered
_DEEPEST_SUM = 16
_VOLTAGES = (-90.0, 40.0)  # mV
_WORST_SAMPLE = 1e-7  # dH/dt over the sum of the sizes of its terms
_NEGLIGIBLE = 1e-9  # of a law's largest term


class Term(NamedTuple):
    """One of the functions that a state's slope is a sum of."""

    state: int
    slope: Expr
    degree: int | None  # of the Legendre polynomial; None for the reciprocal of a factor of the state's rate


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


class Search(NamedTuple):
    terms: list[Term]
    weights: np.ndarray  # (laws, terms)
    constant: list[int]  # the states whose rate is zero, which are in no law
    singular_values: np.ndarray  # rising, with the laws' first
    near_laws: list[
        tuple[float, list[int]]
    ]  # each undecided singular value, and the states that matter in it
    degree: int
    samples: np.ndarray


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

    def program(self, *outputs: Sequence[Expr]) -> Program:
        return Program(self._inputs, outputs)

    def __call__(self, expressions: Sequence[Expr], states: np.ndarray, carried: float = 1.0) -> np.ndarray:
        return self.program(expressions)(states, self.values, [0.0, carried])[0]

    def flows(self, terms: Sequence[Term]) -> list[Expr]:
        """What each term adds to dH/dt."""
        return [term.slope * self.rates[term.state] for term in terms]


def box_around(sampler: Sampler, visited: np.ndarray) -> Box:
    """Wider than the range of the states `visited`, and for a gate all the way from shut to open."""
    least, most = visited.min(axis=0), visited.max(axis=0)
    size = np.abs(visited).max(axis=0) + sampler.floors
    units = [
        getattr(sampler.equations.outputs.get(state.name), "unit", "") for state in sampler.equations.states
    ]
    is_positive = least > -1e-2 * sampler.floors
    low = np.where(is_positive, np.maximum(least / 4, 1e-4 * size), least - size / 2)
    high = np.where(is_positive, 4 * size, most + size / 2)
    if sampler.equations.voltage is not None:
        is_fraction = is_positive & (most <= 1 + 1e-6) & (np.array(units) == "") & (sampler.floors > 1e-2)
        low, high = np.where(is_fraction, np.minimum(low, 1e-3), low), np.where(is_fraction, 1.0, high)
        for index in np.flatnonzero(np.array(units) == "mV").tolist() + [sampler.equations.voltage]:
            low[index], high[index] = min(least[index], _VOLTAGES[0]), max(most[index], _VOLTAGES[1])
    return Box(low, high)


def search(sampler: Sampler, box: Box) -> Search:
    size = len(sampler.symbols)
    degree = int(np.clip(_MOST_COLUMNS // size - 1, 1, DEGREE))
    samples, rates, constant = _sample(sampler, box, 3 * (degree + 1) * size + 200)
    moving = [
        i for i, state in enumerate(sampler.equations.states) if i not in constant and state.name != CLOCK
    ]
    exact = [term for index in moving for term in _exact_terms(sampler, index, samples)]
    if not exact:
        return Search([], np.zeros((0, 0)), constant, np.zeros(0), [], degree, samples)
    terms = exact + [term for i in moving for term in _polynomials(sampler.symbols[i], i, box, degree)]
    owners = np.array([term.state for term in terms])
    matrix = sampler([term.slope for term in terms], samples) * _balanced(rates)[:, owners]

    values, vectors = _spectrum(matrix, owners)
    count = int(np.sum(values < LAW_BELOW))
    near = [
        (float(value), _leading_states(vector * np.linalg.norm(matrix, axis=0), owners))
        for value, vector in zip(values, vectors, strict=True)
        if LAW_BELOW <= value < NO_LAW_ABOVE
    ]
    weights = np.zeros((0, len(terms)))
    if count:
        # Where the exact terms give every law, the polynomials would only add noise.
        exact_values, exact_vectors = _spectrum(matrix[:, : len(exact)], owners[: len(exact)])
        if np.sum(exact_values < LAW_BELOW) >= count:
            terms, matrix, vectors = exact, matrix[:, : len(exact)], exact_vectors
        voltage = [j for j, term in enumerate(terms) if term.state == sampler.equations.voltage]
        weights = _sparse_basis(matrix, vectors[:count], voltage[:1])
        # A singular value hardly feels the samples at which all of a law's terms are small.
        misses = np.max(np.abs(matrix @ weights.T) / (np.abs(matrix) @ np.abs(weights.T) + 1e-300), axis=0)
        sizes = np.linalg.norm(matrix, axis=0)
        near += [
            (float(values[count - 1]), _leading_states(law * sizes, owners[: len(terms)]))
            for law in weights[misses > _WORST_SAMPLE]
        ]
        weights = weights[misses <= _WORST_SAMPLE]
    return Search(terms, weights, constant, values, near, degree, samples)


def _sample(sampler: Sampler, box: Box, count: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """States at which the rates are finite, those rates, and the states that are held since they never move."""
    program, samples = sampler.program(sampler.rates), box.sample(count)
    constant: list[int] = []
    while True:
        (rates,) = program(samples, sampler.values, [0.0, 1.0])
        finite = np.isfinite(rates).all(axis=1)
        if finite.sum() < count // 2:
            if len(samples) > count:
                raise ComputationError(
                    f"The equations of {sampler.model.name} are not finite at most states near its start, so they "
                    "cannot be searched for conservation laws. Check its initial values."
                )
            samples, constant = box.sample(10 * count), []
            continue
        still = np.flatnonzero(~rates[finite].any(axis=0)).tolist()
        if still == constant:
            return samples[finite][:count], rates[finite][:count], constant
        constant = still
        samples[:, constant] = sampler.initial[constant]


def _exact_terms(sampler: Sampler, index: int, samples: np.ndarray) -> list[Term]:
    """A constant slope; and where the rate is b(x) times something else, 1 / b, as a rapid buffer needs."""
    state, rate = sampler.symbols[index], sampler.rates[index]
    linear = Term(index, ONE, 0)
    if sampler.states_under[rate] == {state} or index == sampler.equations.voltage:
        return [linear]
    factors = _own_factors(rate, state, sampler.states_under)
    slope = multiply_out({node: -power for node, power in factors.items()})
    if slope is ONE or samples[:, index].min() <= 0:
        return [linear]
    # A factor that vanishes where the state comes to rest, as in any decay, gives a law that is infinite there.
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


def _polynomials(state: Expr, index: int, box: Box, degree: int) -> list[Term]:
    low, high = float(box.low[index]), float(box.high[index])
    x = (state - (low + high) / 2) / ((high - low) / 2)
    series = [ONE, x]
    for n in range(1, degree - 1):
        series.append(((2 * n + 1) * x * series[n] - n * series[n - 1]) / (n + 1))
    return [Term(index, series[n], n) for n in range(1, degree)]


def _balanced(rates: np.ndarray) -> np.ndarray:
    """Each sample's rates over one number, so that no few samples outweigh the rest."""
    for _ in range(4):
        relative = np.abs(rates) / np.maximum(np.abs(rates).mean(axis=0), 1e-300)
        rates = rates / np.maximum(relative.mean(axis=1, keepdims=True), 1e-300)
    return rates


def _spectrum(matrix: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, rising, each with its weights on the columns.

    Each state's columns are made orthonormal first, so that a small value is a balance between states.
    """
    norms = np.linalg.norm(matrix, axis=0)
    blocks, back = [], []
    for owner in np.unique(owners):
        columns = np.flatnonzero(owners == owner)
        block = matrix[:, columns] / norms[columns]
        columns = columns[np.abs(np.diag(np.linalg.qr(block, mode="r"))) > 1e-13]
        q, r = np.linalg.qr(matrix[:, columns] / norms[columns])
        weights = np.zeros((len(columns), len(owners)))
        weights[:, columns] = np.linalg.inv(r).T / norms[columns]
        blocks.append(q)
        back.append(weights)
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.hstack(blocks), mode="r"))
    return values[::-1], (vectors @ np.vstack(back))[::-1]


def _leading_states(shares: np.ndarray, owners: np.ndarray) -> list[int]:
    sizes = np.bincount(owners, np.abs(shares))
    return [index for index in np.argsort(-sizes).tolist() if sizes[index] > 1e-4 * sizes.max()]


def _sparse_basis(matrix: np.ndarray, vectors: np.ndarray, first: list[int]) -> np.ndarray:
    """The same laws, each on few states. Only the first has the columns `first`."""
    norms = np.linalg.norm(matrix, axis=0)
    laws = np.linalg.qr((vectors * norms).T)[0].T
    has_first = bool(first) and np.abs(laws[:, first]).max() > _NEGLIGIBLE
    for row in range(len(laws)):
        sizes = np.abs(laws[row:])
        if row == 0 and has_first:
            sizes = sizes * np.isin(np.arange(len(norms)), first)
        below, column = np.unravel_index(sizes.argmax(), sizes.shape)
        laws[[row, row + below]] = laws[[row + below, row]]
        pivot = laws[row] / laws[row, column]
        laws -= np.outer(laws[:, column], pivot)
        laws[row] = pivot
    laws = np.array([_polished(matrix / norms, law) for law in laws])

    improved = True
    while improved:
        improved = False
        for row, other in np.ndindex(len(laws), len(laws)):
            shared = np.flatnonzero(laws[row] * laws[other])
            if other != row and len(shared) and not (other == 0 and has_first):
                trials = laws[row] - np.outer(laws[row, shared] / laws[other, shared], laws[other])
                trials[np.abs(trials) < 1e-6 * np.abs(laws[row])] = 0
                best = trials[np.count_nonzero(trials, axis=1).argmin()]
                if 0 < np.count_nonzero(best) < np.count_nonzero(laws[row]):
                    laws[row], improved = best, True
    return laws / norms


def _polished(matrix: np.ndarray, law: np.ndarray) -> np.ndarray:
    """`law` with no more terms than it needs, solved for again on those."""
    for threshold in 10.0 ** np.arange(-5, -14, -1):
        kept = np.flatnonzero(np.abs(law) > threshold * np.abs(law).max())
        _, values, vectors = np.linalg.svd(np.linalg.qr(matrix[:, kept], mode="r"))
        if values[-1] < max(10 * np.linalg.norm(matrix @ law) / np.linalg.norm(law), 1e-14):
            polished = np.zeros_like(law)
            polished[kept] = vectors[-1]
            return polished
    return law
