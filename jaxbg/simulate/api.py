"""`simulate`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxbg.errors import ComputationError, InputError
from jaxbg.network.base import BaseModel, bounds, checked
from jaxbg.reduce.reduced import Form, Reduced, reduced
from jaxbg.simulate.biomarkers import REPOLARISATION, Beats, measure_beats
from jaxbg.simulate.clamps import CurrentClamp
from jaxbg.simulate.drift_warning import warn_of_drift
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol, setting
from jaxbg.simulate.solution import STATUSES, Solution
from jaxbg.simulate.solvers import DEFAULT_SOLVER, chosen_solver, step_limit
from jaxbg.solve import landmarks
from jaxbg.solve.program import AnyArray, is_traced, namespace
from jaxbg.solve.run import Run, run_windows
from jaxbg.solve.runtime import require_float64
from jaxbg.solve.window import Control, Method, Problem, Status

MAX_SAMPLE_BYTES = 2**31


class SolverFailure(ComputationError):
    """The integration stopped. `time` (s) and `state` (by name) say where."""

    time: float
    state: dict[str, float]


def simulate(
    model: BaseModel,
    protocol: Protocol,
    *,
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

    traces: the beats that keep traces: "last", "all", "none", or their numbers in this run, from 1.
    times: when to sample each of those beats, or an unpaced run, in s from its start.
    start: an earlier run, whose last state, clock and count of beats this one goes on from.
    solver: "kvaerno3", "kvaerno4", "kvaerno5", "rodas4", or any adaptive diffrax solver.
    rtol: the relative tolerance of each step. The default suits the solver.
    max_steps: the most steps in one beat, or in an unpaced run.
    lump: False integrates every state of every channel, not the gates alone.
    voltage: "algebraic" takes the voltage from the conservation of charge.
    lanes: under vmap, how many members move in lockstep. The default suits the device.
    throw: False reports a failure by `status` and NaN, as happens under any JAX transformation.
    progress: called with the beats done and their total.
    """
    require_float64()
    if not isinstance(model, BaseModel) or not isinstance(protocol, Protocol):
        raise InputError(
            "simulate takes a model and then a protocol, such as Pacing(beats=10) or Unpaced(1.0)."
        )
    if np.ndim(model.values) != 1:
        raise InputError("This model holds a batch of values. Map simulate over it with jax.vmap.")
    form = Form(lump, voltage, protocol.clamps_voltage)
    equations = reduced(model.structure, form)
    solver, rtol = chosen_solver(solver, rtol)
    schedule = protocol.schedule(model, None if start is None else start.pause)
    _check_stimulus(model, protocol, equations, form)
    warn_of_drift(model, protocol)
    model, is_valid = _validated(model, start, throw)
    kept = _kept_windows(traces, len(schedule.segments))
    local_times = _sample_times(protocol, schedule.segments, kept, times, len(equations.states))

    xp = namespace(model, schedule, local_times, rtol, start)
    segments = xp.asarray(schedule.segments)
    is_valid &= xp.all(xp.isfinite(segments)) & xp.all(segments[..., 0] >= 0)
    segments = xp.where(is_valid, segments, 0.0)
    y, constants, floors = equations.start(model.values, schedule.carried)
    run = run_windows(
        Method(equations.system, solver, step_limit(max_steps, rtol, segments.shape[1]), lanes),
        Problem(y, constants, segments, local_times),
        Control(floors, rtol, schedule.end_baseline, REPOLARISATION),
        kept,
        xp.where(is_valid, Status.OK, Status.BAD_INPUT),
        may_grow=max_steps is None,
        progress=progress,
    )

    xp = namespace(run, start, model)
    ok = run.endings.status == Status.OK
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
    samples = xp.where(sample_ok[:, None], run.samples.reshape(len(t), len(placeholder)), placeholder)
    # Where one window ends and the next begins, the default times hold the same instant twice.
    shown = np.diff(t, append=np.inf) > 1e-13 * np.abs(t) if xp is np and times is None else slice(None)
    solution = Solution(
        model=model,
        t=t[shown],
        sample_beat=(first_beat + np.repeat(kept_rows, count))[shown],
        samples=samples[shown],
        sample_ok=sample_ok[shown],
        paced=_beats(model, protocol, equations, run, first_beat) if isinstance(protocol, Pacing) else None,
        status=run.endings.status[-1],
        steps=run.endings.steps,
        last_state=run.endings.y[-1],
        last_time=opens[stopped] + xp.where(ok[-1], lengths[-1], run.endings.time[stopped]),
        carried=xp.asarray(schedule.carried),
        pause=schedule.pause,
        form=form,
    )
    if throw and xp is np and not solution.ok:
        raise _failure(solution)
    return solution


def _check_stimulus(model: BaseModel, protocol: Protocol, equations: Reduced, form: Form) -> None:
    if not isinstance(protocol, Pacing | CurrentClamp):
        return
    if equations.equations.voltage is None:
        raise InputError(
            f"{model.name} has no membrane to stimulate. Run it unpaced (--duration), or add a Membrane."
        )
    own = model.structure.stimulus
    if form.voltage == "algebraic" and not (protocol.stimulus == "conservative" and own and own.carrier):
        raise InputError(
            "The algebraic voltage follows the ions alone, so it cannot feel a stimulus that no ion carries. "
            "Use the conservative stimulus, or the differential voltage."
        )


