"""A document's equations as expressions. A name in a file is only ever a key."""

import graphlib
import math
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple

import myokit

from jaxbg.errors import InputError
from jaxbg.io.foreign.document import Document, Variable, conversion
from jaxbg.solve.expression import Expr, apply, as_expr, less, log, where


def _piecewise(*operands: Expr) -> Expr:
    *pieces, result = operands
    for condition, value in reversed(list(zip(pieces[::2], pieces[1::2], strict=True))):
        result = where(condition, value, result)
    return result


def _function(name: str) -> Callable[..., Expr]:
    return lambda *operands: apply(name, *operands)


_OPERATIONS: dict[type, Callable[..., Expr]] = {
    myokit.PrefixPlus: lambda a: a,
    myokit.PrefixMinus: operator.neg,
    myokit.Plus: operator.add,
    myokit.Minus: operator.sub,
    myokit.Multiply: operator.mul,
    myokit.Divide: operator.truediv,
    myokit.Power: operator.pow,
    myokit.Quotient: lambda a, b: apply("floor", a / b),
    myokit.Remainder: lambda a, b: a - b * apply("floor", a / b),
    myokit.Log: lambda a, base=None: log(a) if base is None else log(a) / log(base),
    myokit.Log10: lambda a: log(a) / math.log(10),
    myokit.ASin: _function("arcsin"),
    myokit.ACos: _function("arccos"),
    myokit.ATan: _function("arctan"),
    **{
        kind: _function(kind.__name__.lower()) for kind in (myokit.Sqrt, myokit.Exp, myokit.Sin, myokit.Cos, myokit.Tan)
    },
    **{kind: _function(kind.__name__.lower()) for kind in (myokit.Floor, myokit.Ceil, myokit.Abs)},
    myokit.If: _piecewise,
    myokit.Piecewise: _piecewise,
    myokit.Equal: _function("equal"),
    myokit.NotEqual: lambda a, b: where(apply("equal", a, b), 0, 1),
    myokit.Less: less,
    myokit.More: lambda a, b: less(b, a),
    myokit.LessEqual: _function("less_equal"),
    myokit.MoreEqual: lambda a, b: apply("less_equal", b, a),
    myokit.Not: lambda a: where(a, 0, 1),
    myokit.And: lambda a, b: where(a, b, 0),
    myokit.Or: lambda a, b: where(a, 1, b),
}


class _Step(NamedTuple):
    variable: Variable
    is_rate: bool


class Translation:
    """Every variable's value in its own unit, and every state's rate in the unit of the document's time.

    `given` holds the states, the time and the constants, and whatever else is to be replaced.
    """

    def __init__(
        self,
        document: Document,
        given: Mapping[Variable, Expr],
        scales: Mapping[Variable, Expr] | None = None,
    ) -> None:
        self.document = document
        self.values = dict(given)
        self.rates: dict[Variable, Expr] = {}
        for variable, is_rate in self._in_order():
            if is_rate:
                self.rates[variable] = self.of(variable.formula, variable) / self._per_time(variable)
            elif variable not in given:
                self.values[variable] = (scales or {}).get(variable, 1) * self.of(variable.formula, variable)

    def of(self, formula: myokit.Expression, user: Variable) -> Expr:
        if isinstance(formula, myokit.Number):
            return as_expr(formula.value())
        if isinstance(formula, myokit.Name | myokit.Derivative):
            return self._reference(formula, user)
        if type(formula) not in _OPERATIONS:
            raise user.problem(f"uses {type(formula).__name__}, which is not supported.")
        return _OPERATIONS[type(formula)](*(self.of(operand, user) for operand in formula))

    def _reference(self, reference: myokit.LhsExpression, user: Variable) -> Expr:
        local = self.document.referred_to(reference)
        origin = local.origin
        factor = 1.0 if local is origin else conversion(origin.unit, local.unit)
        if factor is None:
            raise local.problem(
                f"is in {local.unit}, but is connected to {origin.qualified} in {origin.unit}. "
                "Give the two units of the same kind."
            )
        if isinstance(reference, myokit.Derivative):
            if not origin.is_state:
                raise user.problem(f"uses the derivative of {origin.qualified}, which is not a state.")
            return factor * self._per_time(local) * self.rates[origin]
        if origin not in self.values:
            raise origin.problem(
                f"has no value, and {user.qualified} uses it. Give it a value or an equation, or connect it."
            )
        return factor * self.values[origin]

    def _per_time(self, variable: Variable) -> float:
        """How many of the document's units of time make the one in which `variable` is differentiated."""
        if variable.time_unit is None:
            return 1.0
        factor = conversion(variable.time_unit, self.document.time.unit)
        if factor is None:
            raise variable.problem(
                f"is differentiated by a time in {variable.time_unit}, but the model's time is in "
                f"{self.document.time.unit}. Give the two units of the same kind."
            )
        return factor

    def _in_order(self) -> list[_Step]:
        needs = {
            _Step(variable, variable.is_state): [
                _Step(self.document.referred_to(reference).origin, isinstance(reference, myokit.Derivative))
                for reference in variable.formula.references()
            ]
            for variable in self.document.own
            if variable.formula is not None and (variable.is_state or variable not in self.values)
        }
        try:
            return [step for step in graphlib.TopologicalSorter(needs).static_order() if step in needs]
        except graphlib.CycleError as error:
            loop = [step.variable for step in reversed(error.args[1])]
            raise InputError(
                f"{loop[0].place}: algebraic loops are not supported, and these variables each need the "
                f"next: {' -> '.join(variable.qualified for variable in loop)}. Solve for one of them."
            ) from None
