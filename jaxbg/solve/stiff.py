"""What a linearly implicit step needs of a problem, from a `System` or from any diffrax term."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from jaxbg.solve.runtime import over_rows
from jaxbg.solve.system import System

Array = jax.Array


class Stiff(Protocol):
    """An autonomous problem on vectors of shape (size, *lanes). W is shift * I - J."""

    def rate(self, y: Array) -> Array: ...
    def factor(self, y: Array, shift: Array) -> Any: ...
    def solve(self, factors: Any, right: Array) -> Array: ...
    def solve_with_rate(self, factors: Any, y: Array, right: Array) -> Array: ...
    def norm(self, vector: Array) -> Array:
        """The size of a change of state, where 1 is the tolerance."""


def root_mean_square(vector: Array) -> Array:
    return jnp.sqrt(over_rows(jnp.add, vector * vector) / len(vector))


class BoundSystem(NamedTuple):
    """A system with its constants and its drive. `weights` are the reciprocals of the states' tolerances."""

    system: System
    constants: Array
    drive: Array
    weights: Array | None = None

    def call(self, routine: Any, y: Array, *vectors: Array) -> list[Array]:
        return routine(y, self.constants, self.drive[None], *vectors, in_kernel=self.system.lu is not None)

    def rate(self, y: Array) -> Array:
        return self.call(self.system.rate, y)[0]

    def factor(self, y: Array, shift: Array) -> Any:
        if self.system.lu is not None:
            return self.call(self.system.factor, y, shift[None])[0]
        rows, columns = np.array(list(self.system.jacobian)).T
        entries = jnp.moveaxis(self.call(self.system.factor, y)[0], 0, -1)
        return lu_factor((shift[..., None, None] * jnp.eye(len(y))).at[..., rows, columns].add(-entries))

    def solve(self, factors: Any, right: Array, transposed: bool = False) -> Array:
        if self.system.lu is not None:
            routine = self.system.solve_transposed if transposed else self.system.solve
            return routine(factors, right, in_kernel=True)[0]
        solution = lu_solve(factors, jnp.moveaxis(right, 0, -1)[..., None], trans=int(transposed))
        return jnp.moveaxis(solution[..., 0], -1, 0)

    def solve_with_rate(self, factors: Any, y: Array, right: Array) -> Array:
        if self.system.lu is None:
            return self.solve(factors, self.rate(y) + right)
        return self.call(self.system.solve_with_rate, y, factors, right)[0]

    def norm(self, vector: Array) -> Array:
        assert self.weights is not None
        return root_mean_square(vector * self.weights)


class SystemTerm(diffrax.ODETerm):
    """The term for a `System`, whose `args` are a `BoundSystem`. It gives the solvers their tuned path."""

    def __init__(self) -> None:
        super().__init__(lambda t, y, bound: bound.rate(y))


class _Dense(NamedTuple):
    """Any term, with time as one more state and a dense Jacobian."""

    rate: Callable[[Array], Array]
    weights: Array

    def factor(self, y: Array, shift: Array) -> Any:
        return lu_factor(shift * jnp.eye(len(y)) - jax.jacfwd(self.rate)(y))

    def solve(self, factors: Any, right: Array) -> Array:
        return lu_solve(factors, right)

    def solve_with_rate(self, factors: Any, y: Array, right: Array) -> Array:
        return lu_solve(factors, self.rate(y) + right)

    def norm(self, vector: Array) -> Array:
        return root_mean_square(vector * self.weights)


class Step(NamedTuple):
    y1: Array
    error: Array
    bulge: Array  # with `skew`, how the solution departs from a straight line; see `cubic`
    skew: Array
    memory: Any  # for the next step


def cubic(piece: Any, theta: Any) -> Any:
    """The solution a fraction `theta` through a step."""
    y0, y1, bulge, skew = piece
    return (1 - theta) * y0 + theta * (y1 + (1 - theta) * (bulge + theta * skew))


def cubic_slope(piece: Any, theta: Any) -> Any:
    y0, y1, bulge, skew = piece
    return y1 - y0 + (1 - 2 * theta) * bulge + theta * (2 - 3 * theta) * skew


def combine(coefficients: Any, vectors: Array) -> Array:
    """The sum of the vectors times their coefficients, written out so that it compiles to one loop."""
    terms = [coefficients[j] * vectors[j] for j in range(len(coefficients))]
    return sum(terms[1:], terms[0])


def row(table: Any, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False)


class CubicInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Any
    y1: Any
    bulge: Any
    skew: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(lambda *parts: cubic(parts, theta), self.y0, self.y1, self.bulge, self.skew)


class StiffSolver(diffrax.AbstractAdaptiveSolver):
    """The base of jaxbg's diffrax solvers. They work in `diffrax.diffeqsolve` on any ODETerm.

    There `rtol` and `atol` say when a Newton iteration has converged. In `simulate` its tolerance does.
    """

    rtol: float = 1e-6
    atol: float = 1e-9

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = CubicInterpolation
    # The tolerance at which the method meets the accuracy that docs/integrator.md states.
    default_rtol: eqx.AbstractClassVar[float]
    # The local error estimate shrinks as the step to this power.
    estimate_order: eqx.AbstractClassVar[int]

    def advance(self, problem: Stiff, y: Array, h: Array, memory: Any) -> Step:
        raise NotImplementedError

    def first_memory(self, y: Array) -> Any:
        return None

    def error_order(self, terms: Any) -> int:
        return self.estimate_order

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.first_memory(y0 if isinstance(terms, SystemTerm) else jnp.append(ravel_pytree(y0)[0], t0))

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        if isinstance(terms, SystemTerm):
            *vectors, memory = self.advance(args, y0, t1 - t0, solver_state)
        else:
            flat, unflatten = ravel_pytree(y0)
            direction = terms.contr(0.0, 1.0)

            def rate(y: Array) -> Array:
                return jnp.append(ravel_pytree(terms.vf_prod(y[-1], unflatten(y[:-1]), args, direction))[0], 1.0)

            extended = jnp.append(flat, t0)
            problem = _Dense(rate, 1 / (self.atol + self.rtol * jnp.abs(extended)))
            *vectors, memory = self.advance(problem, extended, t1 - t0, solver_state)
            vectors = [unflatten(vector[:-1]) for vector in vectors]
        y1, error, bulge, skew = vectors
        return (
            y1,
            error,
            {"y0": y0, "y1": y1, "bulge": bulge, "skew": skew},
            memory,
            diffrax.RESULTS.successful,
        )
