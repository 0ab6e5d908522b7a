"""Scalar expressions: the form in which every model reaches the solvers.

Equal expressions are one object, so shared work is done once, and zeros and ones fold away as an expression
is built. That is what makes a Jacobian sparse and a factorisation straight-line code. Symbols are only ever
keys: no name becomes code.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Union

import numpy as np

Like = Union["Expr", float]

# Each has this name in numpy and in jax.numpy. A comparison gives 1 or 0, and `where` tests for non-zero.
ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative", "power", "where")
COMPARISONS = ("less", "less_equal", "equal", "greater")  # only `guard` makes the last
FUNCTIONS = (
    *("exp", "expm1", "log", "sqrt", "abs", "floor", "ceil"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
)


class Expr:
    """A constant, a symbol, or an operation on other expressions. `==` is identity."""

    __slots__ = ("__weakref__", "arguments", "operation", "payload")
    __array_ufunc__ = None  # so that numpy's scalars defer to the reflected operators

    operation: str
    arguments: tuple["Expr", ...]
    payload: Any  # a constant's value or a symbol's name

    def __add__(self, other: Like) -> "Expr":
        other = as_expr(other)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        if other.operation == "negative":
            return self - other.arguments[0]
        if self.operation == "negative":
            return other - self.arguments[0]
        return apply("add", self, other)

    def __sub__(self, other: Like) -> "Expr":
        other = as_expr(other)
        if self is other:
            return ZERO
        if self is ZERO or other is ZERO or other.operation == "negative":
            return self + -other
        if self.operation == "negative":
            return -(self.arguments[0] + other)
        return apply("subtract", self, other)

    def __mul__(self, other: Like) -> "Expr":
        other = as_expr(other)
        for first, second in ((self, other), (other, self)):
            if first is ZERO or second is ONE:
                return first
            if second is MINUS_ONE:
                return -first
            if first.operation == "negative":
                return -(first.arguments[0] * second)
        return apply("multiply", self, other)

    def __truediv__(self, other: Like) -> "Expr":
        other = as_expr(other)
        if self is ZERO or other is ONE:
            return self
        return apply("divide", self, other)

    def __neg__(self) -> "Expr":
        return self.arguments[0] if self.operation == "negative" else apply("negative", self)

    def __pow__(self, exponent: Like) -> "Expr":
        exponent = as_expr(exponent)
        value = exponent.payload if exponent.operation == "constant" else math.inf
        if abs(value) > 16 or (2 * value) % 1:
            return apply("power", self, exponent)
        if value < 0:
            return 1 / self**-value
        if value % 1:
            return self ** (value - 0.5) * apply("sqrt", self)
        if value < 2:
            return self if value else ONE
        half = self ** (value // 2)
        return half * half * self ** (value % 2)

    def __radd__(self, other: float) -> "Expr":
        return as_expr(other) + self

    def __rsub__(self, other: float) -> "Expr":
        return as_expr(other) - self

    def __rmul__(self, other: float) -> "Expr":
        return as_expr(other) * self

    def __rtruediv__(self, other: float) -> "Expr":
        return as_expr(other) / self

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.operation, self.arguments, self.payload)

    def __repr__(self) -> str:
        return f"<{self.operation}>" if self.arguments else repr(self.payload)


_INTERNED: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


def _intern(operation: str, arguments: tuple[Expr, ...], payload: Any) -> Expr:
    key = (operation, payload, *map(id, arguments))
    node = _INTERNED.get(key)
    if node is None:
        node = Expr()
        node.operation, node.arguments, node.payload = operation, arguments, payload
        _INTERNED[key] = node
    return node


def as_expr(value: Like) -> Expr:
    return value if isinstance(value, Expr) else _intern("constant", (), float(value) + 0.0)


ZERO, ONE, MINUS_ONE = as_expr(0), as_expr(1), as_expr(-1)


def symbol(name: str) -> Expr:
    return _intern("symbol", (), name)


def symbols(prefix: str, count: int) -> tuple[Expr, ...]:
    """Numbered symbols for the solvers' own use. The NUL keeps them apart from any model's names."""
    return tuple(symbol(f"\0{prefix}{index}") for index in range(count))


def apply(operation: str, *arguments: Like) -> Expr:
    """An operation from ARITHMETIC, COMPARISONS or FUNCTIONS, worked out now if it is on constants."""
    nodes = tuple(map(as_expr, arguments))
    if all(node.operation == "constant" for node in nodes):
        with np.errstate(all="ignore"):
            return as_expr(getattr(np, operation)(*(node.payload for node in nodes)))
    return _intern(operation, nodes, None)


def exp(value: Like) -> Expr:
    return apply("exp", value)


def log(value: Like) -> Expr:
    return apply("log", value)


def less(left: Like, right: Like) -> Expr:
    return apply("less", left, right)


def guard(left: Like, right: Like) -> Expr:
    """`left < right`, for a choice whose branches meet. Nothing jumps there, so it is not counted as a switch."""
    return apply("greater", right, left)


def where(condition: Expr, if_true: Like, if_false: Like) -> Expr:
    """A choice. What the other branch gives, NaN included, reaches neither the value nor its derivatives."""
    if_true, if_false = as_expr(if_true), as_expr(if_false)
    if if_true is if_false or condition.operation == "constant":
        return if_true if condition.payload else if_false
    return apply("where", condition, if_true, if_false)


def maximum(left: Like, right: Like) -> Expr:
    return where(guard(left, right), right, left)


def minimum(left: Like, right: Like) -> Expr:
    return where(guard(right, left), right, left)


def bernoulli(x: Expr) -> Expr:
    """x / (exp(x) - 1), smooth through x = 0."""
    small = guard(apply("abs", x), 0.1)
    square = x * x
    # The first term left out is below 3e-18 where the series is used.
    series = 1 - 0.5 * x + square * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square * (1 / 1209600))))
    return where(small, series, x / where(small, 1.0, exp(x) - 1))


def total(terms: Iterable[Like]) -> Expr:
    """A sum as a balanced tree, whose depth and rounding error grow with the logarithm of its length."""
    level = [node for node in map(as_expr, terms) if node is not ZERO] or [ZERO]
    while len(level) > 1:
        level = [a + b for a, b in itertools.zip_longest(level[::2], level[1::2], fillvalue=ZERO)]
    return level[0]


def product(factors: Iterable[Like]) -> Expr:
    return math.prod(factors, start=ONE)  # type: ignore[return-value]


def walk(roots: Iterable[Expr]) -> Iterator[Expr]:
    """Every expression under `roots` once, each after its arguments."""
    seen: set[Expr] = set()
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending.extend((argument, False) for argument in reversed(node.arguments))


_SIMPLIFYING: dict[str, Callable[..., Expr]] = {
    "add": Expr.__add__,
    "subtract": Expr.__sub__,
    "multiply": Expr.__mul__,
    "divide": Expr.__truediv__,
    "negative": Expr.__neg__,
    "power": Expr.__pow__,
    "where": where,
}


def rebuild(operation: str, *arguments: Expr) -> Expr:
    """`apply`, with the simplifications that the operators make."""
    simplifying = _SIMPLIFYING.get(operation)
    return simplifying(*arguments) if simplifying else apply(operation, *arguments)


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Like]) -> list[Expr]:
    roots = list(roots)
    new = {old: as_expr(value) for old, value in replacements.items()}
    for node in walk(roots):
        if node not in new:
            arguments = tuple(new[argument] for argument in node.arguments)
            new[node] = node if arguments == node.arguments else rebuild(node.operation, *arguments)
    return [new[root] for root in roots]


def depending_on(roots: Iterable[Expr], sources: Iterable[Expr]) -> set[Expr]:
    """`sources`, and the expressions under `roots` that change with any of them."""
    found = set(sources)
    for node in walk(roots):
        if not found.isdisjoint(node.arguments):
            found.add(node)
    return found


def outside_branches(roots: Iterable[Expr]) -> set[Expr]:
    """The expressions that are reached from `roots` without entering a `where`, and so are always used."""
    found = set(roots)
    for node in reversed(list(walk(found))):
        if node in found and node.operation != "where":
            found.update(node.arguments)
    return found
