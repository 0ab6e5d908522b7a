"""Expressions compiled to a list of instructions, and evaluated on arrays."""

import functools
import hashlib
from collections import defaultdict
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbg.solve.elementwise import elementwise
from jaxbg.solve.expression import Expr, walk

AnyArray = Any  # numpy's, JAX's, or a tracer


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """jax.numpy under a JAX transformation. Otherwise numpy, which has nothing to compile for a new shape."""
    return jnp if is_traced(*trees) else np


class Instruction(NamedTuple):
    operation: str
    operands: tuple[int, ...]


class Program:
    """A function from vectors of symbols to vectors of expressions.

    Registers hold the inputs, then the constants, then one result for each instruction. Instructions are in
    the order of their depth, so that those of one kind at one depth can run as a single array operation.
    """

    def __init__(self, inputs: Sequence[Sequence[Expr]], outputs: Sequence[Sequence[Expr]]) -> None:
        given = [node for vector in inputs for node in vector]
        known = set(given)
        depth = dict.fromkeys(given, 0)
        constants: list[Expr] = []
        groups: dict[tuple[int, str], list[Expr]] = defaultdict(list)
        for node in walk(node for vector in outputs for node in vector):
            if node in known:
                continue
            if node.operation == "symbol":
                raise ValueError(f"The symbol {node.payload!r} is not among the program's inputs.")
            depth[node] = 1 + max((depth[argument] for argument in node.arguments), default=-1)
            (groups[depth[node], node.operation] if node.arguments else constants).append(node)
        ordered = [groups[key] for key in sorted(groups)]
        computed = [node for group in ordered for node in group]
        register = {node: index for index, node in enumerate([*given, *constants, *computed])}

        self.input_sizes = tuple(len(vector) for vector in inputs)
        self.constants = np.array([node.payload for node in constants], dtype=float)
        self.instructions = [
            Instruction(node.operation, tuple(register[argument] for argument in node.arguments)) for node in computed
        ]
        self.group_sizes = [len(group) for group in ordered]
        self.outputs = [np.array([register[node] for node in vector], dtype=int) for vector in outputs]
        self.first_result = len(given) + len(constants)

    @functools.cached_property
    def digest(self) -> str:
        """Equal for programs that compute the same thing in the same way, whatever their symbols' names."""
        outputs = [vector.tolist() for vector in self.outputs]
        text = repr((self.input_sizes, self.constants.tolist(), self.instructions, outputs))
        return hashlib.sha256(text.encode()).hexdigest()

    @functools.cached_property
    def groups(self) -> list[tuple[str, slice, np.ndarray]]:
        """Each array operation: its name, the registers it fills, and its operands' registers by position."""
        groups, start = [], 0
        for size in self.group_sizes:
            members = self.instructions[start : start + size]
            filled = slice(self.first_result + start, self.first_result + start + size)
            groups.append((members[0].operation, filled, np.array([m.operands for m in members]).T))
            start += size
        return groups

    def __call__(self, *inputs: AnyArray) -> list[AnyArray]:
        """Evaluate with each vector on the last axis. Leading axes broadcast, and JAX can transform the call."""
        return self._with_jax(*inputs) if is_traced(inputs) else self._with_numpy(*inputs)

    def _with_numpy(self, *inputs: AnyArray) -> list[AnyArray]:
        vectors = [np.asarray(vector) for vector in (*inputs, self.constants)]
        batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
        registers = np.empty((self.first_result + len(self.instructions), *batch))
        last = (*range(1, registers.ndim), 0)
        start = 0
        for vector, size in zip(vectors, (*self.input_sizes, len(self.constants)), strict=True):
            registers[start : start + size].transpose(last)[...] = vector
            start += size
        with np.errstate(all="ignore"):
            for operation, filled, operands in self.groups:
                registers[filled] = getattr(np, operation)(*registers[operands])
        return [registers[vector].transpose(last) for vector in self.outputs]

    @functools.cached_property
    def _with_jax(self) -> Any:
        return jax.jit(self._trace)

    def _trace(self, *inputs: AnyArray) -> list[AnyArray]:
        vectors = [jnp.asarray(vector, dtype=float) for vector in (*inputs, self.constants)]
        batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
        registers = jnp.concatenate([jnp.moveaxis(jnp.broadcast_to(v, (*batch, v.shape[-1])), -1, 0) for v in vectors])
        for operation, _, operands in self.groups:
            results = elementwise(operation)(*(registers[row] for row in operands))
            registers = jnp.concatenate([registers, results.astype(float)])
        return [jnp.moveaxis(registers[vector], 0, -1) for vector in self.outputs]
