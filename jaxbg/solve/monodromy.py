"""The Jacobian of a cycle's map, from as few products as its rank allows.

Most of a stiff system's modes die out within one window, so Arnoldi's process ends after a few vectors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.solve.stiff import Array

_NEGLIGIBLE = 1e-5  # the part of a product that the basis may leave out
# Keeps a mode that neither grows nor decays where it is, in place of dividing by zero.
NEUTRAL = 1e-11


class Monodromy(NamedTuple):
    """The Jacobian along the surface of the conservation laws, in units of `scale`."""

    matrix: Array
    scale: Array
    multipliers: Array  # by falling magnitude
    leading_mode: Array

    @property
    def is_unstable(self) -> Array:
        return jnp.abs(self.multipliers[0]) > 1 + 1e-6

    def correction(self, residual: Array) -> Array:
        """Newton's step. Along a growing mode it leads away from the fixed point, as the map itself does."""
        leading = self.multipliers[0]
        growth = jnp.where(leading.imag == 0, jnp.maximum(leading.real - 1, 0), 0)
        mirrored = self.matrix - 2 * growth * jnp.outer(self.leading_mode, self.leading_mode)
        return jnp.linalg.solve((1 + NEUTRAL) * jnp.eye(len(residual)) - mirrored, residual)


def measure(product: Callable[[Array], Array], y: Array, along: Array, scale: Array) -> tuple[Monodromy, Array]:
    """Also gives the number of products. `along` projects on the surface."""
    size = len(scale)
    # A fixed vector with a share of every mode, which the residual of a converged state does not have.
    # It is in proportion to the state, or it would throw the scarce states of fast equilibria far off.
    first = along @ (np.random.default_rng(0).uniform(0.5, 1.0, size) * y / scale)
    basis = jnp.zeros((size, size)).at[0].set(_unit(first))

    def extend(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, _, basis, images = carry
        image = along @ product(basis[index])
        rest = image - (basis @ image) @ basis
        rest = along @ (rest - (basis @ rest) @ basis)
        goes_on = (jnp.linalg.norm(rest) > _NEGLIGIBLE) & (index + 1 < size)
        is_next = (jnp.arange(size) == index + 1)[:, None] & goes_on
        return index + 1, goes_on, jnp.where(is_next, _unit(rest), basis), images.at[index].set(image)

    start = (jnp.int32(0), jnp.bool_(True), basis, jnp.zeros_like(basis))
    count, _, basis, images = lax.while_loop(lambda carry: carry[1], extend, start)
    images = jnp.where(jnp.isfinite(images), images, 0)
    multipliers, modes = jnp.linalg.eig(basis @ images.T)
    order = jnp.argsort(-jnp.abs(multipliers))
    leading_mode = _unit(modes[:, order[0]].real @ basis)
    return Monodromy(images.T @ basis, scale, multipliers[order], leading_mode), count


def _unit(vector: Array) -> Array:
    return vector / (jnp.linalg.norm(vector) + 1e-100)
