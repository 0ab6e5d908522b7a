"""The laws that the search finds, as expressions of the states and of the model's parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbg.analysis.audit_sampling import Sampler, box_around
from jaxbg.analysis.audit_search import Search, search
from jaxbg.analysis.audit_terms import Pieces, Term
from jaxbg.reduce.equations import EquationModel
from jaxbg.solve.expression import (
    Expr,
    apply,
    as_expr,
    exp,
    log,
    product,
    substitute,
    symbol,
    total,
    where,
)
from jaxbg.solve.program import is_traced

_NODES = 32  # of the quadrature that gives a buffered ion's total
_NUDGE = 1e-3  # in the logarithm of a parameter
_BROKEN = 1e-10  # of the sum of the sizes of a law's terms


class Conserved(NamedTuple):
    name: str
    terms: list[Term]
    weights: np.ndarray
    parts: list[Expr]  # each term's integral, times its weight
    slopes: list[Expr]  # the derivative of each part
    unit: str
    fragile: list[str]  # the parameters at whose present value alone it holds


def with_laws(model: EquationModel) -> EquationModel:
    """The model with its conservation laws, and its states that never change, as `invariants`.

    They are found at the model's values. Under `jit` or `vmap`, where those are unknown, they are found
    at the file's. Their coefficients follow the parameters as powers, so their derivatives are right.
    """
    structure = model.structure
    if structure.equations.invariants:
        return model
    values = jax.lax.stop_gradient(model.values) if is_traced(model.values) else model.values
    if is_traced(values) or np.ndim(values) != 1:
        values = getattr(structure, "defaults", None)
    if values is None:
        return model
    return EquationModel(model.values, _with_invariants(structure, tuple(np.asarray(values).tolist())))


def forget_laws() -> None:
    """Make `with_laws` search again."""
    _with_invariants.cache_clear()


@functools.lru_cache(maxsize=64)
def _with_invariants(structure: Any, values: tuple[float, ...]) -> Any:
    sampler = Sampler(EquationModel(np.array(values), structure))
    found = search(sampler, box_around(sampler, sampler.initial[None]))
    states = structure.equations.states
    invariants = {law.name: _where_it_holds(sampler, law) for law in conserved_quantities(sampler, found)}
    invariants |= {f"{states[index].name}, which never changes": states[index].symbol for index in found.constant}
    if not invariants:
        return structure
    return dataclasses.replace(structure, equations=dataclasses.replace(structure.equations, invariants=invariants))


def _where_it_holds(sampler: Sampler, law: Conserved) -> Expr:
    """NaN at values that break the law, so that a search for the steady state fails and does not mislead."""
    holds = product(apply("equal", symbol(name), float(sampler.model[name])) for name in law.fragile)
    return total(law.parts) * where(holds, 1.0, np.nan) if law.fragile else total(law.parts)


def conserved_quantities(sampler: Sampler, found: Search) -> list[Conserved]:
    laws: list[Conserved] = []
    for row in found.weights:
        columns = sorted(np.flatnonzero(row).tolist(), key=lambda column: found.terms[column].state)
        terms, weights = [found.terms[column] for column in columns], row[columns]
        reference = _reference(sampler, terms, weights)
        weights = weights / weights[reference]
        powers, fragile = _powers(sampler, found.samples, found.pieces.of(columns), weights, reference)
        coefficients = [_monomial(sampler, weight, powers[:, j]) for j, weight in enumerate(weights)]
        pairs = list(zip(coefficients, terms, strict=True))
        parts = [coefficient * integral(sampler, term) for coefficient, term in pairs]
        slopes = [coefficient * term.slope for coefficient, term in pairs]
        name, unit = _name(sampler, terms), solver_unit(sampler, terms[reference].state)
        name += f" ({len(laws) + 1})" if any(law.name == name for law in laws) else ""
        laws.append(Conserved(name, terms, weights, parts, slopes, unit, fragile))
    return laws


def solver_unit(sampler: Sampler, index: int) -> str:
    equations = sampler.equations
    own = getattr(equations.outputs.get(equations.states[index].name), "unit", "")
    return {equations.voltage: "mV", equations.calcium: "mM"}.get(index, own)


def _name(sampler: Sampler, terms: list[Term]) -> str:
    states = list(dict.fromkeys(term.state for term in terms))
    if sampler.equations.voltage in states and len(states) > 1:
        return "charge"
    names = [sampler.equations.states[index].name for index in states]
    return f"the total of {', '.join(names[:3])}{', ...' if len(names) > 3 else ''}"


def _reference(sampler: Sampler, terms: list[Term], weights: np.ndarray) -> int:
    """The term whose weight is to be 1: that of K or Na inside the cell, or else one of middling weight."""
    linear = [j for j, term in enumerate(terms) if term.degree == 0] or list(range(len(terms)))
    for key in ("Ki_mM", "Nai_mM"):
        for j in (j for j in linear if terms[j].state == sampler.state_reported_as(key)):
            return j
    others = [j for j in linear if terms[j].state != sampler.equations.voltage] or linear
    others.sort(key=lambda j: float(f"{abs(weights[j]):.6g}"))
    return others[(len(others) - 1) // 2]


def _powers(
    sampler: Sampler, samples: np.ndarray, pieces: Pieces, weights: np.ndarray, reference: int
) -> tuple[np.ndarray, list[str]]:
    """d ln(weight) / d ln(parameter) for each parameter and term, and the parameters that break the law."""
    program, values, count = sampler.program(pieces.expressions), sampler.values, len(weights)
    nudged = values * np.exp(_NUDGE * np.eye(len(values)) * np.array([1, -1])[:, None, None])
    states = samples[: 4 if pieces.groups.any() else 3 * count + 20]
    groups = np.equal.outer(pieces.groups, np.arange(pieces.groups.max() + 1)).astype(float)

    def shares(states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each piece over the sum of the sizes in its group."""
        numbers = np.nan_to_num(program(states, values[..., None, :], [0.0, 1.0])[0]) * weights[pieces.terms]
        return numbers / (np.abs(numbers) @ groups + 1e-300)[..., pieces.groups]

    def misses(values: np.ndarray) -> np.ndarray:
        return shares(states[:4], values) @ groups

    powers, fragile = np.zeros((len(values), count)), []
    free = np.arange(count) != reference
    for position in np.flatnonzero(np.abs(misses(nudged[0]) - misses(values)).max(axis=(1, 2)) > 1e-13):
        changes = []
        for table in pieces.table(shares(states, nudged[:, position]), count).reshape(2, -1, count):
            norms = np.maximum(np.linalg.norm(table[:, free], axis=0), 1e-300)
            change = np.linalg.lstsq(table[:, free] / norms, -table.sum(axis=1), rcond=None)[0] / norms
            if np.abs(table.sum(axis=1) + table[:, free] @ change).max() < _BROKEN and np.all(change > -1):
                changes.append(np.log1p(change))
        if len(changes) == 2:
            powers[position, free] = (changes[0] - changes[1]) / (2 * _NUDGE)
        else:
            fragile.append(sampler.model.names[position])
    return np.where(np.abs(powers - powers.round()) < 1e-6, powers.round(), powers.round(8)), fragile


