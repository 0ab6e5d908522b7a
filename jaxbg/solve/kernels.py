"""The compiled pieces of a run: integrating windows, and a window's derivatives. All take lanes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbg.solve import landmarks, linearised
from jaxbg.solve.runtime import as_one_kernel
from jaxbg.solve.sampling import sample, sample_length
from jaxbg.solve.stepping import step_through
from jaxbg.solve.stiff import Array, StiffSolver, row
from jaxbg.solve.stock import step_through_stock
from jaxbg.solve.window import Control, Ending, Method, Problem, Status, Tape, blank_tape


class Results(NamedTuple):
    """The outputs of a window that can be differentiated."""

    y: Any
    marks: Any
    samples: Any


def is_tuned(method: Method) -> bool:
    return isinstance(method.solver, StiffSolver)


def compiled(function: Callable[..., Any], method: Method, steps: bool = True) -> Callable[..., Any]:
    """LAPACK, which a dense LU and the stock solvers call, cannot be part of a kernel."""
    fits = method.system.lu is not None and (is_tuned(method) or not steps)
    return as_one_kernel(function) if fits else function


def integrate(method: Method, problem: Problem, control: Control, tape: Tape, status: Array) -> tuple[Any, ...]:
    ending, tape = (step_through if is_tuned(method) else step_through_stock)(method, problem, control, tape, status)
    places = landmarks.locate(method.system, tape, control)
    return ending, tape, places, landmarks.read(method.system, tape, places, problem.segments, control)


@jax.disable_jit(False)
@functools.partial(jax.jit, static_argnums=0)
def integrate_windows(
    method: Method, y: Array, constants: Array, segments: Array, count: Array, control: Control
) -> tuple[Ending, Array, Tape]:
    """The first `count` of some windows, one after another: each one's ending and marks, and the last tape."""

    def run(y: Array, constants: Array, segments: Array, count: Array, control: Control) -> Any:
        def window(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            y, status, tape, records = carry
            problem = Problem(y, constants, row(segments, index), None)
            ending, tape, _, marks = integrate(method, problem, control, tape, status)
            records = jax.tree.map(
                lambda a, r: lax.dynamic_update_index_in_dim(a, r, index, 0), records, (ending, marks)
            )
            return ending.y, ending.status, tape, records

        whole = jnp.zeros(len(segments), jnp.int32)
        endings = Ending(jnp.zeros((len(segments), len(y))), whole, jnp.zeros(len(segments)), whole)
        records = endings, jnp.zeros((len(segments), landmarks.MARKS))
        start = y, jnp.int32(Status.OK), blank_tape(method, (), whole=True), records
        _, _, tape, records = lax.fori_loop(jnp.uint32(0), count, window, start)
        return *records, tape

    return compiled(run, method)(y, constants, segments, count, control)


def _record(method: Method, problem: Problem, control: Control, status: Array) -> tuple[Any, ...]:
    """A smaller tape is faster, so it holds only what the samples or a replay will need."""
    whole = len(problem.times) > 0 or not is_tuned(method)

    def run(problem: Problem, control: Control, status: Array) -> tuple[Any, ...]:
        return integrate(method, problem, control, blank_tape(method, status.shape, whole), status)

    return compiled(run, method)(problem._replace(times=None), control, status.astype(jnp.int32))


def _samples(tape: Tape, problem: Problem) -> Array:
    blank = jnp.zeros((len(problem.times), sample_length(len(problem.y)), *problem.y.shape[1:]))
    if not len(problem.times):
        return blank
    sample_lanes: Callable[..., Array] = sample
    if problem.y.ndim > 1:
        sample_lanes = jax.vmap(sample, in_axes=(Tape(None, -1, -1, -1, -1), -1, -1), out_axes=-1)
    return lax.cond(
        jnp.any(problem.times >= 0),
        lambda: sample_lanes(tape, problem.segments, problem.times),
        lambda: blank,
    )


def _derivative(status: Array, again: Ending, tree: Any) -> Any:
    """Zero where the window had failed, so that a derivative shared with other lanes stays clean.

    Where it had not, but failed when it was recorded again, a zero would pass for a result.
    """
    missing = jnp.where(status == Status.OK, jnp.nan, 0)
    return jax.tree.map(lambda array: jnp.where(again.status == Status.OK, array, missing), tree)


def evaluate(method: Method, problem: Problem, control: Control, status: Array) -> tuple[Results, Ending]:
    ending, tape, _, marks = _record(method, problem, control, status)
    measured = (jnp.where(ending.status == Status.OK, array, 0) for array in (marks, _samples(tape, problem)))
    return Results(ending.y, *measured), ending


def _linearise(method: Method, problem: Problem, control: Control, status: Array) -> tuple[Ending, Tape, Any]:
    """The tape, and the marks and samples as a function of its cubics, the segments and the times."""
    ending, tape, places, _ = _record(method, problem, control, status)
    tape = tape._replace(count=jnp.where(jnp.any(ending.status == Status.OK), tape.count, 0))

    def read(cubics: Array, segments: Array, times: Array) -> tuple[Array, Array]:
        moved = tape._replace(cubics=cubics)
        marks = landmarks.read(method.system, moved, places, segments, control)
        return marks, _samples(moved, problem._replace(segments=segments, times=times))

    return ending, tape, read


def push(method: Method, problem: Problem, control: Control, status: Array, changes: Problem) -> Results:
    """The changes in the results. `changes` has a leading axis of directions, which share one tape."""
    ending, tape, read = _linearise(method, problem, control, status)
    sweep = compiled(functools.partial(linearised.push, method.system), method)

    def one_direction(change: Problem) -> Results:
        y, cubics = sweep(problem._replace(times=None), tape, change._replace(times=None))
        _, rest = jax.jvp(read, (tape.cubics, problem.segments, problem.times), (cubics, change.segments, change.times))
        return _derivative(status, ending, Results(y, *rest))

    return map_rows(one_direction, changes)


def pull(method: Method, problem: Problem, control: Control, status: Array, weights: Results) -> Problem:
    """The gradient of the weighted results. `weights` has a leading axis, as the changes in `push` have."""
    ending, tape, read = _linearise(method, problem, control, status)
    sweep = compiled(functools.partial(linearised.pull, method.system), method)

    def one_direction(weight: Results) -> Problem:
        _, pull_read = jax.vjp(read, tape.cubics, problem.segments, problem.times)
        cubics, segments, times = pull_read((weight.marks, weight.samples))
        y, constants, through_steps = sweep(problem._replace(times=None), tape, weight.y, cubics)
        return _derivative(status, ending, Problem(y, constants, segments + through_steps, times))

    return map_rows(one_direction, weights)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map`, without the loop where there is one row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return lax.map(function, rows)
    return jax.tree.map(lambda array: array[None], function(jax.tree.map(lambda array: array[0], rows)))
