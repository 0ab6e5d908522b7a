"""From a chunk of members' values to their results. No member's result depends on another's."""

import contextlib
import functools
import itertools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbg.errors import InputError
from jaxbg.simulate.arguments import room_for_steps
from jaxbg.simulate.biomarkers import REPOLARISATION, Beats, beats_of
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Schedule
from jaxbg.simulate.solution import STATUSES
from jaxbg.solve.run import Run
from jaxbg.solve.window import Control, Ending, Method, Status
from jaxbg.sweep.batch import PREPARING, Interrupted, Progress, batch_width, run_batch, starting
from jaxbg.sweep.job import Columns, Job, repaced

# An unpaced run is one window however long it is, so by default one that runs out of steps gets more.
_MORE_STEPS = 64
_turns = itertools.count()
_this_thread = threading.local()


class Prepared(NamedTuple):
    """A row for each member, and then padding. A refused member has the model's values for its own."""

    values: np.ndarray
    segments: np.ndarray
    schedule: Schedule  # what the members share
    valid: np.ndarray
    reasons: np.ndarray


def run_chunk(job: Job, rows: np.ndarray, stop: threading.Event | None = None) -> Columns:
    device = _device()
    width = batch_width(device.platform, job.lanes, len(rows))
    members = _prepare(job, rows, len(rows) + -len(rows) % width)
    with jax.default_device(device):
        if job.steady:
            y, results = _settle(job, rows, members, stop)
        else:
            y, results = _integrate(job, members, width, device, stop)
    ok = members.valid & (members.reasons == "")
    with PREPARING:
        results |= _where(ok, job.finals(members.values, y)) | _where(members.valid, job.totals(members.values))
    inputs = {job.input_column(name): column for name, column in zip(job.names, rows.T, strict=True)}
    columns = {
        "status": np.where(ok, "ok", "failed").astype(object),
        "reason": members.reasons,
        **inputs,
        **results,
    }
    return {name: column[: len(rows)] for name, column in columns.items()}


def _device() -> Any:
    """Threads take the devices in turn, and each keeps its own."""
    if not hasattr(_this_thread, "turn"):
        _this_thread.turn = next(_turns)
    devices = jax.local_devices()
    return devices[_this_thread.turn % len(devices)]


def _where(condition: np.ndarray, columns: Columns) -> Columns:
    return {name: np.where(condition, column, np.nan) for name, column in columns.items()}


def _prepare(job: Job, rows: np.ndarray, size: int) -> Prepared:
    template = job.protocol
    if isinstance(template, Pacing) and not np.asarray(template.period).ndim:
        template = repaced(template, beats=2)  # All later beats are like the second.
    schedule = functools.cache(lambda **pacing: repaced(template, **pacing).schedule(job.model))
    values, reasons = np.tile(job.model.values, (size, 1)), np.full(size, "", dtype=object)
    reasons[: len(rows)] = job.refusals(rows)
    found: dict[int, Schedule] = {}
    for index in np.flatnonzero(reasons[: len(rows)] == "").tolist():
        try:
            found[index] = schedule(**job.pacing(rows[index]))
        except InputError as error:
            reasons[index] = str(error)
    values[list(found)] = job.values(rows[list(found)])
    shared = next(iter(found.values()), Schedule(np.zeros((1, 3, 3))))
    segments = np.broadcast_to(shared.segments, (size, *shared.segments.shape))
    if job.pacing_names:
        segments = np.stack([found.get(index, shared).segments for index in range(size)])
    return Prepared(values, segments, shared, np.isin(np.arange(size), list(found)), reasons)


