"""jax.numpy's operations, with derivatives in which zero times infinity is zero.

A branch that is not taken has a weight of 0 but may have infinite partials, as a / dose has where the dose is 0.
JAX's own rules would make NaN of every derivative that such a branch touches.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbg.solve.expression import COMPARISONS

_WITH_FIXED_PARTIALS = ("add", "subtract", "negative", "where", "floor", "ceil", *COMPARISONS)


@functools.cache
def elementwise(operation: str) -> Callable[..., Any]:
    """Its operands must have one shape."""
    function = getattr(jnp, operation)
    if operation in _WITH_FIXED_PARTIALS:
        return function
    guarded = jax.custom_jvp(lambda *operands: function(*operands))

    @guarded.defjvp
    def push(operands: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
        partials = jax.grad(lambda each: function(*each).sum())(operands)
        return guarded(*operands), functools.reduce(jnp.add, map(_chain_p.bind, partials, changes))

    return guarded


def _chain(partial: Any, change: Any) -> Any:
    return jnp.where(change == 0, 0, partial * change)


def _batch(operands: tuple[Any, ...], axes: tuple[Any, ...]) -> tuple[Any, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    return _chain_p.bind(*(batching.bdim_at_front(*pair, size) for pair in zip(operands, axes, strict=True))), 0


def _transpose(weight: Any, partial: Any, change: Any) -> list[Any]:
    weight = ad.instantiate_zeros(weight)
    if ad.is_undefined_primal(change):
        return [None, _chain_p.bind(partial, weight)]
    return [_chain_p.bind(change, weight), None]


_chain_p = Primitive("jaxbg_chain")
_chain_p.def_impl(_chain)
_chain_p.def_abstract_eval(lambda partial, change: change)
mlir.register_lowering(_chain_p, mlir.lower_fun(_chain, multiple_results=False))
ad.defjvp(_chain_p, lambda d, _, change: _chain_p.bind(d, change), lambda d, partial, _: _chain_p.bind(partial, d))
ad.primitive_transposes[_chain_p] = _transpose
batching.primitive_batchers[_chain_p] = _batch
