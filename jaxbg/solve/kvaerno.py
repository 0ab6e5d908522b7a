"""Kvaerno's ESDIRK methods on diffrax's tableaux, with a Newton iteration that suits very stiff cells.

The matrix is factored once a step. Convergence is judged on the state, since a stage derivative magnifies an
error by the fastest rate. The error estimate is filtered through the factored matrix for the same reason.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.stiff import Array, Step, Stiff, StiffSolver, combine, row

_MOST_ITERATIONS = 7
_CONVERGED = 0.1  # of the tolerance
_DIVERGING = 0.9  # the ratio of successive corrections


class _Iteration(NamedTuple):
    number: Array
    state: Array
    correction: Array  # the size of the last one
    running: Array
    failed: Array


def _newton(problem: Stiff, factors: Any, shift: Array, base: Array, guess: Array, failed: Array) -> _Iteration:
    """Solve shift * (Y - base) = f(Y). Each lane stops by itself, so that no lane's result depends on another."""

    def iterate(last: _Iteration) -> _Iteration:
        change = problem.solve_with_rate(factors, last.state, shift * (base - last.state))
        size = problem.norm(change)
        ratio = size / last.correction
        remaining = jnp.where(last.number == 0, size, size * ratio / (1 - ratio))
        converged = (size < 0.01 * _CONVERGED) | ((ratio < _DIVERGING) & (remaining < _CONVERGED))
        failed = last.running & ~converged & (~(ratio < _DIVERGING) | (last.number + 1 >= _MOST_ITERATIONS))
        state = jnp.where(last.running, last.state + change, last.state)
        return _Iteration(last.number + 1, state, size, last.running & ~converged & ~failed, last.failed | failed)

    first = _Iteration(jnp.int32(0), guess, jnp.full(failed.shape, jnp.inf, guess.dtype), ~failed, failed)
    return lax.while_loop(lambda last: jnp.any(last.running), iterate, first)


class _Kvaerno(StiffSolver):
    tableau: eqx.AbstractClassVar[diffrax.ButcherTableau]

    def order(self, terms: Any) -> int:
        return self.estimate_order

    def first_memory(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def advance(self, problem: Stiff, y: Array, h: Array, memory: Array) -> Step:
        """`memory` is the slope at the end of the step before."""
        assert self.tableau.a_diagonal is not None
        gamma, times = self.tableau.a_diagonal[-1], np.append(0.0, self.tableau.c)
        count = len(times)
        lower = np.array([np.pad(a, (0, count - 1 - len(a))) for a in (np.zeros(1), *self.tableau.a_lower)])
        shift = 1 / (gamma * h)
        # The Jacobian halfway along the step is at most half as far from any stage's.
        factors = problem.factor(y + (0.5 * h) * memory, shift)
        rate = problem.rate(y)
        # The rate's stiff parts are the last step's error times 1e9 or more. Filtered, it can be extrapolated.
        rise = h * (memory + shift * problem.solve(factors, rate - memory))

        def stage(index: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            increments, _, curvature, failed = carry
            time = row(times, index)
            base = y + combine(row(lower, index), increments)
            line = y + time * rise
            solved = _newton(problem, factors, shift, base, line + time**2 * curvature, failed)
            increments = lax.dynamic_update_index_in_dim(increments, (solved.state - base) * (1 / gamma), index, 0)
            return increments, solved.state, (solved.state - line) * (1 / time**2), solved.failed

        increments = jnp.concatenate([(h * rate)[None], jnp.zeros((count - 1, *y.shape), y.dtype)])
        start = (increments, y, jnp.zeros_like(y), jnp.zeros(jnp.shape(h), bool))
        increments, y1, _, failed = lax.fori_loop(np.uint32(1), np.uint32(count), stage, start)
        error = shift * problem.solve(factors, combine(self.tableau.b_error, increments))
        bulge = rise - (y1 - y)
        skew = y1 - y - increments[-1] - bulge
        return Step(y1, jnp.where(failed, jnp.inf, error), bulge, skew, increments[-1] / h)


class Kvaerno3(_Kvaerno):
    """Third order, in four stages."""

    tableau: ClassVar = diffrax.Kvaerno3.tableau
    default_rtol: ClassVar[float] = 1e-6
    estimate_order: ClassVar[int] = 3


class Kvaerno4(_Kvaerno):
    """Fourth order, in five stages."""

    tableau: ClassVar = diffrax.Kvaerno4.tableau
    default_rtol: ClassVar[float] = 1e-6
    estimate_order: ClassVar[int] = 4


class Kvaerno5(_Kvaerno):
    """Fifth order, in seven stages."""

    tableau: ClassVar = diffrax.Kvaerno5.tableau
    default_rtol: ClassVar[float] = 1e-6
    estimate_order: ClassVar[int] = 5
