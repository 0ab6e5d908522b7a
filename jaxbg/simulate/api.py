"""`simulate`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxbg.errors import ComputationError, InputError
from jaxbg.network.base import BaseModel
from jaxbg.reduce.reduced import Form, reduced
from jaxbg.simulate.arguments import check_stimulus, kept_windows, room_for_steps, sample_times, validated
from jaxbg.simulate.biomarkers import REPOLARISATION, beats_of
from jaxbg.simulate.changes import Change, as_changes, timetable
from jaxbg.simulate.drift_warning import warn_of_drift
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol
from jaxbg.simulate.solution import STATUSES, Solution
from jaxbg.simulate.solvers import DEFAULT_SOLVER, chosen_solver
from jaxbg.simulate.stages import StagedRun
from jaxbg.solve.program import AnyArray, namespace
from jaxbg.solve.run import Run, run_windows
from jaxbg.solve.runtime import require_float64
from jaxbg.solve.window import Control, Method, Problem, Status


class SolverFailure(ComputationError):
    """The integration stopped. `time` (s) and `state` (by name) say where."""

    time: float
    state: dict[str, float]


def simulate(
    model: BaseModel,
    protocol: Protocol,
    *,
    changes: Change | Iterable[Change] | None = None,
    traces: str | Iterable[int] | None = "last",
    times: Any = None,
    start: Solution | None = None,
    solver: Any = DEFAULT_SOLVER,
    rtol: Any = None,
    max_steps: int | None = None,
    lump: bool = True,
    voltage: str = "differential",
    lanes: int | None = None,
    throw: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Solution:
    """Run a model under a protocol. `jax.jit`, `vmap`, `grad`, `jvp` and their kin work on it.

    changes: timed changes to the model's numbers, such as [Change(5.0, Ke=8)].
    traces: the beats that keep traces: "last", "all", "none", or their numbers in this run, from 1.
    times: when to sample each of those beats, or a run without beats, in s from its start.
    start: an earlier run, whose last state, clock and count of beats this one goes on from.
    solver: "kvaerno3", "kvaerno4", "kvaerno5", "rodas4", or any adaptive diffrax solver.
    rtol: the relative tolerance of each step. The default suits the solver.
    max_steps: the most steps in one beat, or in a run without beats.
    lump: False integrates every state of every channel, not the gates alone.
    voltage: "algebraic" takes the voltage from the conservation of charge.
    lanes: under vmap, how many members move in lockstep. The default suits the device.
    throw: False reports a failure by `status` and NaN, as happens under any JAX transformation.
    progress: called with the beats done and their total.
    """
    require_float64()
    if not isinstance(model, BaseModel) or not isinstance(protocol, Protocol):
        raise InputError("simulate takes a model and then a protocol, such as Pacing(beats=10) or Unpaced(1.0).")
    if np.ndim(model.values) != 1:
        raise InputError("This model holds a batch of values. Map simulate over it with jax.vmap.")
    form = Form(lump, voltage, protocol.clamps_voltage)
    equations = reduced(model.structure, form)
    solver, rtol = chosen_solver(solver, rtol)
    schedule = protocol.schedule(model, None if start is None else start.pause)
    check_stimulus(model, protocol, equations, form)
    warn_of_drift(model, protocol)
    model, is_valid = validated(model, start, throw)
    (windows, width, _), size = schedule.segments.shape, len(equations.states)
    method = Method(equations.system, solver, room_for_steps(max_steps, rtol, width, size), lanes)
    kept = kept_windows(traces, windows)
    local_times = sample_times(protocol, schedule.segments, kept, times, size)
    changes = as_changes(changes)
    if changes:
        table = timetable(model, changes, schedule.segments[..., 0].sum())
        is_valid &= table.is_valid

    xp = namespace(model, schedule, local_times, rtol, start, changes)
    segments = xp.asarray(schedule.segments)
    is_valid &= xp.isfinite(segments).all() & (segments[..., 0] >= 0).all()
    segments = xp.where(is_valid, segments, 0.0)
    status = xp.where(is_valid, int(Status.OK), int(Status.BAD_INPUT))

    def solve(problem: Problem, floors: AnyArray, kept: tuple[int, ...], status: AnyArray, before: int) -> Run:
        control = Control(floors, rtol, schedule.end_baseline, REPOLARISATION)
        report = None if progress is None else lambda done, _: progress(before + done, windows)
        return run_windows(method, problem, control, kept, status, may_grow=max_steps is None, progress=report)

    y, constants, floors = equations.start(model.values, schedule.carried)
    if changes:
        run, stages = StagedRun(protocol, schedule, table, kept, local_times).run(solve, equations, model, status)
        values = namespace(stages).asarray(stages.values)[stages.of_window]
    else:
        run, stages = solve(Problem(y, constants, segments, local_times), floors, kept, status, 0), None
        values = model.values

    xp = namespace(run, start, model)
    ok = run.endings.status == int(Status.OK)
    lengths = segments[..., 0].sum(axis=1)
    opens = (0.0 if start is None else start.last_time) + xp.cumsum(lengths) - lengths
    first_beat = 1 if start is None or start.paced is None else start.beats.number[-1] + 1
    stopped = xp.minimum(xp.sum(ok), len(ok) - 1)
    kept_rows, count = np.array(kept, dtype=int), local_times.shape[1]
    t = (opens[kept_rows, None] + local_times).ravel()
    sample_ok = (
        ok[kept_rows, None] & (local_times >= 0) & (local_times <= lengths[kept_rows, None] * (1 + 1e-9))
    ).ravel()
    # A failed window's samples are hidden behind NaN, and must be finite there so that gradients are.
    placeholder = xp.concatenate([y, xp.zeros(len(y) + 2)])
    samples = run.samples.reshape(len(t), len(placeholder))
    if xp is not np or not sample_ok.all():
        samples = xp.where(sample_ok[:, None], samples, placeholder)
    # Where one window ends and the next begins, the default times hold the same instant twice.
    is_new = np.append(t[1:] - t[:-1] > 1e-13 * t[1:], True) if xp is np and times is None else None
    shown = slice(None) if is_new is None or is_new.all() else is_new
    solution = Solution._unchecked(
        model=model,
        t=t[shown],
        sample_beat=(first_beat + np.repeat(kept_rows, count))[shown],
        samples=samples[shown],
        sample_ok=sample_ok[shown],
        paced=beats_of(values, protocol.resolved(model).baseline, equations, run, first_beat)
        if isinstance(protocol, Pacing)
        else None,
        status=run.endings.status[-1],
        steps=run.endings.steps,
        last_state=run.endings.y[-1],
        last_time=opens[stopped] + xp.where(ok[-1], lengths[-1], run.endings.time[stopped]),
        carried=xp.asarray(schedule.carried),
        pause=schedule.pause,
        form=form,
        changes=changes,
        stage_values=None if stages is None else stages.values,
        sample_stage=None if stages is None else stages.of_sample.ravel()[shown],
    )
    if throw and xp is np and not solution.ok:
        raise _failure(solution)
    return solution


def _failure(solution: Solution) -> SolverFailure:
    state = dict(zip(solution.reduced.states, solution.last_state.tolist(), strict=True))
    shown = sorted(state, key=lambda name: name != "V")[:12]
    remedy = {Status.STEP_LIMIT: "Raise max_steps or rtol, or run it in shorter pieces."}.get(
        Status(int(solution.status)), "Look for a value or a stimulus that drives the model out of its range."
    )
    listed = ", ".join(f"{name} = {state[name]:.6g}" for name in shown) + (", ..." if len(state) > 12 else "")
    failure = SolverFailure(
        f"The solver stopped at t = {solution.last_time:.9g} s: {STATUSES[int(solution.status)]}. "
        f"The state was {listed}. {remedy}"
    )
    failure.time, failure.state = float(solution.last_time), state
    return failure
