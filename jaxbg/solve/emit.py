"""A program as straight-line code for XLA, on vectors of shape (length, *lanes)."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jaxbg.solve.expression import COMPARISONS
from jaxbg.solve.operations import CpuOperations, Operations
from jaxbg.solve.program import Program
from jaxbg.solve.runtime import TAKES_WRITTEN_FUSIONS

# XLA takes a fusion with one result for an elementwise operation, and then reshapes it wrongly.
_FEWEST_FUSED_RESULTS = 3


def straight_line(program: Program, vectors: Sequence[jax.Array]) -> list[jax.Array]:
    """Call this only inside `as_one_kernel`: XLA cannot compile a written fusion anywhere else."""
    return _straight_line_p.bind(*vectors, program=program)


class _Emitter:
    def __init__(self, program: Program, vectors: Sequence[Any], operations: Operations) -> None:
        self.program = program
        self.operations = operations
        self.lanes = operations.row.shape[1:]
        # Where each register that is already in memory lies: a vector, and a row of it.
        self.stored = dict(enumerate((v, i) for v in vectors for i in range(v.type.shape[0])))
        self.first_constant = len(self.stored)

    def needed(self, roots: Sequence[int]) -> list[int]:
        """The registers that `roots` take, down to those in memory, each after its operands."""
        found, pending = set(roots), list(roots)
        while pending:
            register = pending.pop()
            if register >= self.program.first_result and register not in self.stored:
                operands = set(self.program.instructions[register - self.program.first_result].operands)
                pending += operands - found
                found |= operands
        return sorted(found)

    def compute(self, roots: Sequence[int], seen_as: Callable[[Any], Any] = lambda vector: vector) -> list[Any]:
        values: dict[int, Any] = {}
        for register in self.needed(roots):
            if register in self.stored:
                vector, row = self.stored[register]
                values[register] = self.read(seen_as(vector), row)
            elif register < self.program.first_result:
                values[register] = self.operations.constant(self.program.constants[register - self.first_constant])
            else:
                operation, operands = self.program.instructions[register - self.program.first_result]
                values[register] = self.operations.apply(operation, [values[operand] for operand in operands])
        return [self.operations.as_number(values[root]) for root in roots]

    def read(self, vector: Any, row: int) -> Any:
        if vector.type.shape[0] == 1:
            return vector
        rank = 1 + len(self.lanes)
        return stablehlo.slice(vector, [row] + [0] * (rank - 1), [row + 1, *self.lanes], [1] * rank)

    def store_in_one_fusion(self, roots: list[int]) -> None:
        from jaxlib.mlir.dialects import mhlo

        sources = list(dict.fromkeys(self.stored[r][0] for r in self.needed(roots) if r in self.stored))
        fusion = mhlo.FusionOp(
            [self.operations.row] * len(roots), sources, fusion_kind=mhlo.FusionKindAttr.get("kLoop")
        )
        block = fusion.regions[0].blocks.append(*(source.type for source in sources))
        with ir.InsertionPoint(block):
            mhlo.ReturnOp(self.compute(roots, dict(zip(sources, block.arguments, strict=True)).__getitem__))
        self.stored |= {root: (value, 0) for root, value in zip(roots, fusion.results, strict=True)}

    def store_shared_values(self, roots: list[int]) -> None:
        """Without a barrier after each, XLA copies a shared value's whole computation into all its users."""
        uses = Counter(operand for instruction in self.program.instructions for operand in instruction.operands)
        uses.update(2 * roots if len(roots) > 1 else ())
        for register, instruction in enumerate(self.program.instructions, self.program.first_result):
            if uses[register] > 1 and instruction.operation not in COMPARISONS:
                self.stored[register] = (
                    stablehlo.OptimizationBarrierOp(self.compute([register])).results[0],
                    0,
                )


def _lower(context: Any, *vectors: Any, program: Program, on_cpu: bool) -> list[Any]:
    operations = (CpuOperations if on_cpu else Operations)([1, *context.avals_in[0].shape[1:]])
    emitter = _Emitter(program, vectors, operations)
    outputs = np.concatenate(program.outputs).tolist()
    roots = sorted({register for register in outputs if register >= program.first_result})
    if on_cpu and not TAKES_WRITTEN_FUSIONS:
        emitter.store_shared_values(roots)
    elif on_cpu and len(roots) >= _FEWEST_FUSED_RESULTS and not context.module_context.lowering_parameters.for_export:
        emitter.store_in_one_fusion(roots)
    rows = iter(emitter.compute(outputs))
    joined = [stablehlo.concatenate([next(rows) for _ in vector], 0) for vector in program.outputs]
    return [stablehlo.OptimizationBarrierOp([vector]).results[0] for vector in joined]


def _shapes(*vectors: Any, program: Program) -> list[Any]:
    return [jax.core.ShapedArray((len(vector), *vectors[0].shape[1:]), np.float64) for vector in program.outputs]


_straight_line_p = Primitive("jaxbg_straight_line")
_straight_line_p.multiple_results = True
_straight_line_p.def_abstract_eval(_shapes)
mlir.register_lowering(_straight_line_p, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_straight_line_p, functools.partial(_lower, on_cpu=True), platform="cpu")
