"""Levenberg-Marquardt within bounds, for a batch of starts.

optimistix's solver is a damped Newton descent and a classical trust region. They are joined here, and not in
`optimistix.LevenbergMarquardt`, so that a step can be projected onto the bounds, a start that has finished
can give its lane to the next, and the problem's own code is compiled once and called once a step.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from jaxbg.fit.problem import Objective

_FIRST_STEP = 0.1  # the inverse of the first damping
_LONGEST_MOVE = 1.0  # in the box's coordinates
# A start is abandoned if this many steps at its present pace would neither reach the best loss so far nor
# divide its own by 10.
_PATIENCE = 200


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2  # No step lowers the loss, although its gradient is not zero.
    OUT_OF_STEPS = 3
    NOT_FINITE = 4
    ABANDONED = 5  # Too slow to catch up with a start that has finished.


class Linearised(NamedTuple):
    """With residuals r and their Jacobian J: r'r, J'r and J'J."""

    loss: Any
    gradient: Any
    curvature: Any


class End(NamedTuple):
    """Where a start finished."""

    point: np.ndarray
    at: Linearised
    status: Status
    steps: int


class _Lane(NamedTuple):
    point: Any
    at: Linearised
    trial: Any
    region: Any
    steps: Any
    pace: Any  # a running mean of the fall in the loss's logarithm at each step


@jax.jit
def linearise(objective: Objective, points: Float[Array, "lanes parameters"]) -> tuple[Linearised, Array]:
    """The normal equations and the predictions at each point."""

    def one(point: Array) -> tuple[Linearised, Array]:
        residuals, slopes, predictions = jax.vmap(
            lambda tangent: jax.jvp(objective, (point,), (tangent,), has_aux=True), out_axes=(None, 0, None)
        )(jnp.eye(point.size))
        stacked = jnp.vstack([residuals[None], slopes])
        products = stacked @ stacked.T
        return Linearised(products[0, 0], products[0, 1:], products[1:, 1:]), predictions

    return jax.vmap(one)(points)


def refine(
    objective: Objective,
    starts: Float[np.ndarray, "starts parameters"],
    lanes: int,
    max_steps: int,
    tolerance: float,
    finished: Callable[[int], None],
    hopeless: float = np.inf,
) -> list[End]:
    """Run every start to its end, `lanes` at a time. One at `hopeless` times a finished loss is abandoned."""
    size = starts.shape[1]
    scalar, vector = np.zeros(lanes), np.zeros((lanes, size))
    region = jax.tree.map(lambda _: scalar, _search().init(vector[0], None))
    state = _Lane(vector, Linearised(scalar, vector, np.zeros((lanes, size, size))), vector, region, scalar, scalar)
    occupants = np.where(np.arange(lanes) < len(starts), np.arange(lanes), -1)  # the start in each lane, or -1
    fresh, trials, waiting, best = np.ones(lanes, bool), starts[occupants], lanes, np.inf
    ends: dict[int, End] = {}
    while len(ends) < len(starts):
        at, _ = linearise(objective, trials)
        settings = np.array([max_steps, tolerance, best, hopeless])
        state, status = _advance(state, trials, at, fresh, objective.box.lower, objective.box.upper, settings)
        status, trials, fresh = np.asarray(status), np.array(state.trial), np.zeros(lanes, bool)
        for lane in np.flatnonzero((status != Status.RUNNING) & (occupants >= 0)):
            point, steps, *linearised = (np.asarray(part)[lane] for part in (state.point, state.steps, *state.at))
            ends[occupants[lane]] = End(point, Linearised(*linearised), Status(status[lane]), int(steps))
            if status[lane] != Status.NOT_FINITE:
                best = min(best, linearised[0])
            occupants[lane] = waiting if waiting < len(starts) else -1
            if occupants[lane] >= 0:
                trials[lane], fresh[lane], waiting = starts[waiting], True, waiting + 1
            finished(len(ends))
        # An idle lane copies a busy one: at a stray point a simulation might be slow and hold up the rest.
        trials[occupants < 0] = trials[np.argmax(occupants)]
    return [ends[start] for start in range(len(starts))]


def _search() -> optx.ClassicalTrustRegion:
    return optx.ClassicalTrustRegion(high_cutoff=0.75, low_cutoff=1e-3, high_constant=3.0, low_constant=0.25)