def _integrate(
    job: Job, members: Prepared, width: int, device: Any, stop: threading.Event | None
) -> tuple[np.ndarray, Columns]:
    """The last states and the last beat's columns. It fills in the reasons of the members that fail."""
    with PREPARING:
        system, start = job.reduced.system, job.reduced.start(members.values, members.schedule.carried)
    room = room_for_steps(job.max_steps, job.rtol, members.segments.shape[2], system.size)
    method = Method(system, job.solver, room, job.lanes)
    windows = job.protocol.beats if isinstance(job.protocol, Pacing) else members.segments.shape[1]
    shared = (np.full(width, value) for value in (job.rtol, members.schedule.end_baseline, REPOLARISATION))
    control = Control(None, *shared)
    batches = []
    for first in range(0, len(members.valid), width):
        part = slice(first, first + width)
        at = starting(start.y[part], members.valid[part])
        rest = start.constants[part], control._replace(floors=start.floors[part]), members.segments[part]
        end = run_batch(method, at, *rest, windows, device, stop)
        if not job.is_paced and job.max_steps is None and np.any(short := end.status == Status.STEP_LIMIT):
            longer = method._replace(max_steps=_MORE_STEPS * method.max_steps)
            again = run_batch(longer, starting(at.y, short), *rest, windows, device, stop)
            end = Progress(*(np.where(short, new.T, old.T).T for new, old in zip(again, end, strict=True)))
        batches.append(end)
    end = Progress(*map(np.concatenate, zip(*batches, strict=True)))
    for index in np.flatnonzero(members.valid & (end.status != Status.OK)):
        members.reasons[index] = _failure(job, Progress(*(part[index] for part in end)))
    if not job.is_paced:
        return end.y, {}
    return end.y, {"beat": np.full(len(end.y), windows), **_last_beats(job, members.values, end)}


def _settle(job: Job, rows: np.ndarray, members: Prepared, stop: threading.Event | None) -> tuple[np.ndarray, Columns]:
    """As `_integrate`, for the steady states. Each search takes its own path, so they run in turn."""
    from jaxbg.analysis.steady import steady_state

    size, results = len(members.valid), {}
    y = np.zeros((size, len(job.reduced.states)))
    if job.is_paced:
        nowhere = starting(y, np.zeros(size, dtype=bool))
        results = {"period_beats": np.zeros(size, dtype=int), **_last_beats(job, members.values, nowhere)}
    solving = {"solver": job.solver, "rtol": job.rtol, "max_steps": job.max_steps, "throw": False}
    for index in np.flatnonzero(members.valid):
        if stop is not None and stop.is_set():
            raise Interrupted
        is_compiled = getattr(_this_thread, "settled", None) is job
        with contextlib.nullcontext() if is_compiled else PREPARING:
            model = job.model.with_values(members.values[index])
            protocol = repaced(job.protocol, **job.pacing(rows[index]))
            found = steady_state(model, protocol, lump=job.form.lump, voltage=job.form.voltage, **solving)
        _this_thread.settled = job
        y[index] = found.state
        if not found.ok:
            members.reasons[index] = f"No steady state was found: {found.reason}."
        elif job.is_paced:
            results["period_beats"][index] = found.period_beats
            for name, column in _columns(found.beats).items():
                results[name][index] = column[0]
    return y, results


def _last_beats(job: Job, values: np.ndarray, end: Progress) -> Columns:
    assert isinstance(job.protocol, Pacing)
    run = Run(Ending(end.y, end.status, end.time, None), end.marks, None)
    with PREPARING:
        return _columns(beats_of(values, job.protocol.resolved(job.model).baseline, job.reduced, run, 1))


def _columns(beats: Beats) -> Columns:
    missing = np.array([reason or "" for reason in beats.reasons], dtype=object)
    return beats.columns | {"apd90_missing": missing}


def _failure(job: Job, end: Progress) -> str:
    where = f"{end.time:.6g} s into beat {end.windows + 1:.0f}" if job.is_paced else f"at t = {end.time:.9g} s"
    remedy = " Raise max_steps or rtol." if end.status == Status.STEP_LIMIT else ""
    return f"The solver stopped {where}: {STATUSES[int(end.status)]}.{remedy}"
