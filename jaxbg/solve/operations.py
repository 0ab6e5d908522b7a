"""Single operations of a program as StableHLO, on rows of one shape."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.extend.mlir.dialects.stablehlo import add, divide, multiply, select, subtract

# The other functions are written in terms of these, since not every XLA has them.
_NAMES = {
    **{name: name for name in ("add", "subtract", "multiply", "divide", "power")},
    **{name: name for name in ("log", "sqrt", "abs", "floor", "ceil", "tan", "tanh")},
    **{"negative": "negate", "exp": "exponential", "expm1": "exponential_minus_one"},
    **{"sin": "sine", "cos": "cosine"},
}
_DIRECTIONS = {"less": "LT", "less_equal": "LE", "equal": "EQ", "greater": "GT"}

_FRACTION_BITS, _BIAS = 52, 1023  # of a float64
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # so short that its product with any exponent is exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of ln 2
_EXP_DEGREE = 13  # the next term is below 5e-18
_LOG_TERMS = 11  # the next is below 1e-18


class Operations:
    def __init__(self, shape: Sequence[int]) -> None:
        self.row = ir.RankedTensorType.get(list(shape), ir.F64Type.get())

    def constant(self, value: float) -> Any:
        return stablehlo.constant(ir.DenseElementsAttr.get_splat(self.row, ir.FloatAttr.get(ir.F64Type.get(), value)))

    def as_number(self, value: Any) -> Any:
        return value if value.type == self.row else stablehlo.convert(self.row, value)

    def compare(self, left: Any, right: Any, direction: str) -> Any:
        return stablehlo.compare(left, right, stablehlo.ComparisonDirectionAttr.get(direction))

    def apply(self, operation: str, operands: Sequence[Any]) -> Any:
        if operation == "where":
            test = self.compare(operands[0], self.constant(0), "NE") if operands[0].type == self.row else operands[0]
            return select(test, *map(self.as_number, operands[1:]))
        x, *others = map(self.as_number, operands)
        if operation in _DIRECTIONS:
            return self.compare(x, others[0], _DIRECTIONS[operation])
        if operation in _NAMES:
            return getattr(stablehlo, _NAMES[operation])(x, *others)
        one = self.constant(1)
        if operation == "arctan":
            return stablehlo.atan2(x, one)
        if operation in ("arcsin", "arccos"):
            root = stablehlo.sqrt(multiply(subtract(one, x), add(one, x)))
            return stablehlo.atan2(x, root) if operation == "arcsin" else stablehlo.atan2(root, x)
        grown, shrunk = (stablehlo.exponential_minus_one(v) for v in (x, stablehlo.negate(x)))
        if operation == "sinh":
            return multiply(subtract(grown, shrunk), self.constant(0.5))
        return add(multiply(add(grown, shrunk), self.constant(0.5)), one)


class CpuOperations(Operations):
    """With exp and log as plain arithmetic. XLA's own are calls, which are slower and which LLVM cannot move."""

    def apply(self, operation: str, operands: Sequence[Any]) -> Any:
        if operation in ("exp", "log"):
            return getattr(self, operation)(self.as_number(operands[0]))
        return super().apply(operation, operands)

    def exp(self, x: Any) -> Any:
        """2^n exp(r), with |r| at most ln(2) / 2. It is 0 below -708.75, and infinite above 709.44."""
        least, most = self.constant(-_BIAS * math.log(2)), self.constant((_BIAS + 1) * math.log(2))
        x = select(self.compare(x, least, "LT"), least, x)
        x = select(self.compare(most, x, "LT"), most, x)
        n = stablehlo.floor(add(multiply(x, self.constant(1 / math.log(2))), self.constant(0.5)))
        r = subtract(subtract(x, multiply(n, self.constant(_LN2_HIGH))), multiply(n, self.constant(_LN2_LOW)))
        series = self._polynomial(r, [1 / math.factorial(k) for k in range(1, _EXP_DEGREE + 1)])
        # Adding 2^52 leaves a whole number in the lowest bits, from where it is moved to the exponent's.
        biased = self._bits(add(n, self.constant(2.0**_FRACTION_BITS + _BIAS)))
        power = stablehlo.bitcast_convert(self.row, stablehlo.shift_left(biased, self._integer(_FRACTION_BITS)))
        return multiply(add(multiply(r, series), self.constant(1)), power)

    def log(self, x: Any) -> Any:
        """n ln(2) + 2 artanh((m - 1) / (m + 1)), where x = 2^n m and m is within a factor sqrt(2) of 1."""
        shift, one = self._integer(_FRACTION_BITS), self.constant(1)
        bits, carry = self._bits(x), subtract(self._bits(one), self._bits(self.constant(math.sqrt(0.5))))
        biased = stablehlo.shift_right_logical(add(bits, carry), shift)
        m = add(subtract(bits, stablehlo.shift_left(biased, shift)), self._bits(one))
        m = stablehlo.bitcast_convert(self.row, m)
        n = stablehlo.bitcast_convert(self.row, add(biased, self._bits(self.constant(2.0**_FRACTION_BITS))))
        n = subtract(n, self.constant(2.0**_FRACTION_BITS + _BIAS))
        s = divide(subtract(m, one), add(m, one))
        series = multiply(s, self._polynomial(multiply(s, s), [2 / (2 * k + 1) for k in range(_LOG_TERMS)]))
        result = add(multiply(n, self.constant(math.log(2))), series)
        zero, infinity = self.constant(0), self.constant(math.inf)
        outside = select(self.compare(x, zero, "EQ"), self.constant(-math.inf), self.constant(math.nan))
        return select(self.compare(zero, x, "LT"), select(self.compare(x, infinity, "LT"), result, x), outside)

    def _polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        """By Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
        terms = [self.constant(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = [add(low, multiply(high, x)) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, x = pairs + terms[2 * len(pairs) :], multiply(x, x)
        return terms[0]

    @property
    def _integer_row(self) -> Any:
        return ir.RankedTensorType.get(self.row.shape, ir.IntegerType.get_signless(64))

    def _bits(self, x: Any) -> Any:
        return stablehlo.bitcast_convert(self._integer_row, x)

    def _integer(self, value: int) -> Any:
        row = self._integer_row
        return stablehlo.constant(ir.DenseElementsAttr.get_splat(row, ir.IntegerAttr.get(row.element_type, value)))
