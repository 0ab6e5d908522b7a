"""The search for conservation laws H = sum of phi_i(x_i), in equations that have no stoichiometry.

Each slope phi_i' is a sum of known functions of x_i, so that grad H . f = 0 is linear in their weights. At
random states that gives a matrix, whose null space holds the laws.
"""

from typing import NamedTuple

import numpy as np

from jaxbg.analysis.audit_algebra import balanced, equilibrated, sparse_basis, spectrum
from jaxbg.analysis.audit_sampling import Box, Sampler, sample_rates
from jaxbg.analysis.audit_terms import Pieces, Term, exact_terms, fluxes, polynomials, whole_flows
from jaxbg.reduce.imported import CLOCK

# A singular value below the first is a law, and one above the second is none. Between them it is undecided.
LAW_BELOW, NO_LAW_ABOVE = 1e-12, 1e-8
DEGREE = 7  # of the polynomials phi_i
_MOST_COLUMNS = 2400  # past which the degree is lowered
_TRACE = 1e-14  # of a null vector; a term below it is rounding
_WORST_SAMPLE = 1e-7  # of a law: dH/dt over the sum of the sizes of its terms


class Candidate(NamedTuple):
    """A sum that nearly holds."""

    singular_value: float
    weights: dict[Term, float]
    states: list[int]  # those that matter in it, the most first


class Search(NamedTuple):
    terms: list[Term]
    weights: np.ndarray  # (laws, terms)
    pieces: Pieces
    constant: list[int]  # the states whose rate is zero, which are in no law
    singular_values: np.ndarray  # rising, with the laws' first
    candidates: list[Candidate]
    degree: int
    samples: np.ndarray


def search(sampler: Sampler, box: Box) -> Search:
    states = sampler.equations.states
    degree = int(np.clip(_MOST_COLUMNS // len(states) - 1, 1, DEGREE))
    samples, rates, constant = sample_rates(sampler, box, 3 * (degree + 1) * len(states) + 200)
    moving = [index for index, state in enumerate(states) if index not in constant and state.name != CLOCK]
    exact = [term for index in moving for term in exact_terms(sampler, index, samples)]
    terms = exact + [term for index in moving for term in polynomials(states[index].symbol, index, box, degree)]
    nothing = Search([], np.zeros((0, 0)), whole_flows(sampler, []), constant, np.zeros(0), [], degree, samples)
    if not terms:
        return nothing
    owners = np.array([term.state for term in terms])
    matrix = sampler([term.slope for term in terms], samples) * balanced(rates)[:, owners]
    values, vectors = spectrum(matrix, owners)
    count = int(np.sum(values < LAW_BELOW))
    near = np.flatnonzero((values >= LAW_BELOW) & (values < NO_LAW_ABOVE))
    candidates = [_candidate(values[index], vectors[index], terms, matrix) for index in near]
    if not count:
        return nothing._replace(singular_values=values, candidates=candidates)

    # Of three ways to write the same laws, the first that gives them all has the least noise.
    columns = np.arange(len(exact))
    exact_values, null = spectrum(matrix[:, columns], owners[columns])
    if np.sum(exact_values < LAW_BELOW) < count:
        columns, null = np.arange(len(terms)), vectors
        evident = np.zeros((0, 0))
    else:
        shares = np.abs(null[:count]).max(axis=0) * np.linalg.norm(matrix[:, columns], axis=0)
        columns = columns[shares > _TRACE]
        pieces, stoichiometry = fluxes(sampler, [terms[column] for column in columns], samples)
        source, evident = _null_space(stoichiometry)
    chosen, matrix = [terms[column] for column in columns], matrix[:, columns]
    if len(evident) == count:
        null = evident
    else:
        pieces, source, null = whole_flows(sampler, chosen), matrix, null[:, columns]
    voltage = [column for column, term in enumerate(chosen) if term.state == sampler.equations.voltage]
    inside = [sampler.state_reported_as(key) for key in ("Ki_mM", "Nai_mM")]
    spared = np.array([term.state in inside for term in chosen])
    weights = sparse_basis(source, null[:count], voltage[:1], spared)

    # A singular value hardly feels the samples at which all of a law's terms are small.
    misses = np.abs(matrix @ weights.T) / (np.abs(matrix) @ np.abs(weights.T) + 1e-300)
    holds = misses.max(axis=0) <= _WORST_SAMPLE
    candidates += [_candidate(values[count - 1], law, chosen, matrix) for law in weights[~holds]]
    return Search(chosen, weights[holds], pieces, constant, values, candidates, degree, samples)


def _null_space(stoichiometry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with its rows balanced, and its null vectors."""
    if not stoichiometry.any(axis=0).all():
        return stoichiometry, np.zeros((0, 0))
    size = stoichiometry.shape[1]
    matrix = np.vstack([equilibrated(stoichiometry), np.zeros((size, size))])
    values, vectors = spectrum(matrix, np.arange(size))
    return matrix, vectors[values < LAW_BELOW]


def _candidate(value: float, vector: np.ndarray, terms: list[Term], matrix: np.ndarray) -> Candidate:
    shares = np.abs(vector) * np.linalg.norm(matrix, axis=0)
    sizes = np.bincount([term.state for term in terms], shares)
    states = [index for index in np.argsort(-sizes).tolist() if sizes[index] > 1e-4 * sizes.max()]
    weights = {term: weight for term, weight in zip(terms, vector.tolist(), strict=True) if term.state in states}
    return Candidate(float(value), weights, states)
