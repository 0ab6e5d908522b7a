"""Mending interpolated states, so that the rates of fast processes can be read from them.

A state that is right to 1e-5 is still far off a fast equilibrium: times a rate constant of 1e14, the error is
many times the true net flux. Solving (y' - y) / tau = f(y') - slope moves the components that are faster than
1/tau to where they give the trajectory's own slope, and leaves the slow ones where they are.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxbg.solve.program import AnyArray, is_traced
from jaxbg.solve.sampling import Samples, unpack
from jaxbg.solve.system import System

_TAU = 0.2  # of the step, so that a slow component moves by less than its own error
_ITERATIONS = 3
_DENSE_LIMIT = 100  # states
_BLOCK = 2048  # samples whose matrices are held at once


def settle(system: System, samples: AnyArray, constants: AnyArray) -> AnyArray:
    """The mended state of each row of samples."""
    if is_traced(samples, constants):
        return _settle_traced(system, samples, constants)
    if len(samples) > _BLOCK:
        starts = range(0, len(samples), _BLOCK)
        return np.concatenate([settle(system, samples[start : start + _BLOCK], constants) for start in starts])
    point = unpack(np.asarray(samples))
    moved = point.y
    for _ in range(_ITERATIONS):
        rate, entries = system.jacobian_program(moved, constants, point.drive[:, None])
        moved = moved + _solve(_pattern(system), _TAU * point.step[:, None] * entries, _residual(point, moved, rate))
    return moved


def _pattern(system: System) -> np.ndarray:
    return np.array(list(system.jacobian), dtype=int).reshape(-1, 2).T


def _residual(point: Samples, moved: AnyArray, rate: AnyArray) -> AnyArray:
    return _TAU * point.step[:, None] * (rate - point.slope) - (moved - point.y)


@functools.partial(jax.jit, static_argnums=0)
def _settle_traced(system: System, samples: AnyArray, constants: AnyArray) -> AnyArray:
    """Only the last correction is differentiated, which at the solution gives the whole derivative."""
    point = unpack(samples)
    fixed, fixed_constants = jax.lax.stop_gradient((point, constants))
    identity = jnp.broadcast_to(jnp.eye(system.size), (len(samples), system.size, system.size))

    def iterate(_: AnyArray, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        rate, entries = system.jacobian_program(carry[0], fixed_constants, fixed.drive[:, None])
        matrix = identity.at[:, *_pattern(system)].add(-_TAU * fixed.step[:, None] * entries)
        return carry[0] + jnp.linalg.solve(matrix, _residual(fixed, carry[0], rate)[..., None])[..., 0], matrix

    moved, matrix = jax.lax.fori_loop(0, _ITERATIONS - 1, iterate, (fixed.y, identity))
    (rate,) = system.rate_program(moved, constants, point.drive[:, None])
    return moved + jnp.linalg.solve(matrix, _residual(point, moved, rate)[..., None])[..., 0]


def _solve(pattern: np.ndarray, entries: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (I - entries) x = right for each sample."""
    (rows, columns), (count, size) = pattern, right.shape
    if size <= _DENSE_LIMIT:
        matrix = np.tile(np.eye(size), (count, 1, 1))
        matrix[:, rows, columns] -= entries
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    identity = sparse.eye_array(size, format="csc")
    matrices = (identity - sparse.csc_array((values, (rows, columns)), shape=(size, size)) for values in entries)
    return np.array([spsolve(matrix, side) for matrix, side in zip(matrices, right, strict=True)])
