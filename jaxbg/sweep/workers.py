"""Running chunks side by side: in threads on this machine's cores and devices, or on a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import jaxbg
from jaxbg.errors import ComputationError, InputError, import_extra
from jaxbg.sweep.batch import PREPARING
from jaxbg.sweep.chunk import run_chunk
from jaxbg.sweep.job import Columns, Job

# The packages that the results depend on to the last digit.
SOLVER_VERSIONS = {"jaxbg": jaxbg.__version__, "jaxlib": jaxlib.__version__}
_CONNECT_SECONDS = 10
_LEAST_BACKLOG = 256  # chunks, which an adaptive cluster must see waiting before it grows


class Pool(NamedTuple):
    submit: Callable[[np.ndarray], Future]
    backlog: int  # how many chunks to have under way


def default_workers() -> int:
    """A thread for each core; or two for each accelerator, so that one prepares while the other waits."""
    if jax.default_backend() != "cpu":
        return 2 * jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores, jax.local_device_count())


@contextlib.contextmanager
def local_pool(job: Job, workers: int) -> Iterator[Pool]:
    """A compiled call releases the GIL, and XLA runs the calls of several threads at once."""
    stop = threading.Event()
    threads = concurrent.futures.ThreadPoolExecutor(workers, thread_name_prefix="jaxbg-sweep")
    try:
        yield Pool(lambda rows: threads.submit(run_chunk, job, rows, stop), 2 * workers)
    finally:
        stop.set()
        threads.shutdown(cancel_futures=True)


@contextlib.contextmanager
def dask_pool(job: Job, scheduler: Any) -> Iterator[Pool]:
    """Each task carries all that it needs, so Dask can run a lost worker's again. Workers write no files."""
    with _connected(scheduler) as client:
        if not client.nthreads():
            warnings.warn("The Dask cluster has no workers yet. The sweep waits for them.", stacklevel=2)
        packed, tasks = import_extra("cloudpickle", "dask").dumps(job), client.get_executor(pure=False)
        try:
            backlog = max(_LEAST_BACKLOG, 4 * sum(client.nthreads().values()))
            yield Pool(functools.partial(tasks.submit, run_packed, SOLVER_VERSIONS, packed), backlog)
        except _cluster_errors() as error:
            raise ComputationError(
                f"The Dask cluster could not finish the sweep ({error!r}). Look at its logs. "
                "With an output folder, the same command resumes."
            ) from error
        finally:
            with contextlib.suppress(Exception):  # The scheduler may be gone.
                tasks.shutdown(wait=False)


def _cluster_errors() -> tuple[type[BaseException], ...]:
    distributed = import_extra("distributed", "dask")
    lost = concurrent.futures.CancelledError, OSError
    return *lost, distributed.KilledWorker, distributed.client.ClosedClientError


@contextlib.contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    distributed = import_extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str | os.PathLike) or not (address := str(scheduler).strip()):
        raise InputError("The scheduler must be a dask.distributed Client, an address, or a scheduler file.")
    if address.endswith(".json") and not os.path.isfile(address):
        raise InputError(f"There is no scheduler file {address}. Start `dask scheduler --scheduler-file` first.")
    where = {"scheduler_file" if address.endswith(".json") else "address": address}
    try:
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Give the address that `dask scheduler` printed."
        ) from error
    with client:
        yield client


def run_packed(versions: dict[str, str], packed: bytes, rows: np.ndarray) -> Columns:
    if versions != SOLVER_VERSIONS:
        raise InputError(
            f"A Dask worker has {SOLVER_VERSIONS}, but the sweep was started with {versions}. "
            "Start the workers from the same environment."
        )
    with PREPARING:
        job = _unpacked(packed)
    return run_chunk(job, rows)


_unpacked = functools.lru_cache(maxsize=4)(pickle.loads)


def finished(pool: Pool, chunks: Iterable[tuple[int, np.ndarray]]) -> Iterator[tuple[int, Columns]]:
    """Each chunk's number and results, as it ends. Few are held at once."""
    waiting = iter(chunks)
    running: dict[Future, int] = {}
    while True:
        for number, rows in itertools.islice(waiting, pool.backlog - len(running)):
            running[pool.submit(rows)] = number
        if not running:
            return
        done, _ = concurrent.futures.wait(running, return_when=concurrent.futures.FIRST_COMPLETED)
        # What ended well is handed over before any error is raised.
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            yield running.pop(future), future.result()
