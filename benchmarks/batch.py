"""1024 cells with varied starts and conductances, for 60 beats, within the single cell's margins.

Each measurement runs in a process that was born on its cores, since XLA sizes its thread pools on import.
Each simulator's tolerance is the loosest at which every cell of a sample agrees with a tight solve. The peers
get the lumped equations and a smaller sample, and are not charged for taking on each cell's numbers.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxbg
from benchmarks.accuracy import BEATS, MARGINS, TOLERANCES, Biomarkers, miss, timed
from jaxbg.errors import ComputationError
from jaxbg.simulate.solvers import DEFAULT_SOLVER

CELLS, SAMPLE, PEER_SAMPLE = 1024, 32, 4
# With less K or more LCC the cell has afterdepolarisations, whose timing is ill-conditioned.
# With more sodium and more pump the stimulus does not fire it, which would make its beats cheap.
RANGES = {
    "Ki": (140, 150),
    "Nai": (8.5, 11.5),
    "scale:Na": (0.9, 1.25),
    "scale:K": (1.0, 1.4),
    "scale:K1": (0.9, 1.1),
    "scale:LCC": (0.75, 1.0),
    "scale:NaK": (0.8, 1.1),
    "scale:NCX": (0.8, 1.25),
}
SOLVER, TIGHT = "rodas4", 1e-8
_REPEATS = 2
_SCALING_CELLS, _SCALING_ROUNDS = 256, 3


def run(options: argparse.Namespace) -> dict[str, Any]:
    cores = sorted(os.sched_getaffinity(0))
    one = _on_cores(cores[-1:], _one_core)
    seconds = {"all_cells_on_one_core": one["seconds"]}
    peers = [row["ms_per_beat"] for row in one["peers"] if row["ms_per_beat"] is not None]
    ratios = {"batch_vs_fastest_peer": min(peers) / _ms_per_beat(one["seconds"], CELLS) if peers else None}
    ratios["two_cores_vs_one"] = None
    if len(cores) > 1:
        seconds |= _scaling(cores, one["rtol"])
        ratios["two_cores_vs_one"] = seconds["one_core"] / seconds["two_cores"]
    setting = {"cells": CELLS, "beats": BEATS, "device": one["device"], "solver": SOLVER, "rtol": one["rtol"]}
    return {
        "setting": setting,
        "seconds": seconds | {"first_call": one["first_call"]},
        "jaxbg": one["jaxbg"],
        "peers": one["peers"],
        "ratios": ratios,
    }


def _scaling(cores: Sequence[int], rtol: float) -> dict[str, float]:
    """One core and two in turn, so that a slow spell of the machine does not fall on one of them alone."""
    groups = {"one_core": cores[-1:], "two_cores": cores[-2:]}
    rounds = [
        {name: _on_cores(group, _time_sweep, rtol, _SCALING_CELLS)[0] for name, group in groups.items()}
        for _ in range(_SCALING_ROUNDS)
    ]
    return {name: min(times[name] for times in rounds) for name in groups}


def _on_cores(cores: Sequence[int], function: Callable[..., Any], *arguments: Any) -> Any:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(function, *arguments).result()
    finally:
        os.sched_setaffinity(0, allowed)


def _columns(count: int) -> dict[str, np.ndarray]:
    """The first `count` cells. A Latin hypercube is in random order."""
    members = jaxbg.Members.latin_hypercube(RANGES, CELLS, seed=0)
    return dict(zip(members.names, members.values[:count].T, strict=True))


def _sweep(count: int, beats: int = BEATS, solver: str = SOLVER, **options: Any) -> list[Biomarkers]:
    results = jaxbg.sweep(jaxbg.cardiac.cell(), jaxbg.Pacing(beats=beats), _columns(count), solver=solver, **options)
    return results[list(MARGINS)].to_dataframe().to_dict("records")


def _worst(found: Sequence[Biomarkers], references: Sequence[Biomarkers]) -> float:
    return max(map(miss, found, references))


def _ms_per_beat(seconds: float, cells: int) -> float:
    return 1e3 * seconds / (cells * BEATS)


def _row(name: str, cells: int, rtol: float, seconds: float, worst: float) -> dict[str, Any]:
    row = {"simulator": name, "cells_timed": cells, "rtol": rtol}
    return row | {"ms_per_beat": _ms_per_beat(seconds, cells), "worst_error_in_margins": worst}


def _time_sweep(rtol: float, count: int = CELLS, **options: Any) -> tuple[float, list[Biomarkers]]:
    _sweep(count, beats=1, rtol=rtol, **options)
    runs = [timed(lambda: _sweep(count, rtol=rtol, **options)) for _ in range(_REPEATS)]
    return min(runs, key=lambda run: run[0])


def _loosest(references: Sequence[Biomarkers], solver: str) -> float:
    for rtol in TOLERANCES.tolist():
        if _worst(_sweep(SAMPLE, solver=solver, rtol=rtol), references) <= 1:
            return rtol
    raise ComputationError(f"{solver} does not meet the margins at any tolerance.")


def _one_core() -> dict[str, Any]:
    first_call, _ = timed(lambda: _sweep(1, beats=1))
    references = _sweep(SAMPLE, rtol=TIGHT)
    rtol = _loosest(references, SOLVER)
    seconds, found = _time_sweep(rtol)
    if not np.isfinite([list(cell.values()) for cell in found]).all():
        raise ComputationError("Some cells failed or had no APD90, so the time would flatter the sweep.")
    rows = [_row(f"sweep, {SOLVER}", CELLS, rtol, seconds, _worst(found, references))]
    for name, (taken, cells) in {
        f"sweep, {SOLVER}, lanes=8": _time_sweep(rtol, SAMPLE, lanes=8),
        f"jax.vmap of simulate, {SOLVER}": _time_vmap(rtol),
    }.items():
        rows.append(_row(name, SAMPLE, rtol, taken, _worst(cells, references)))
    default_rtol = _loosest(references, DEFAULT_SOLVER)
    taken, cells = _time_sweep(default_rtol, SAMPLE, solver=DEFAULT_SOLVER)
    rows.append(_row(f"sweep, {DEFAULT_SOLVER}", SAMPLE, default_rtol, taken, _worst(cells, references)))
    about = {
        "device": jax.devices()[0].device_kind,
        "rtol": rtol,
        "seconds": seconds,
        "first_call": first_call,
    }
    return about | {"jaxbg": rows, "peers": _time_peers(references[:PEER_SAMPLE])}


def _time_vmap(rtol: float) -> tuple[float, list[Biomarkers]]:
    cell, columns = jaxbg.cardiac.cell(), _columns(SAMPLE)

    @jax.jit
    @jax.vmap
    def last_beat(changes: dict[str, Any]) -> dict[str, Any]:
        run = jaxbg.simulate(cell.set(changes), jaxbg.Pacing(beats=BEATS), traces=None, solver=SOLVER, rtol=rtol)
        return run.beats[-1].columns

    runs = [timed(lambda: jax.device_get(last_beat(columns))) for _ in range(1 + _REPEATS)]
    seconds, found = min(runs, key=lambda run: run[0])
    return seconds, [{key: found[key][index] for key in MARGINS} for index in range(SAMPLE)]


def _time_peers(references: Sequence[Biomarkers]) -> list[dict[str, Any]]:
    from benchmarks.peers import ATOL_OVER_RTOL, PEERS

    cell, columns = jaxbg.cardiac.cell(), _columns(len(references))
    models = [cell.set(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
    rows, fastest = [], np.inf
    for kind in reversed(PEERS):
        peer = kind(cell, "lumped")
        found = [_tighten(peer, models, references, ratio, fastest) for ratio in ATOL_OVER_RTOL["lumped"]]
        if passed := [trial for trial in found if trial]:
            seconds, rtol, worst = min(passed)
            fastest = min(fastest, seconds / len(models))
            rows.append(_row(str(peer), len(models), rtol, seconds, worst))
        else:
            name = f"{peer}: over twice as slow as the fastest before it met the margins"
            rows.append(_row(name, len(models), np.nan, np.nan, np.nan) | {"ms_per_beat": None})
    return rows


def _tighten(
    peer: Any, models: Sequence[Any], references: Sequence[Biomarkers], atol_over_rtol: float, fastest: float
) -> tuple[float, float, float] | None:
    """The seconds, the tolerance and the worst error, at the loosest tolerance that every cell passes."""
    for rtol in TOLERANCES.tolist():
        seconds, errors = 0.0, []
        for model, reference in zip(models, references, strict=True):
            peer.load(model)
            taken, found = timed(lambda rtol=rtol: peer.pace(BEATS, rtol, atol_over_rtol * rtol))  # type: ignore[misc]
            seconds += taken
            errors.append(miss(found, reference))
            if errors[-1] > 1:
                break
        else:
            return seconds, rtol, max(errors)
        if np.isfinite(errors[-1]) and taken > 2 * fastest:
            break
    return None
