"""Expressions as a function for the inner loops, on vectors of shape (length, *lanes)."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.emit import straight_line
from jaxbg.solve.expression import Expr, depending_on, substitute, symbols, walk
from jaxbg.solve.program import Program
from jaxbg.solve.runtime import as_one_kernel

_VECTOR_WIDTH = 4


class Routine:
    """Straight-line code, or with `interpreted` a loop over instructions, whose compile time stays flat."""

    def __init__(
        self, inputs: Sequence[Sequence[Expr]], outputs: Sequence[Sequence[Expr]], interpreted: bool
    ) -> None:
        self.interpreted = interpreted
        self.exponents: Program | None = None
        flat = [node for vector in outputs for node in vector]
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
            interpret = functools.partial(_interpret, self.program)
            return (interpret if in_kernel else as_one_kernel(interpret))(*vectors)
        if not in_kernel:
            return as_one_kernel(functools.partial(self, in_kernel=True))(*vectors)
        if self.exponents is not None:
            (exponents,) = straight_line(self.exponents, vectors)
            vectors = (*vectors, lax.optimization_barrier(jnp.exp(exponents)))
        return straight_line(self.program, vectors)


def _innermost_exponentials(roots: Sequence[Expr]) -> list[Expr]:
    exponentials = [node for node in walk(roots) if node.operation == "exp"]
    after = depending_on(roots, exponentials)
    return [node for node in exponentials if node.arguments[0] not in after]


def _interpret(program: Program, *vectors: jax.Array) -> list[jax.Array]:
    lanes = vectors[0].shape[1:]
    fresh = np.concatenate([program.constants, np.zeros(len(program.instructions))])
    registers = jnp.concatenate([*vectors, lax.broadcast_in_dim(fresh, (len(fresh), *lanes), (0,))])
    arities = {operation: len(operands) for operation, operands in program.instructions}
    branches = [
        lambda *values, name=name, arity=arity: getattr(jnp, name)(*values[:arity]).astype(float)
        for name, arity in arities.items()
    ]
    codes = {name: code for code, name in enumerate(arities)}
    width = max(arities.values(), default=0)
    table = np.array(
        [(codes[name], *operands, 0, 0)[: 1 + width] for name, operands in program.instructions], np.uint32
    )

    def execute(index: jax.Array, registers: jax.Array) -> jax.Array:
        code, *operands = lax.dynamic_index_in_dim(table, index, keepdims=False)
        values = [lax.dynamic_index_in_dim(registers, operand) for operand in operands]
        result = lax.switch(code.astype(np.int32), branches, *values)
        return lax.dynamic_update_slice_in_dim(registers, result, index + program.first_result, 0)

    if program.instructions:
        registers = lax.fori_loop(np.uint32(0), np.uint32(len(table)), execute, registers)
    return [registers[vector] for vector in program.outputs]
