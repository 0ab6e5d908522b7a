"""Derivatives of expressions, as expressions: sparse Jacobians, and products with them from either side."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from jaxbg.solve.expression import (
    COMPARISONS,
    MINUS_ONE,
    ONE,
    ZERO,
    Expr,
    apply,
    depending_on,
    less,
    log,
    outside_branches,
    total,
    walk,
    where,
)

# The partial derivatives of an operation, from its value and its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda value, a, b: (ONE, ONE),
    "subtract": lambda value, a, b: (ONE, MINUS_ONE),
    "multiply": lambda value, a, b: (b, a),
    "divide": lambda value, a, b: (1 / b, -value * (1 / b)),
    "negative": lambda value, a: (MINUS_ONE,),
    "power": lambda value, a, b: (b * a ** (b - 1), value * log(where(less(0, a), a, 1))),
    "exp": lambda value, a: (value,),
    "expm1": lambda value, a: (value + 1,),
    "log": lambda value, a: (1 / a,),
    "sqrt": lambda value, a: (0.5 / value,),
    "abs": lambda value, a: (where(less(a, 0), -1, 1),),
    "sin": lambda value, a: (apply("cos", a),),
    "cos": lambda value, a: (-apply("sin", a),),
    "tan": lambda value, a: (1 + value * value,),
    "arcsin": lambda value, a: ((1 - a * a) ** -0.5,),
    "arccos": lambda value, a: (-((1 - a * a) ** -0.5),),
    "arctan": lambda value, a: (1 / (1 + a * a),),
    "sinh": lambda value, a: (apply("cosh", a),),
    "cosh": lambda value, a: (apply("sinh", a),),
    "tanh": lambda value, a: (1 - value * value,),
}
_PIECEWISE_CONSTANT = frozenset((*COMPARISONS, "floor", "ceil"))


def _chain(node: Expr, changes: Sequence[Expr]) -> Expr:
    """How `node` changes when its arguments change by `changes`."""
    if node.operation in _PIECEWISE_CONSTANT or all(change is ZERO for change in changes):
        return ZERO
    if node.operation == "where":
        return where(node.arguments[0], changes[1], changes[2])
    partials = _PARTIALS[node.operation](node, *node.arguments)
    return total(partial * change for partial, change in zip(partials, changes, strict=True))


def jacobian(outputs: Sequence[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """For each output, its derivatives that are not zero, by the index of the variable."""
    rows: dict[Expr, dict[int, Expr]] = {variable: {index: ONE} for index, variable in enumerate(variables)}
    for node in walk(outputs):
        if node not in rows:
            parts = [rows[argument] for argument in node.arguments]
            row = {
                column: _chain(node, [part.get(column, ZERO) for part in parts])
                for column in sorted(set().union(*parts))
            }
            rows[node] = {column: entry for column, entry in row.items() if entry is not ZERO}
    return [rows[output] for output in outputs]


def push_forward(outputs: Sequence[Expr], tangents: Mapping[Expr, Expr]) -> list[Expr]:
    """The change in each output when the symbols change by `tangents`."""
    changes = dict(tangents)
    for node in walk(outputs):
        if node not in changes:
            changes[node] = _chain(node, [changes[argument] for argument in node.arguments])
    return [changes[output] for output in outputs]


def pull_back(outputs: Sequence[Expr], weights: Sequence[Expr], variables: Sequence[Expr]) -> list[Expr]:
    """The gradient, by `variables`, of the sum of the outputs times their weights."""
    nodes = list(walk(outputs))
    active = depending_on(outputs, variables)
    always_used = outside_branches(outputs)
    shares: dict[Expr, list[Expr]] = defaultdict(list)
    for output, weight in zip(outputs, weights, strict=True):
        shares[output].append(weight)
    for node in reversed(nodes):
        if not node.arguments or node not in active or node.operation in _PIECEWISE_CONSTANT:
            continue
        weight = total(shares.pop(node, ()))
        if node.operation == "where":
            condition, if_true, if_false = node.arguments
            shares[if_true].append(where(condition, weight, 0))
            shares[if_false].append(where(condition, 0, weight))
            continue
        for argument, partial in zip(node.arguments, _PARTIALS[node.operation](node, *node.arguments), strict=True):
            share = partial * weight
            if node not in always_used and partial.operation != "constant":
                # In a branch that was not taken the weight is 0, but the partial may be infinite.
                share = where(apply("equal", weight, 0), 0, share)
            shares[argument].append(share)
    return [total(shares[variable]) for variable in variables]
