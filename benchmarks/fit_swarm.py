"""The paper's fits beside pyswarms, on the same compiled and vectorised loss.

The swarm has the paper's sizes, and our coordinates, bounds and start ranges. It is told our loss and stops
as soon as it is within 0.1%, while our time is that of the whole fit, with all its starts and its standard
errors. A swarm that stalls starts again. One that never arrives counts with the time it was given.
"""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbg.cardiac.fit_study import paper_problems, solve_paper_problem
from jaxbg.errors import import_extra
from jaxbg.fit import Fit, Problem
from jaxbg.fit.parameters import Box, draw_starts
from jaxbg.fit.problem import Objective

NEAR = 1.001
SEEDS = 5
SECONDS_ALLOWED = 10.0  # for one fit and seed
_CONSTRICTION = {"w": 0.7298, "c1": 1.49618, "c2": 1.49618}  # Clerc and Kennedy's usual coefficients
_BOUNDARY = "reflective"  # The swarm is quicker with this than with "periodic", its default, or "nearest".
_STALL_ITERATIONS = 20  # MATLAB's particleswarm, which the paper used, stops after as many without gain.
_losses = jax.jit(jax.vmap(Objective.loss, in_axes=(None, 0)))


class _Stop(Exception):
    """pyswarms has no other way to end a run from outside."""


def compare(ncx_data: Path | None, seeds: int = SEEDS) -> dict[str, Any]:
    rows = []
    # pyswarms writes a log into the working directory, from its import on.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        problems = paper_problems(ncx_data)
        with contextlib.chdir(scratch):
            for problem in problems.values():
                first, fit = timed(solve_paper_problem, problem, seeds)
                if isinstance(fit, Fit):
                    rows.append(_race(problem, seeds, first))
    ours, swarm = (sum(row[key] for row in rows) for key in ("ours_s", "swarm_s"))
    return {
        "ratios": {"vs_pso": swarm / ours},
        "paper_fits": rows,
        "paper_totals": {
            "ours_s": ours,
            "swarm_s": swarm,
            "our_compile_s": sum(row["our_compile_s"] for row in rows),
            "swarm_fell_short_on": [row["fit"] for row in rows if row["swarm_arrivals"] < seeds],
            "seeds": seeds,
        },
    }


def _race(problem: Problem, seeds: int, first_call: float) -> dict[str, Any]:
    """Means over the seeds."""
    objective, particles = problem.objective(), 1000 if problem.name.startswith("NCX") else 200
    compile_time, _ = timed(lambda: np.asarray(_losses(objective, draw_starts(problem.parameters, particles, 0))))
    runs = []
    for seed in range(seeds):
        ours, fit = timed(solve_paper_problem, problem, seed)
        runs.append((ours, fit.loss, *_swarm(problem, objective, particles, NEAR * fit.loss, seed)))
    our_times, our_losses, swarm_times, swarm_losses = np.array(runs).T
    return {
        "fit": problem.name,
        "loss": our_losses.max(),
        "ours_s": our_times.mean(),
        "our_compile_s": max(0.0, first_call - our_times.mean()),
        "swarm_loss": swarm_losses.max(),
        "swarm_s": swarm_times.mean(),
        "swarm_compile_s": compile_time,
        "swarm_arrivals": int(np.sum(swarm_losses <= NEAR * our_losses)),
    }


def _swarm(problem: Problem, objective: Objective, particles: int, target: float, seed: int) -> tuple[float, float]:
    """The time taken and the lowest loss."""
    pyswarms = import_extra("pyswarms", "benchmarks")
    box, elapsed, lowest = Box.of(problem.parameters), 0.0, np.inf
    np.random.seed(seed)
    for attempt in itertools.count():
        starts = draw_starts(problem.parameters, particles, 1000 * seed + attempt)
        swarm = pyswarms.single.GlobalBestPSO(
            particles,
            starts.shape[1],
            _CONSTRICTION,
            (box.lower, box.upper),
            bh_strategy=_BOUNDARY,
            init_pos=starts,
        )
        seconds, loss = timed(_fly, swarm, objective, target, SECONDS_ALLOWED - elapsed)
        elapsed, lowest = elapsed + seconds, min(lowest, loss)
        if lowest <= target or elapsed >= SECONDS_ALLOWED:
            break
    return elapsed, lowest


def _fly(swarm: Any, objective: Objective, target: float, seconds: float) -> float:
    deadline, history = time.perf_counter() + seconds, [np.inf]

    def cost(points: np.ndarray) -> np.ndarray:
        losses = np.nan_to_num(np.asarray(_losses(objective, points)), nan=1e300, posinf=1e300)
        history.append(min(history[-1], losses.min()))
        stalled = len(history) > _STALL_ITERATIONS and history[-1 - _STALL_ITERATIONS] < history[-1] * (1 + 1e-6)
        if history[-1] <= target or stalled or time.perf_counter() > deadline:
            raise _Stop
        return losses

    with contextlib.suppress(_Stop):
        swarm.optimize(cost, iters=200 * swarm.dimensions, verbose=False)
    return history[-1]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result
