"""A window as a JAX primitive, with its own rules for jvp, transposition and vmap.

Reverse mode keeps only each window's inputs, and records the window again on the way back. Under vmap the
members of a batch stay independent: on a CPU they run one after another, each with its own steps, and on an
accelerator they move together in one wide kernel.

Every argument has a leading axis of members. The linear arguments of the two derivatives have an axis of
directions after it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbg.errors import InputError
from jaxbg.solve import kernels
from jaxbg.solve.kernels import Results
from jaxbg.solve.landmarks import MARKS
from jaxbg.solve.rodas import Rodas4
from jaxbg.solve.sampling import sample_length
from jaxbg.solve.stiff import Array
from jaxbg.solve.window import Control, Ending, Method, Problem

_PROBLEM = len(Problem._fields)
_POINT = _PROBLEM + len(Control._fields) + 1  # the problem, its control and its status
_REPLAYING_SOLVER = Rodas4()
_TAPE_BYTES = 2**31  # for all the lanes of an accelerator's kernel


def solve_window(method: Method, problem: Problem, control: Control, status: Any) -> tuple[Results, Ending]:
    """Integrate one window, unless `status` says that an earlier one failed."""
    arguments = [jnp.asarray(argument, dtype=float)[None] for argument in (*problem, *control, status)]
    y, marks, samples, status, time, steps = (result[0] for result in _window_p.bind(*arguments, method=method))
    return Results(y, marks, samples), Ending(y, status, time, steps)


def _point(arguments: Sequence[Any]) -> tuple[Problem, Control, Any]:
    return Problem(*arguments[:_PROBLEM]), Control(*arguments[_PROBLEM : _POINT - 1]), arguments[_POINT - 1]


def _evaluate(method: Method, *arguments: Array) -> Sequence[Array]:
    results, ending = kernels.evaluate(method, *_point(arguments))
    return *results, *(part.astype(float) for part in ending[1:])


def _push(method: Method, *arguments: Array) -> Sequence[Array]:
    return kernels.push(method, *_point(arguments), Problem(*arguments[_POINT:]))


def _pull(method: Method, *arguments: Array) -> Sequence[Array]:
    return kernels.pull(method, *_point(arguments), Results(*arguments[_POINT:]))


def _lane_count(method: Method, arguments: Sequence[Any], on_cpu: bool) -> int:
    members = len(arguments[0])
    if not kernels.is_tuned(method):
        return 1
    if method.lanes or on_cpu:
        return min(method.lanes or 1, members)
    whole = method.for_derivatives or _point(arguments)[0].times.shape[1] > 0
    most = max(1, _TAPE_BYTES // (32 * method.max_steps * (method.system.size if whole else 2)))
    return -(-members // -(-members // most))


def _over_members(kernel: Callable[..., Any], *arguments: Array, method: Method, on_cpu: bool) -> list[Array]:
    members, lanes = len(arguments[0]), _lane_count(method, arguments, on_cpu)
    if lanes == 1:
        return list(kernels.map_rows(lambda member: kernel(method, *member), arguments))
    groups = -(-members // lanes)
    filled = np.minimum(np.arange(groups * lanes), members - 1).reshape(groups, lanes)
    results = kernels.map_rows(
        lambda group: kernel(method, *group), [jnp.moveaxis(a[filled], 1, -1) for a in arguments]
    )
    return [jnp.moveaxis(r, -1, 1).reshape(groups * lanes, *r.shape[1:-1])[:members] for r in results]


def _result_shapes(leading: tuple[int, ...], arguments: Sequence[Any]) -> list[tuple[int, ...]]:
    problem = _point(arguments)[0]
    size = problem.y.shape[1]
    return [(*leading, size), (*leading, MARKS), (*leading, problem.times.shape[1], sample_length(size))]


def _batch(primitive: Primitive, arguments: Sequence[Any], axes: Sequence[int | None], *, method: Method) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    # A batch of directions alone shares its members' tapes.
    merged = int(all(axis is None for axis in axes[:_POINT]))

    def merge(array: Array, axis: int | None) -> Array:
        if axis is None:
            array, axis = jnp.broadcast_to(array, (size, *array.shape)), 0
        array = jnp.moveaxis(array, axis, merged)
        return array.reshape(*array.shape[:merged], size * array.shape[merged + 1], *array.shape[merged + 2 :])

    shared = _POINT * merged
    results = primitive.bind(*arguments[:shared], *map(merge, arguments[shared:], axes[shared:]), method=method)
    split = [r.reshape(*r.shape[:merged], size, r.shape[merged] // size, *r.shape[merged + 1 :]) for r in results]
    return split, [merged] * len(split)


def _primitive(name: str, kernel: Callable[..., Any], shapes: Callable[..., list[tuple[int, ...]]]) -> Primitive:
    primitive = Primitive(f"jaxbg_{name}")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *a, method: [jax.core.ShapedArray(shape, np.float64) for shape in shapes(*a)])
    compiled = jax.jit(lambda *a, method: primitive.bind(*a, method=method), static_argnames="method")
    primitive.def_impl(jax.disable_jit(False)(compiled))
    for platform in (None, "cpu"):
        run = functools.partial(_over_members, kernel, on_cpu=platform == "cpu")
        mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=True), platform=platform)
    batching.primitive_batchers[primitive] = functools.partial(_batch, primitive)
    return primitive


_window_p = _primitive("window", _evaluate, lambda *a: [*_result_shapes(a[0].shape[:1], a), *[a[0].shape[:1]] * 3])
_push_p = _primitive("push", _push, lambda *a: _result_shapes(a[-1].shape[:2], a))
_pull_p = _primitive("pull", _pull, lambda *a: [(*a[-1].shape[:2], *part.shape[1:]) for part in a[:_PROBLEM]])


def _window_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, method: Method) -> Any:
    outputs = _window_p.bind(*primals, method=method)
    changes = [ad.instantiate_zeros(tangent)[:, None] for tangent in tangents[:_PROBLEM]]
    replay = method._replace(solver=_REPLAYING_SOLVER, for_derivatives=True)
    status = outputs[len(Results._fields)]
    pushed = [result[:, 0] for result in _push_p.bind(*primals[:-1], status, *changes, method=replay)]
    return outputs, [*pushed, *(ad.Zero(jax.typeof(output)) for output in outputs[len(pushed) :])]


def _linear_jvp(primitive: Primitive, primals: Sequence[Array], tangents: Sequence[Any], *, method: Method) -> Any:
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[:_POINT]):
        raise InputError(
            "Second derivatives of a simulation are not available. Take finite differences of the gradient, "
            "or for least squares use the Gauss-Newton matrix from jax.jacfwd."
        )
    changes = map(ad.instantiate_zeros, tangents[_POINT:])
    return primitive.bind(*primals, method=method), primitive.bind(*primals[:_POINT], *changes, method=method)


def _transpose(opposite: Primitive, cotangents: Sequence[Any], *arguments: Any, method: Method) -> list[Any]:
    results = opposite.bind(*arguments[:_POINT], *map(ad.instantiate_zeros, cotangents), method=method)
    linear = zip(results, arguments[_POINT:], strict=True)
    return [None] * _POINT + [result if ad.is_undefined_primal(argument) else None for result, argument in linear]


ad.primitive_jvps[_window_p] = _window_jvp
for _one, _other in ((_push_p, _pull_p), (_pull_p, _push_p)):
    ad.primitive_jvps[_one] = functools.partial(_linear_jvp, _one)
    ad.primitive_transposes[_one] = functools.partial(_transpose, _other)
