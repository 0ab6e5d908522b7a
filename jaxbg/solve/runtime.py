"""Everything that depends on JAX's and XLA's settings or version. No environment variable is ever changed."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import platformdirs
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import mlir

from jaxbg.errors import InputError

# XLA's CPU backend in jaxlib 0.10 keeps a program's values in registers only inside a fusion that we write
# ourselves. Later versions cannot take such a fusion, and are as fast when barriers mark the shared values.
TAKES_WRITTEN_FUSIONS = jaxlib.__version__.startswith("0.10.")


def configure() -> None:
    """Switch float64 on, and keep compiled code in the user's cache folder unless JAX already has one."""
    jax.config.update("jax_enable_x64", True)
    folder = os.environ.get("JAXBG_CACHE", platformdirs.user_cache_dir("jaxbg"))
    if folder == "off" or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return  # A read-only home costs only compile time.
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise InputError(
            "jaxbg needs float64, which it switches on when imported, but it has been switched off since. "
            "Call jax.config.update('jax_enable_x64', True)."
        )


def is_staged() -> bool:
    """Whether operations are being recorded for compilation, as under `jax.jit`, rather than run."""
    return isinstance(jnp.negative(0.0), jax.core.Tracer)


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA's CPU backend compile a function, loops and all, to one piece of machine code.

    Left alone it schedules each operation of a loop by itself, which costs many times the arithmetic.
    The function must be called under jit, close over no traced value, and not call LAPACK, sort or scatter.
    """

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _kernel_p.bind(*jax.tree.leaves(arguments), traced=traced)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def over_rows(combine: Any, table: Any) -> Any:
    """Reduce the first axis with jnp.add or jnp.maximum, in a way that a kernel can hold.

    XLA hands a reduction of 4096 numbers or more to a library, which cannot be called from a kernel.
    """
    if table.size < 4096:
        return (jnp.sum if combine is jnp.add else jnp.max)(table, axis=0)
    return jax.lax.scan(lambda so_far, row: (combine(so_far, row), None), table[0], table[1:])[0]


def _lower_inline(context: Any, *inputs: Any, traced: Any) -> Any:
    return mlir.lower_fun(jaxpr_as_fun(traced), multiple_results=True)(context, *inputs)


def _lower_as_call(context: Any, *inputs: Any, traced: Any) -> Any:
    def kernel(*arrays: Any) -> Any:
        # XLA 0.10 aborts on a kernel with an input that it finds no use for, so every input is a result too.
        return jax.lax.optimization_barrier((*jaxpr_as_fun(traced)(*arrays), *arrays))

    results = mlir.lower_fun(jax.jit(kernel), multiple_results=True)(context, *inputs)
    request: dict[str, Any] = {
        "xla_cpu_small_call": ir.StringAttr.get("true"),
        "inlineable": ir.StringAttr.get("false"),
    }
    results[0].owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(request)
    return results[: len(traced.out_avals)]


_kernel_p = Primitive("jaxbg_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_abstract_eval(lambda *inputs, traced: traced.out_avals)
mlir.register_lowering(_kernel_p, _lower_inline)
mlir.register_lowering(_kernel_p, _lower_as_call, platform="cpu")
