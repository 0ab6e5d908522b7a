"""Rodas4, the Rosenbrock method of Hairer and Wanner (Solving Ordinary Differential Equations II, VI.4)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.stiff import Array, Step, Stiff, StiffSolver, combine, row

# Stage i solves (I / (GAMMA h) - J) k_i = f(y + A[i] . k) + C[i] . k / h.
GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
A = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_FIFTH, 0],
        [*_FIFTH, 1],
    ]
)
C = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
# The change over the step, the bulge and the skew, from the stages.
RESULTS = np.array(
    [
        [*_FIFTH, 1, 1],
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568723, 1.025137723295662, 0],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872, 0],
    ]
)
STAGES = len(A)


def stage_sums(index: Array, k: Array, reciprocal_step: Array) -> tuple[Array, Array]:
    """A[index] . k and C[index] . k / h."""
    return combine(row(A, index), k), combine(row(C, index), k) * reciprocal_step


def stages(problem: Stiff, y: Array, h: Array) -> tuple[Any, Array]:
    """The factors and the stages of one step. The loop is rolled, so that the rate function compiles once."""
    reciprocal_step = 1 / h
    factors = problem.factor(y, reciprocal_step / GAMMA)

    def stage(index: Array, k: Array) -> Array:
        offset, right = stage_sums(index, k, reciprocal_step)
        return lax.dynamic_update_index_in_dim(k, problem.solve_with_rate(factors, y + offset, right), index, 0)

    return factors, lax.fori_loop(np.uint32(0), np.uint32(STAGES), stage, jnp.zeros((STAGES, *y.shape), y.dtype))


class Rodas4(StiffSolver):
    """Fourth order, L-stable and stiffly accurate, with no Newton iteration. The fastest choice."""

    default_rtol: ClassVar[float] = 1e-5
    estimate_order: ClassVar[int] = 4

    def order(self, terms: Any) -> int:
        return 4

    def advance(self, problem: Stiff, y: Array, h: Array, memory: Any) -> Step:
        _, k = stages(problem, y, h)
        change, bulge, skew = (combine(weights, k) for weights in RESULTS)
        return Step(y + change, k[-1], bulge, skew, memory)
