"""The fit itself: many starts, an optax optimiser to get near, and Levenberg-Marquardt to finish."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxbg.errors import ComputationError, InputError
from jaxbg.fit.marquardt import End, Status, linearise, refine
from jaxbg.fit.parameters import Box, draw_starts
from jaxbg.fit.problem import Objective, Problem
from jaxbg.fit.result import Fit
from jaxbg.fit.uncertainty import uncertainty

_ADAM = optax.adam(0.03, b1=0.5, b2=0.9)
# Starts agree if their losses are this near, relatively, or else their coordinates: an adaptive solver leaves
# noise in the loss.
_SAME_LOSS, _SAME_POINT = 1e-4, 1e-3
_ROUGH, _MET = (
    1e-4,
    5e-3,
)  # an easier problem's loosest tolerance, and how near its starts must end to have met
_HOPELESS = 2.0  # After the easier problems, a start with this many times the best loss is in a poor minimum.
_FAILURES = {
    Status.STALLED: "no step lowers the loss although its gradient is not zero. The prediction may be noisy "
    "or discontinuous, or not finite nearby: tighten the simulation's tolerances or the bounds.",
    Status.OUT_OF_STEPS: "the loss was still falling at the last step. Raise max_steps.",
}


def least_squares(
    problem: Problem,
    *,
    easier: Sequence[Problem] = (),
    starts: int = 16,
    seed: int = 0,
    redraws: int = 0,
    optimiser: optax.GradientTransformation | None = _ADAM,
    optimiser_steps: int = 30,
    max_steps: int = 300,
    tolerance: float = 1e-9,
    batch: int = 4,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit a problem from `starts` seeded random starts, `batch` at a time under `jax.vmap`.

    `optimiser` is any of optax's, or None to skip that phase. It minimises the loss's logarithm, in
    coordinates that run from 0 to 1 over each parameter's start range. Levenberg-Marquardt then takes up to
    `max_steps`, until a step changes the loss by less than `tolerance`, relatively. Starts where the
    prediction is not finite are drawn again up to `redraws` times, and then dropped. Each start is first
    fitted to the `easier` problems in turn, which have the same parameters; starts that meet there go on as
    one. `progress` is called with the work that is done, and its total.
    """
    for name, value, least in (
        ("starts", starts, 1),
        ("seed", seed, 0),
        ("redraws", redraws, 0),
        ("optimiser_steps", optimiser_steps, 0),
        ("max_steps", max_steps, 1),
        ("batch", batch, 1),
    ):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} is {value}, but must be a whole number, {least} or more.")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}, but must be between 0 and 1.")
    if any(stage.parameters != problem.parameters for stage in easier):
        raise InputError(f"{problem.name}: each easier problem must have the same parameters and bounds.")
    objectives, lanes = [stage.objective() for stage in (*easier, problem)], min(batch, starts)
    observations = _count_observations(problem, objectives[-1])
    points = draw_starts(problem.parameters, starts, seed)
    untried = np.arange(starts)
    for attempt in range(redraws):
        untried = untried[[not _is_finite(objectives[0], points[start], lanes) for start in untried]]
        if not untried.size:
            break
        points[untried] = np.random.default_rng([seed, attempt + 1]).random(points[untried].shape)
    if optimiser is not None and optimiser_steps:
        groups = np.resize(points, (-(-starts // lanes), lanes, points.shape[1]))
        moved = [_approach(objectives[0], group, optimiser_steps, optimiser) for group in groups]
        points = np.vstack(moved)[:starts]
    followed, evaluations = np.arange(starts), 0  # the point that each start has become
    for stage, objective in enumerate(objectives):
        is_last = stage == len(easier)

        def report(done: int, before: int = stage * starts, count: int = len(points)) -> None:
            if progress:
                progress(before + done * starts // count, starts * len(objectives))

        enough = tolerance if is_last else max(tolerance, min(100 * tolerance, _ROUGH))
        hopeless = _HOPELESS if is_last and easier else np.inf
        ends = refine(objective, points, lanes, max_steps, enough, report, hopeless)
        evaluations += sum(end.steps for end in ends)
        if not is_last:
            points, merged = _distinct(ends)
            followed = merged[followed]
    fit = _conclude(problem, objective, [ends[index] for index in followed], observations, lanes, seed)
    fit = dataclasses.replace(fit, evaluations=evaluations)
    if not fit.converged:
        warnings.warn(f"{problem.name}: {fit.message}", stacklevel=2)
    return fit


def _is_finite(objective: Objective, point: np.ndarray, lanes: int) -> bool:
    at, _ = linearise(objective, np.tile(point, (lanes, 1)))
    return all(np.isfinite(part).all() for part in at)


def _distinct(ends: list[End]) -> tuple[np.ndarray, np.ndarray]:
    """The points where starts ended, best first, and which of them is each start's."""
    points: list[np.ndarray] = []
    merged = np.zeros(len(ends), int)
    for start in np.argsort([end.at.loss for end in ends]):
        met = [np.abs(point - ends[start].point).max() <= _MET for point in points]
        merged[start] = met.index(True) if any(met) else len(points)
        points += [] if any(met) else [ends[start].point]
    return np.array(points), merged


def _count_observations(problem: Problem, objective: Objective) -> int:
    if problem.observed:
        count = sum(int(np.count_nonzero(series.weight)) for series in problem.observed)
    else:
        residuals, _ = jax.eval_shape(Objective.__call__, objective, objective.box.origin)
        count = residuals.size
    if count < len(problem.parameters):
        raise InputError(
            f"{problem.name}: there are fewer points ({count}) than free parameters "
            f"({len(problem.parameters)}). Add data, or fix some parameters."
        )
    return count


@functools.partial(jax.jit, static_argnames="optimiser")
def _approach(
    objective: Objective, points: Float[Array, "lanes parameters"], steps: int, optimiser: Any
) -> Float[Array, "lanes parameters"]:
    """The best point that the optimiser visits from each start."""
    optimiser = optax.with_extra_args_support(optimiser)

    def log_loss(point: Array) -> Array:
        # Across wide bounds the loss spans dozens of decades, which no learning rate suits.
        return jnp.log(objective.loss(point))

    def step(_: int, carry: tuple) -> tuple:
        point, state, best, lowest = carry
        value, gradient = jax.value_and_grad(log_loss)(point)
        best, lowest = jnp.where(value < lowest, point, best), jnp.fmin(value, lowest)
        update, state = optimiser.update(gradient, state, point, value=value, grad=gradient, value_fn=log_loss)
        moved = jnp.clip(point + update, objective.box.lower, objective.box.upper)
        return jnp.where(jnp.isfinite(moved).all(), moved, best), state, best, lowest

    def run(point: Array) -> Array:
        return jax.lax.fori_loop(0, steps + 1, step, (point, optimiser.init(point), point, jnp.inf))[2]

    return jax.vmap(run)(points)


def _conclude(problem: Problem, objective: Objective, ends: list[End], observations: int, lanes: int, seed: int) -> Fit:
    losses = np.array([np.inf if end.status == Status.NOT_FINITE else end.at.loss for end in ends])
    if not np.isfinite(losses).any():
        raise ComputationError(
            f"{problem.name}: the prediction or its derivative is not finite at any of the {len(ends)} "
            "starts. Narrow the bounds or the start ranges, give a guess, or use more starts."
        )
    best = ends[np.argmin(losses)]
    # Where the data are matched exactly, the losses are rounding errors and their ratios mean nothing.
    exact = 1e-16 * np.trace(best.at.curvature)
    level = [end for end, loss in zip(ends, losses, strict=True) if loss <= best.at.loss * (1 + 1e-7) + exact]
    # Of equal fits, such as two with like gates swapped, the one nearest to the start ranges is meant.
    best = min(level, key=lambda end: (end.status != Status.CONVERGED, _strayed(end.point), end.at.loss))

    box, names = Box.of(problem.parameters), objective.names
    values = box.origin + box.width * best.point
    values[box.log] = np.exp(values[box.log])
    values = np.clip(values, *np.array([(p.lower, p.upper) for p in problem.parameters]).T)
    errors, correlations, unidentified = uncertainty(names, box, values, best.at, observations)
    _, predictions = linearise(objective, np.tile(best.point, (lanes, 1)))
    beside = np.array([np.abs(end.point - best.point).max() <= _SAME_POINT for end in ends])
    converged = best.status == Status.CONVERGED
    at_bounds = (best.point <= box.lower) | (best.point >= box.upper)
    return Fit(
        name=problem.name,
        parameters=dict(zip(names, values.tolist(), strict=True)),
        fixed={name: float(value) for name, value in problem.fixed.items()},
        units={parameter.name: parameter.unit for parameter in problem.parameters},
        loss=float(best.at.loss),
        converged=converged,
        message="Converged." if converged else f"Did not converge: {_FAILURES[best.status]}",
        seed=int(seed),
        losses=losses,
        agreed=int(np.sum((losses <= best.at.loss * (1 + _SAME_LOSS) + exact) | (np.isfinite(losses) & beside))),
        evaluations=sum(end.steps for end in ends),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        correlations=correlations,
        unidentified=unidentified,
        at_bounds=tuple(name for name, held in zip(names, at_bounds, strict=True) if held),
        observed=tuple(problem.observed),
        predicted=problem.by_series(np.asarray(predictions)[0]),
    )


def _strayed(point: np.ndarray) -> float:
    return float(np.abs(point - point.clip(0, 1)).sum().round(1))
