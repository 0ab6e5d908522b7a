"""libsbml's syntax trees as expressions, in which whatever is constant has been worked out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import libsbml

from jaxbg.solve.expression import (
    FUNCTIONS,
    ONE,
    ZERO,
    Expr,
    apply,
    as_expr,
    less,
    log,
    maximum,
    minimum,
    product,
    total,
    where,
)

Lookup = Callable[[str], Expr]
TIME = "\0time"  # what a lookup is asked for the time; no identifier has a NUL
MAX_STEPS = 200_000  # inside the calls of one formula: functions that call each other can double at each level


class Unreadable(Exception):
    """A formula has no value. The text says why, and reads on from "it"."""


def _truth(value: Expr) -> Expr:
    return where(value, 1.0, 0.0)


def _chain(compare: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    return lambda *values: product(compare(a, b) for a, b in itertools.pairwise(values))


def _piecewise(*operands: Expr) -> Expr:
    result = operands[-1] if len(operands) % 2 else as_expr(math.nan)
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        result = where(condition, value, result)
    return result


def _quotient(a: Expr, b: Expr) -> Expr:
    return where(less(a / b, 0), apply("ceil", a / b), apply("floor", a / b))


def _factorial(n: Expr) -> Expr:
    if n.operation != "constant" or not 0 <= n.payload <= 170:
        raise Unreadable("takes the factorial of something that is no small constant")
    return as_expr(math.gamma(n.payload + 1))


_OPERATORS: dict[str, Callable[..., Expr]] = {
    **{name: functools.partial(apply, name) for name in FUNCTIONS},
    "ceiling": functools.partial(apply, "ceil"),
    "plus": lambda *terms: total(terms),
    "times": lambda *factors: product(factors),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": lambda a, b: a / b,
    "power": lambda a, b: apply("power", a, b),
    "root": lambda degree, a: apply("power", a, 1 / degree),
    "ln": log,
    "log": lambda base, a: log(a) / log(base),
    "factorial": _factorial,
    "piecewise": _piecewise,
    "max": lambda *values: functools.reduce(maximum, values),
    "min": lambda *values: functools.reduce(minimum, values),
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
    "lt": _chain(less),
    "gt": _chain(lambda a, b: less(b, a)),
    "leq": _chain(lambda a, b: apply("less_equal", a, b)),
    "geq": _chain(lambda a, b: apply("less_equal", b, a)),
    "eq": _chain(lambda a, b: apply("equal", a, b)),
    "neq": lambda a, b: 1 - apply("equal", a, b),
    "not": lambda a: 1 - _truth(a),
    "and": lambda *values: product(map(_truth, values)),
    "or": lambda *values: _truth(total(map(_truth, values))),
    "xor": lambda *values: functools.reduce(lambda a, b: where(b, 1 - a, a), values, ZERO),
    "implies": lambda a, b: where(a, _truth(b), 1.0),
}
_BY_TYPE = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_FUNCTION_POWER: "power",
    libsbml.AST_FUNCTION_DELAY: "delay()",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf()",
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_PI: as_expr(math.pi),
    libsbml.AST_CONSTANT_E: as_expr(math.e),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: as_expr(6.02214179e23),  # the value that SBML level 3 fixes
}


def translate(tree: Any, lookup: Lookup, functions: Mapping[str, Any]) -> Expr:
    """`lookup` gives what an identifier stands for, and `functions` holds the file's definitions."""
    steps = itertools.count()

    def visit(node: Any, names: Lookup) -> Expr:
        if node is None:
            raise Unreadable("has no formula")
        if names is not lookup and next(steps) > MAX_STEPS:
            raise Unreadable(f"takes more than {MAX_STEPS:,} steps to expand")
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return names(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return lookup(TIME)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return as_expr(node.getValue())
        operands = [visit(child, names) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return call(node.getName(), operands)
        name = _BY_TYPE.get(kind) or node.getName()
        if name not in _OPERATORS:
            raise Unreadable(f"uses {name}, which is not supported")
        try:
            return _OPERATORS[name](*operands)
        except (TypeError, IndexError):
            raise Unreadable(f"gives {name} {len(operands)} operands") from None

    def call(name: str, operands: Sequence[Expr]) -> Expr:
        definition = functions.get(name)
        if definition is None or definition.getNumArguments() != len(operands):
            raise Unreadable(f"calls {name}, and no function of that name takes {len(operands)} arguments")
        bound = {definition.getArgument(index).getName(): value for index, value in enumerate(operands)}
        return visit(definition.getBody(), lambda key: bound[key] if key in bound else lookup(key))

    return visit(tree, lookup)


def _operands(node: Any) -> list[Any]:
    """libsbml nests a long sum or product in pairs, deeper than Python can recurse."""
    kind = node.getType()
    operands, pending = [], [node]
    while pending:
        part = pending.pop()
        if part is node or (kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and part.getType() == kind):
            pending += [part.getChild(index) for index in reversed(range(part.getNumChildren()))]
        else:
            operands.append(part)
    return operands
