"""Expressions as sums of products of powers: a form in which mass action always looks alike.

The factors are symbols, their logarithms and their exponentials. Any other part of an expression, such as a
sum in a denominator, stays whole as one factor.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

from jaxbg.solve.expression import Expr, exp, log, walk

Monomial = frozenset[tuple[Expr, float]]  # factors with their powers
Sum = dict[Monomial, float]

UNITY: Monomial = frozenset()
_MOST_TERMS = 256  # of a product that is multiplied out
_ROUNDING = 1e-13


def expand(expression: Expr) -> Sum:
    sums: dict[Expr, Sum] = {}
    for node in walk([expression]):
        try:
            expanded = _expanded(node, *(sums[argument] for argument in node.arguments))
        except (ArithmeticError, ValueError):
            expanded = None
        sums[node] = _factor(node) if expanded is None else expanded
    return sums[expression]


def _factor(node: Expr) -> Sum:
    return {frozenset([(node, 1.0)]): 1.0}


def _expanded(node: Expr, *operands: Sum) -> Sum | None:
    a = operands[0] if operands else {}
    b = operands[-1] if operands else {}
    match node.operation:
        case "constant":
            return {UNITY: node.payload} if node.payload else {}
        case "add":
            return _collected([*a.items(), *b.items()])
        case "subtract":
            return _collected([*a.items(), *((monomial, -c) for monomial, c in b.items())])
        case "negative":
            return {monomial: -c for monomial, c in a.items()}
        case "multiply":
            return _times(a, b)
        case "divide":
            return _times(a, _power(b, -1.0))
        case "power" if set(b) <= {UNITY}:
            return _power(a, b.get(UNITY, 0.0))
        case "power" if set(a) == {UNITY}:
            return _exponential({monomial: c * math.log(a[UNITY]) for monomial, c in b.items()})
        case "exp":
            return _exponential(a)
        case "log":
            return _logarithm(a)
    return None


def _collected(terms: Iterable[tuple[Monomial, float]]) -> Sum:
    like: dict[Monomial, list[float]] = defaultdict(list)
    for monomial, coefficient in terms:
        like[monomial].append(coefficient)
    sums = {monomial: sum(parts) for monomial, parts in like.items()}
    # Written so that NaN is kept.
    return {m: c for m, c in sums.items() if not abs(c) <= _ROUNDING * min(map(abs, like[m])) < math.inf}


def _monomial(powers: Iterable[tuple[Expr, float]]) -> Monomial:
    joined: dict[Expr, float] = defaultdict(float)
    for factor, power in powers:
        joined[factor] += power
    # Rounded, so that a third and two thirds make one.
    return frozenset((f, float(f"{p:.14g}")) for f, p in joined.items() if abs(p) > _ROUNDING)


def _times(a: Sum | None, b: Sum | None) -> Sum | None:
    if a is None or b is None or (min(len(a), len(b)) > 1 and len(a) * len(b) > _MOST_TERMS):
        return None
    return _collected((_monomial([*m, *n]), c * d) for m, c in a.items() for n, d in b.items())


def _power(base: Sum, exponent: float) -> Sum | None:
    if len(base) == 1:
        ((monomial, coefficient),) = base.items()
        return {_monomial((f, p * exponent) for f, p in monomial): math.pow(coefficient, exponent)}
    if exponent not in range(9):
        return None
    result: Sum | None = {UNITY: 1.0}
    for _ in range(int(exponent)):
        result = _times(result, base)
    return result


def _exponential(exponent: Sum) -> Sum | None:
    powers = []
    for monomial, coefficient in exponent.items():
        match list(monomial):
            case []:
                pass
            case [(factor, 1.0)] if factor.operation in ("symbol", "log"):
                powers.append((factor.arguments[0] if factor.arguments else exp(factor), coefficient))
            case _:
                return None
    return {_monomial(powers): math.exp(exponent.get(UNITY, 0.0))}


def _logarithm(argument: Sum) -> Sum | None:
    ((monomial, coefficient),) = argument.items()
    terms = [(frozenset([(f.arguments[0] if f.operation == "exp" else log(f), 1.0)]), p) for f, p in monomial]
    return _collected([*terms, (UNITY, math.log(coefficient))])