def _monomial(sampler: Sampler, weight: float, powers: np.ndarray) -> Expr:
    names, values = sampler.model.names, sampler.values
    ratios = ((symbol(names[k]) / values[k]) ** float(powers[k]) for k in np.flatnonzero(powers))
    # Without the noise in its last digits, the same law is the same expression each time that it is found.
    return as_expr(float(f"{weight:.12g}")) * product(ratios)


def integral(sampler: Sampler, term: Term) -> Expr:
    """Of a term's slope. It is from 0 if that can be, so that for a buffered ion it is free plus bound."""
    state = sampler.symbols[term.state]
    if term.degree == 0:
        return state
    nodes, weights = np.polynomial.legendre.leggauss(_NODES if term.degree is None else term.degree // 2 + 1)
    fractions = ((nodes + 1) / 2).tolist()
    if term.degree is not None:
        points, widths = [state * fraction for fraction in fractions], [state] * len(nodes)
    else:
        # Even steps in the logarithm, since a buffer's affinity may be far below the concentration.
        shift = 1e-2 * float(sampler.floors[term.state])
        start = 0.0 if starts_at_zero(sampler, term) else 1.0 - shift
        span = log((state + shift) / (start + shift))
        grown = [(start + shift) * exp(span * fraction) for fraction in fractions]
        points, widths = [point - shift for point in grown], [point * span for point in grown]
    slopes = [substitute([term.slope], {state: point})[0] for point in points]
    return total(w / 2 * width * slope for w, width, slope in zip(weights.tolist(), widths, slopes, strict=True))


def starts_at_zero(sampler: Sampler, term: Term) -> bool:
    return bool(np.isfinite(sampler([term.slope], np.zeros(len(sampler.symbols)))).all())
