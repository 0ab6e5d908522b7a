"""Expressions as a function for the inner loops, on vectors of shape (length, *lanes)."""

import functools
from collections.abc import Sequence

import jax
from jax import lax

from jaxbg.solve.emit import straight_line
from jaxbg.solve.expression import Expr, depending_on, exp, substitute, symbols, walk
from jaxbg.solve.interpret import interpret
from jaxbg.solve.program import Program
from jaxbg.solve.runtime import as_one_kernel
from jaxbg.solve.simplify import share_reciprocals

_VECTOR_WIDTH = 4
(_EXPONENT,) = symbols("exponent", 1)
_EXP = Program([[_EXPONENT]], [[exp(_EXPONENT)]])


class Routine:
    """Straight-line code, or with `interpreted` a loop over instructions, whose compile time stays flat."""

    def __init__(self, inputs: Sequence[Sequence[Expr]], outputs: Sequence[Sequence[Expr]], interpreted: bool) -> None:
        self.interpreted = interpreted
        self.exponents: Program | None = None
        flat = share_reciprocals([node for vector in outputs for node in vector])
        replaced = iter(flat)
        outputs = [[next(replaced) for _ in vector] for vector in outputs]
        exponentials = [] if interpreted else _innermost_exponentials(flat)
        if len(exponentials) >= _VECTOR_WIDTH:
            # They are half of a cell's arithmetic. Gathered into one vector, they fill the SIMD registers.
            padding = exponentials[: -len(exponentials) % _VECTOR_WIDTH]
            self.exponents = Program(inputs, [[node.arguments[0] for node in exponentials + padding]])
            results = symbols("exp", len(exponentials) + len(padding))
            replaced = iter(substitute(flat, dict(zip(exponentials, results, strict=False))))
            inputs, outputs = [*inputs, results], [[next(replaced) for _ in vector] for vector in outputs]
        self.program = Program(inputs, outputs)

    def __call__(self, *vectors: jax.Array, in_kernel: bool) -> list[jax.Array]:
        if self.interpreted:
            loop = functools.partial(interpret, self.program)
            return (loop if in_kernel else as_one_kernel(loop))(*vectors)
        if not in_kernel:
            return as_one_kernel(functools.partial(self, in_kernel=True))(*vectors)
        if self.exponents is not None:
            (exponents,) = straight_line(self.exponents, vectors)
            vectors = (*vectors, lax.optimization_barrier(straight_line(_EXP, [exponents[None]])[0][0]))
        return straight_line(self.program, vectors)


def _innermost_exponentials(roots: Sequence[Expr]) -> list[Expr]:
    exponentials = [node for node in walk(roots) if node.operation == "exp"]
    after = depending_on(roots, exponentials)
    return [node for node in exponentials if node.arguments[0] not in after]