def _validated(model: BaseModel, start: Solution | None, throw: bool) -> tuple[BaseModel, AnyArray]:
    """The model to run, and whether its values can be run."""
    xp = namespace(model, start)
    values, (low, high) = xp.asarray(model.values, dtype=float), bounds(model.structure)
    fits = xp.isfinite(values) & (values >= low) & (values <= high)
    if throw and xp is np:
        for position in np.flatnonzero(~fits):
            checked(model.quantities[position], values[position])
    if start is not None:
        if not is_traced(start) and not start.ok:
            raise InputError("The run to go on from had failed. Go on from one that ended well.")
        targets, sources = _shared_states(model, start.model)
        carried_over = np.zeros(len(values), dtype=int)
        carried_over[targets] = sources
        values = xp.where(np.isin(np.arange(len(values)), targets), start.end.values[carried_over], values)
        fits &= xp.isfinite(values)
    return model.with_values(xp.where(fits, values, 1.0)), xp.all(fits)


def _shared_states(model: BaseModel, earlier: BaseModel) -> tuple[list[int], list[int]]:
    """The positions in each model of the initial values that both have."""
    names = [q.name for q in model.quantities if q.kind == "initial" and q.name in earlier.structure.index]
    if not names:
        raise InputError(f"{model.name} shares no state with the run to go on from. Leave `start` out.")
    return [model.position(name) for name in names], [earlier.position(name) for name in names]


def _kept_windows(traces: str | Iterable[int] | None, windows: int) -> tuple[int, ...]:
    if traces is None or isinstance(traces, str):
        choices = {"last": (windows - 1,), "all": range(windows), "none": ()}
        if (traces or "none") not in choices:
            raise InputError(
                f'traces is {traces!r}, but must be "last", "all", "none" or a list of beat numbers.'
            )
        return tuple(choices[traces or "none"])
    numbers = list(traces) if isinstance(traces, Iterable) else [traces]
    for number in numbers:
        if not isinstance(number, int | np.integer) or not 1 <= number <= windows:
            raise InputError(
                f"Cannot keep the trace of beat {number}: this run's beats go from 1 to {windows}."
            )
    return tuple(sorted({int(number) - 1 for number in numbers}))


def _sample_times(
    protocol: Protocol, segments: AnyArray, kept: tuple[int, ...], times: Any, size: int
) -> AnyArray:
    if not kept:
        return np.zeros((0, 0))
    xp = namespace(segments, times)
    times = None if times is None else xp.ravel(setting("A sample time", times, "s", "nonnegative"))
    count = len(protocol.default_times(segments[0]) if times is None else times)
    if 16 * size * count * len(kept) > MAX_SAMPLE_BYTES:
        raise InputError(
            f"The traces of {len(kept)} beats would take more than 2 GB. Keep fewer beats, or fewer times."
        )
    if times is None:
        return xp.stack([protocol.default_times(segments[window]) for window in kept])
    if xp is np and np.any(times > (shortest := segments[list(kept), :, 0].sum(axis=1).min()) * (1 + 1e-9)):
        raise InputError(
            f"The sample time {times.max():g} s lies past the end, at {shortest:g} s. "
            "Times are in seconds, from the start of each kept beat or of an unpaced run."
        )
    return xp.broadcast_to(times, (len(kept), count))


def _beats(model: BaseModel, pacing: Pacing, equations: Reduced, run: Run, first: AnyArray) -> Beats:
    described = equations.equations
    expressions = [described.outputs[name].expression for name in described.reported.values()]
    calcium = run.marks[:, landmarks.SECOND_PEAK] if described.calcium is not None else np.nan
    if described.fixed_calcium is not None:
        expressions.append(described.fixed_calcium)
    table = equations.evaluate(tuple(expressions), model.values, run.endings.y)
    if described.fixed_calcium is not None:
        calcium = table[:, -1]
    concentrations = {key: table[:, index] for index, key in enumerate(described.reported)}
    ok = run.endings.status == Status.OK
    return measure_beats(run.marks, calcium, concentrations, ok, first, pacing.resolved(model).baseline)


def _failure(solution: Solution) -> SolverFailure:
    state = dict(zip(solution.reduced.states, solution.last_state.tolist(), strict=True))
    shown = sorted(state, key=lambda name: name != "V")[:12]
    remedy = {Status.STEP_LIMIT: "Raise max_steps or rtol, or run it in shorter pieces."}.get(
        Status(int(solution.status)), "Look for a value or a stimulus that drives the model out of its range."
    )
    failure = SolverFailure(
        f"The solver stopped at t = {solution.last_time:.9g} s: {STATUSES[int(solution.status)]}. The state was "
        f"{', '.join(f'{name} = {state[name]:.6g}' for name in shown)}{', ...' if len(state) > 12 else ''}. {remedy}"
    )
    failure.time, failure.state = float(solution.last_time), state
    return failure
