"""`sweep`."""

import contextlib
import hashlib
import importlib.metadata
import platform
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxbg.errors import InputError
from jaxbg.files import PathLike
from jaxbg.network.base import BaseModel
from jaxbg.reduce.equations import EquationModel
from jaxbg.reduce.reduced import Form
from jaxbg.simulate.arguments import check_stimulus
from jaxbg.simulate.drift_warning import warn_of_drift
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol, Unpaced
from jaxbg.simulate.solvers import DEFAULT_SOLVER, chosen_solver, step_limit
from jaxbg.solve.program import is_traced
from jaxbg.solve.runtime import require_float64
from jaxbg.sweep.batch import batch_width
from jaxbg.sweep.folder import FORMAT, FORMAT_VERSION, open_folder
from jaxbg.sweep.job import Job, sweepable
from jaxbg.sweep.members import Members, as_members
from jaxbg.sweep.results import in_memory, load_sweep, write_results
from jaxbg.sweep.workers import SOLVER_VERSIONS, dask_pool, default_workers, finished, local_pool

_BEATS_IN_A_CHUNK = 2048  # over all its members: about a second of the cardiac cell
_BEATS_TO_STEADY = 64  # roughly what a steady state costs
_LARGEST_CHUNK, _FEWEST_CHUNKS, _MOST_CHUNKS = 512, 64, 10_000


def sweep(
    model: BaseModel,
    protocol: Protocol,
    members: Members | Mapping[str, Any] | PathLike,
    *,
    steady: bool = False,
    out: PathLike | None = None,
    solver: Any = DEFAULT_SOLVER,
    rtol: float | None = None,
    max_steps: int | None = None,
    lump: bool = True,
    voltage: str = "differential",
    lanes: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    chunk: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Run many members of a model, and give each one's status, last beat and moiety totals.

    members: `Members`, a dict of columns, a DataFrame, or the path of a table. The names are those that
        `model.set` takes, and "period", "stimulus_amplitude" and "stimulus_duration".
    steady: find each member's steady state. The protocol's number of beats, or its duration, plays no part.
    out: a folder for the results, written as they come. The same call resumes a sweep that was cut short.
    workers: threads on this machine. The default uses every core and every JAX device.
    scheduler: a dask.distributed `Client`, a scheduler's address or its file, to run there instead.
    chunk: the members in each piece of work. It changes no result.
    progress: called with the members done and their total.
    The others are those of `simulate`.
    """
    require_float64()
    _check_arguments(model, protocol, steady, lanes=lanes, workers=workers, chunk=chunk)
    if workers and scheduler is not None:
        raise InputError("On Dask the cluster sets the number of workers. Give a scheduler or workers, not both.")
    members = as_members(members, sweepable(model, protocol))
    solver, tolerance = chosen_solver(solver, rtol)
    form = Form(lump, voltage, protocol.clamps_voltage)
    job = Job(_with_laws(model), protocol, members.names, steady, solver, float(tolerance), max_steps, form, lanes)
    _check_job(job)
    manifest: Mapping[str, Any] = _manifest(job, members, int(chunk or _chunk_size(job, len(members))))

    with contextlib.ExitStack() as stack:
        done: Any = {}
        if out is not None:
            done = stack.enter_context(open_folder(out, manifest))
            manifest = done.manifest
        size = manifest["chunk"]
        rows = [members.values[first : first + size] for first in range(0, len(members), size)]
        missing = {number: rows[number] for number in range(len(rows)) if number not in done}
        left = sum(map(len, missing.values()))
        report = progress or (lambda *_: None)
        report(len(members) - left, len(members))
        if missing:
            _require_same_versions(manifest["versions"], out)
            pool = local_pool(job, workers or default_workers()) if scheduler is None else dask_pool(job, scheduler)
            for number, columns in finished(stack.enter_context(pool), missing.items()):
                done[number] = columns
                left -= len(rows[number])
                report(len(members) - left, len(members))
        chunks = (done[number] for number in range(len(rows)))
        if out is None:
            return in_memory(job, manifest, chunks)
        write_results(job, manifest, chunks, done.path)
    return load_sweep(done.path)


def _check_arguments(model: BaseModel, protocol: Protocol, steady: bool, **counts: int | None) -> None:
    if not isinstance(model, BaseModel) or not isinstance(protocol, Protocol):
        raise InputError("sweep takes a model, a protocol such as Pacing(beats=10), and then the members.")
    if is_traced(model, protocol) or np.ndim(model.values) != 1:
        raise InputError("sweep takes one model of plain numbers. Under jit or grad, use jax.vmap of simulate.")
    if steady and not (isinstance(protocol, Pacing | Unpaced) and not np.ndim(getattr(protocol, "period", 0))):
        raise InputError("A sweep to the steady state takes Pacing at one period, or Unpaced for the state of rest.")
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int) and 1 <= count <= 2**20):
            raise InputError(f"{name} is {count}, but must be a whole number from 1 to {2**20:,}.")


def _check_job(job: Job) -> None:
    """What would fail for every member is an error of the sweep."""
    step_limit(job.max_steps, job.rtol, 1)
    if not job.pacing_names:
        job.protocol.schedule(job.model)
    check_stimulus(job.model, job.protocol, job.reduced, job.form)
    warn_of_drift(job.model, job.protocol)


def _with_laws(model: BaseModel) -> BaseModel:
    if not isinstance(model, EquationModel):
        return model
    from jaxbg.analysis.audit import with_laws

    return with_laws(model)


def _chunk_size(job: Job, count: int) -> int:
    """Enough chunks to keep many workers busy and to lose little in a crash, but not a folder of millions."""
    width = batch_width(jax.default_backend(), job.lanes, count)
    beats = _BEATS_TO_STEADY if job.steady else getattr(job.protocol, "beats", 1)
    size = max(min(_BEATS_IN_A_CHUNK // beats, _LARGEST_CHUNK, count // _FEWEST_CHUNKS), count // _MOST_CHUNKS)
    if jax.default_backend() == "cpu" and not job.lanes and count < _FEWEST_CHUNKS:
        return min(width, -(-count // default_workers()))  # A few long runs are worth a core each.
    return max(width, size - size % width)


def _manifest(job: Job, members: Members, chunk: int) -> dict[str, Any]:
    digest = hashlib.sha256(np.ascontiguousarray(members.values, dtype="<f8").data).hexdigest()
    others = {name: importlib.metadata.version(name) for name in ("jax", "diffrax", "numpy", "scipy")}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": {**SOLVER_VERSIONS, **others, "python": platform.python_version()},
        "members": {**members.design, "names": members.names, "count": len(members), "values": digest},
        "chunk": chunk,
        **job.description(),
    }


def _require_same_versions(began_with: Mapping[str, str], out: PathLike | None) -> None:
    for name, version in SOLVER_VERSIONS.items():
        if began_with.get(name) != version:
            raise InputError(
                f"The sweep in {out} was begun with {name} {began_with.get(name)}, and this is {version}, "
                "whose numbers may differ. Finish it with that version, or give another folder."
            )