@jax.jit
def _advance(
    state: _Lane, trials: Array, at: Linearised, fresh: Array, lower: Array, upper: Array, settings: Array
) -> tuple[_Lane, Array]:
    return jax.vmap(_step, in_axes=(0, 0, 0, 0, None, None, None))(state, trials, at, fresh, lower, upper, settings)


def _step(
    lane: _Lane, trial: Array, new: Linearised, fresh: Array, lower: Array, upper: Array, settings: Array
) -> tuple[_Lane, Array]:
    """Take or refuse the trial point, and propose the next."""
    max_steps, tolerance, best, hopeless = settings
    search = _search()
    descent: Any = optx.DampedNewtonDescent(lx.Cholesky())
    finite = jnp.isfinite(new.loss + jnp.sum(new.curvature))
    ratio = jnp.where(finite, new.loss / lane.at.loss, jnp.inf)
    before = _relative(lane.at, jnp.ones(trial.shape, bool))
    step_size, accept, _, region = search.step(
        fresh, lane.point, trial, before, optx.FunctionInfo.Eval(0.5 * ratio), lane.region
    )
    # A step cut short by a bound may be predicted to climb, which the trust region would take as foreseen.
    accept = fresh | (accept & (ratio <= 1))
    step_size = jnp.where(accept, step_size, search.low_constant * jax.tree.leaves(lane.region)[0])
    step_size = jnp.where(fresh, _FIRST_STEP, jnp.minimum(step_size, 1e12))
    region = jax.tree.map(lambda _: step_size, region)
    point, at = jax.tree.map(lambda a, b: jnp.where(accept, a, b), (trial, new), (lane.point, lane.at))

    free = ~(((point <= lower) & (at.gradient > 0)) | ((point >= upper) & (at.gradient < 0)))
    here = _relative(at, free)
    move, _ = descent.step(step_size, descent.query(point, here, descent.init(point, here)))
    move = jnp.where(jnp.isfinite(move), move, 0.0)
    proposal = jnp.clip(point + move / jnp.maximum(1.0, jnp.max(jnp.abs(move)) / _LONGEST_MOVE), lower, upper)

    steps = jnp.where(fresh, 1, lane.steps + 1)
    pace = jnp.where(fresh, 1.0, 0.7 * lane.pace - 0.3 * jnp.log(jnp.where(accept, ratio, 1.0)))
    promised = -jnp.dot(here.grad, move)
    still = ~fresh & (((jnp.abs(1 - ratio) <= tolerance) & (promised <= tolerance)) | (jnp.max(jnp.abs(move)) < 1e-10))
    # Stationary: alone, no parameter could gain 0.01% of the loss, or would move by a millionth of its range.
    slope, stiffness = jnp.abs(here.grad), jnp.diag(here.hessian.as_matrix())
    stationary = jnp.all((slope <= 1e-2 * jnp.sqrt(stiffness)) | (slope <= 1e-6 * stiffness) | (slope <= 1e-4))
    status = jnp.select(
        [
            fresh & ~finite,
            (at.loss == 0) | (still & stationary),
            still,
            steps >= max_steps,
            (jnp.log(jnp.minimum(at.loss / best, 10.0)) > 1e-2 + _PATIENCE * pace) | (at.loss / best > hopeless),
        ],
        [Status.NOT_FINITE, Status.CONVERGED, Status.STALLED, Status.OUT_OF_STEPS, Status.ABANDONED],
        Status.RUNNING,
    )
    return _Lane(point, at, proposal, region, steps, pace), status


def _relative(at: Linearised, free: Array) -> Any:
    """The quadratic model in the free coordinates, over the loss so that damping ignores the data's units."""
    curvature = jnp.where(free[:, None] & free, at.curvature, 0.0) / at.loss
    # Rounding must not make the damped matrix indefinite where parameters are redundant.
    curvature += 1e-13 * jnp.diag(jnp.diag(curvature))
    return optx.FunctionInfo.EvalGradHessian(
        jnp.array(0.5),
        jnp.where(free, at.gradient, 0.0) / at.loss,
        lx.MatrixLinearOperator(curvature, lx.positive_semidefinite_tag),
    )
