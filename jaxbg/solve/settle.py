"""Mending interpolated states, so that the rates of fast processes can be read from them.

A state that is right to 1e-5 is still far off a fast equilibrium: times a rate constant of 1e14, the error is
many times the true net flux. Solving (y' - y) / tau = f(y') - slope moves the components that are faster than
1/tau to where they give the trajectory's own slope, and leaves the slow ones where they are.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbg.solve.program import AnyArray, namespace
from jaxbg.solve.sampling import unpack
from jaxbg.solve.system import System

_TAU = 0.2  # of the step, so that a slow component moves by less than its own error
_ITERATIONS = 3
_DENSE_LIMIT = 100  # states
_BLOCK = 2048  # samples whose matrices are held at once


def settle(system: System, rows: AnyArray, constants: AnyArray) -> AnyArray:
    """The mended state of each row of samples."""
    xp = namespace(rows, constants)
    if xp is np and len(rows) > _BLOCK:
        starts = range(0, len(rows), _BLOCK)
        return np.concatenate([settle(system, rows[start : start + _BLOCK], constants) for start in starts])
    y, slope, step, drive = unpack(xp.asarray(rows))
    tau, drive = _TAU * step[:, None], drive[:, None]
    across, down = np.array(list(system.jacobian), dtype=int).reshape(-1, 2).T
    moved = y
    for _ in range(_ITERATIONS):
        rate, entries = system.jacobian_program(moved, constants, drive)
        residual = tau * (rate - slope) - (moved - y)
        if xp is np:
            moved = moved + _solve(across, down, tau * entries, residual)
        else:
            # At the solution the residual is zero, so the matrix's own derivative plays no part.
            matrix = jnp.broadcast_to(jnp.eye(system.size), (len(y), system.size, system.size))
            matrix = jax.lax.stop_gradient(matrix.at[:, across, down].add(-tau * entries))
            moved = moved + jnp.linalg.solve(matrix, residual[..., None])[..., 0]
    return moved


def _solve(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (I - entries) x = right for each sample."""
    count, size = right.shape
    if size <= _DENSE_LIMIT:
        matrix = np.tile(np.eye(size), (count, 1, 1))
        matrix[:, rows, columns] -= entries
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    identity = sparse.eye_array(size, format="csc")
    matrices = (
        identity - sparse.csc_array((values, (rows, columns)), shape=(size, size)) for values in entries
    )
    return np.array([spsolve(matrix, side) for matrix, side in zip(matrices, right, strict=True)])
