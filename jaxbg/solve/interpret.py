"""A program as a loop over a table of instructions, whose compile time does not grow with its length."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.program import Instruction, Program

# Nearly all instructions become one of these two, c + a * b and c - a * b, which need no branch.
_ADD_PRODUCT, _SUBTRACT_PRODUCT = "add product", "subtract product"


def _merged(program: Program, one: int, zero: int) -> dict[int, Instruction]:
    """The instruction that fills each register. A product that only one sum uses is merged into it."""
    uses = Counter(operand for instruction in program.instructions for operand in instruction.operands)
    uses.update(np.concatenate(program.outputs).tolist())
    merged: dict[int, Instruction] = {}
    products: dict[int, tuple[int, ...]] = {}
    for register, (operation, operands) in enumerate(program.instructions, program.first_result):
        if operation == "multiply":
            operation, operands = _ADD_PRODUCT, (*operands, zero)
            if uses[register] == 1:
                products[register] = operands[:2]
        elif operation == "negative":
            operation, operands = _SUBTRACT_PRODUCT, (operands[0], one, zero)
        elif operation in ("add", "subtract"):
            base, term = operands[::-1] if operation == "add" and operands[0] in products else operands
            if term in products:
                del merged[term]
            operation = _ADD_PRODUCT if operation == "add" else _SUBTRACT_PRODUCT
            operands = (*products.get(term, (term, one)), base)
        merged[register] = Instruction(operation, operands)
    return merged


def interpret(program: Program, *vectors: jax.Array) -> list[jax.Array]:
    end = program.first_result + len(program.instructions)
    fresh = np.concatenate([program.constants, np.zeros(len(program.instructions)), [1.0, 0.0]])
    lanes = vectors[0].shape[1:]
    registers = jnp.concatenate([*vectors, lax.broadcast_in_dim(fresh, (len(fresh), *lanes), (0,))])
    merged = _merged(program, one=end, zero=end + 1)
    others = {name: len(operands) for name, operands in merged.values() if not name.endswith("product")}
    codes = {name: code for code, name in enumerate([_ADD_PRODUCT, _SUBTRACT_PRODUCT, *others])}
    table = np.array([(r, codes[name], *operands, 0, 0)[:5] for r, (name, operands) in merged.items()], np.uint32)
    branches = [
        lambda *values, name=name, arity=arity: getattr(jnp, name)(*values[:arity]).astype(float)
        for name, arity in others.items()
    ]

    def execute(index: jax.Array, registers: jax.Array) -> jax.Array:
        target, code, *operands = lax.dynamic_index_in_dim(table, index, keepdims=False)
        a, b, c = (lax.dynamic_index_in_dim(registers, operand) for operand in operands)
        # The barrier keeps the reads out of the update, which has to happen in place.
        result = lax.optimization_barrier(c + jnp.where(code == 0, a, -a) * b)
        if branches:
            other = code.astype(np.int32) - 2
            result = lax.cond(other < 0, lambda: result, lambda: lax.switch(other, branches, a, b, c))
        return lax.dynamic_update_slice_in_dim(registers, result, target, 0)

    if merged:
        registers = lax.fori_loop(np.uint32(0), np.uint32(len(table)), execute, registers)
    return [registers[vector] for vector in program.outputs]
