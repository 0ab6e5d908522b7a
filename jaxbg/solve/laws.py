"""Conserved quantities that are still among a system's states, and the surface on which they are constant."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxbg.solve.differentiate import jacobian
from jaxbg.solve.expression import ZERO, Expr
from jaxbg.solve.program import Program
from jaxbg.solve.stiff import Array


class Laws:
    """Functions of the states and some parameters. Those that compute the same are equal, as systems are."""

    def __init__(self, laws: Sequence[Expr], states: Sequence[Expr], parameters: Sequence[Expr]) -> None:
        slopes = [row.get(column, ZERO) for row in jacobian(laws, states) for column in range(len(states))]
        self.count = len(laws)
        self._program = Program([states, parameters], [laws, slopes])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Laws) and self._program.digest == other._program.digest

    def __hash__(self) -> int:
        return hash(self._program.digest)

    def __call__(self, y: Array, parameters: Array) -> tuple[Array, Array]:
        """Their values, and their gradients as rows."""
        if not self.count:
            return jnp.zeros(0), jnp.zeros((0, len(y)))
        values, slopes = self._program(y, parameters)
        return values, slopes.reshape(self.count, len(y))


class Surface(NamedTuple):
    """The states at which the laws have their `totals`. Directions are in units of each state's `scale`."""

    laws: Laws
    parameters: Array
    totals: Array

    def frame(self, y: Array, scale: Array) -> tuple[Array, Array]:
        """The shortest moves that change each total by 1, as columns, and the projector along the surface."""
        slopes = self.laws(y, self.parameters)[1] * scale
        across = _right_inverse(slopes)
        return across, jnp.eye(len(y)) - across @ slopes

    def nearest(self, y: Array, scale: Array) -> Array:
        """One Newton step back to the surface, which is all that a state close to it needs."""
        values, slopes = self.laws(y, self.parameters)
        return y + scale * (_right_inverse(slopes * scale) @ (self.totals - values))


def _right_inverse(rows: Array) -> Array:
    gram = rows @ rows.T
    return rows.T / gram.ravel() if len(rows) == 1 else jnp.linalg.solve(gram, rows).T
