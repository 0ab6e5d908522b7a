"""Forms whose value is finite, but which floating point cannot evaluate or differentiate as written."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxbg.solve.differentiate import push_forward
from jaxbg.solve.expression import (
    MINUS_ONE,
    ONE,
    ZERO,
    Expr,
    bernoulli,
    depending_on,
    minimum,
    rebuild,
    walk,
)
from jaxbg.solve.factors import Factors, factors_of, multiply_out
from jaxbg.solve.program import Program

_STEEP, _SATURATED = 100.0, 300.0  # exponents; the square of exp(300) is still finite


def remove_singularities(roots: Sequence[Expr], states: Sequence[Expr], point: Mapping[Expr, float]) -> list[Expr]:
    """w / (exp(u) - 1) and its reciprocal, with w a multiple of u, made finite and smooth where u = 0.

    `point` has a typical value for every symbol.
    """
    # The parameters are scattered too, so that a multiple which holds only at their present values is left.
    scatter = np.random.default_rng(0).uniform(0.7, 1.3, (2, 4, len(point)))
    samples = np.array(list(point.values())) * scatter[0] + 1e-6 * scatter[1]
    varying = depending_on(roots, states)
    relevant = depending_on(roots, [node for node in walk(roots) if node in varying and _exponent(node)])

    def ratio(w: Expr, u: Expr) -> Expr | None:
        """w / u, if that does not change with the states."""
        under_w = set(walk([w]))
        for shared in reversed([node for node in walk([u]) if node in varying and node in under_w]):
            slopes = slope_w, slope_u = push_forward([w, u], {shared: ONE})
            if ZERO not in slopes and set(states).isdisjoint(walk(slopes)):
                left, right = Program([list(point)], [[w * slope_u], [u * slope_w]])(samples)
                return slope_w / slope_u if np.allclose(left, right, rtol=1e-11, atol=0) else None
        return None

    def cancel(factors: Factors) -> Iterator[Expr]:
        for node, power in factors.items():
            if node not in varying or abs(power) != 1 or not (found := _exponent(node)):
                continue
            u, sign = found
            for w in (w for w in factors if w in varying and factors[w] * power < 0):
                if (multiple := ratio(w, u)) is not None:
                    rest = factors | {node: 0, w: factors[w] + power}
                    yield multiply_out(rest) * (sign * multiple * bernoulli(u)) ** -power

    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        arguments = tuple(new[argument] for argument in node.arguments)
        result = node if arguments == node.arguments else rebuild(node.operation, *arguments)
        if node in relevant and result.operation in ("multiply", "divide"):
            varying |= depending_on([result], states) if result not in varying else set()
            result = next(cancel(factors_of(result, varying.__contains__)), result)
        new[node] = result
    return [new[root] for root in roots]


def saturate_sigmoids(
    roots: Sequence[Expr], probes: Mapping[Expr, np.ndarray], unbounded: Sequence[Expr]
) -> list[Expr]:
    """Keep exp(u) from overflowing in a steep 1 / (1 + exp(u)), whose slope would then be infinity times 0.

    That changes the sigmoid by less than 1e-130. `probes` has values across the range of every symbol, except the
    `unbounded` ones, whose range is not known: calcium in a cleft rises a hundredfold in a beat.
    """
    denominators = (node.arguments[1] for node in walk(roots) if node.operation == "divide")
    sums = (factor for node in denominators for factor in factors_of(node) if factor.operation == "add")
    terms = (factor for node in sums for term in node.arguments for factor in factors_of(term))
    exponentials = list({term: None for term in terms if term.operation == "exp"})
    program = Program([list(probes)], [[node.arguments[0] for node in exponentials]])
    (exponents,) = program(np.stack(np.broadcast_arrays(*probes.values()), axis=-1))
    steep = {node for node, column in zip(exponentials, exponents.T, strict=True) if np.any(column > _STEEP)}
    steep |= depending_on(exponentials, unbounded).intersection(exponentials)
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        arguments = tuple(new[argument] for argument in node.arguments)
        if node in steep:
            arguments = (minimum(arguments[0], _SATURATED),)
        new[node] = node if arguments == node.arguments else rebuild(node.operation, *arguments)
    return [new[root] for root in roots]


def _exponent(node: Expr) -> tuple[Expr, int] | None:
    """u and the sign, if `node` is exp(u) - 1 or its negative."""
    if node.operation in ("add", "subtract"):
        for position in (0, 1):
            exponential, other = node.arguments[position], node.arguments[1 - position]
            if exponential.operation == "exp" and other is (MINUS_ONE if node.operation == "add" else ONE):
                return exponential.arguments[0], -1 if node.operation == "subtract" and position else 1
    return None
