"""The paced steady state beside plain pacing, for variants A and B from the first initial condition."""

import argparse
import functools
import time
from typing import Any

import numpy as np

from jaxbg.analysis.steady import steady_state
from jaxbg.analysis.steady_cost import beat_equivalents
from jaxbg.cardiac.whole_cell import cell
from jaxbg.errors import ComputationError
from jaxbg.simulate.api import simulate
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.solvers import DEFAULT_SOLVER

TOLERANCE = 0.02  # ms of APD90
# The slowest multiplier, 0.9895, leaves 1e-11 of the start's distance after this many beats.
_LONG_PACING = 2400
_TIGHT = {"solver": "rodas4", "rtol": 1e-8}


def run(options: argparse.Namespace) -> dict[str, Any]:
    rows = [_compare(variant, solver) for variant in "AB" for solver in dict.fromkeys((DEFAULT_SOLVER, "rodas4"))]
    usual = [row for row in rows if row["solver"] == DEFAULT_SOLVER]
    return {
        "ratios": {
            "beat_equivalents": max(row["beat_equivalents"] for row in usual),
            "vs_pacing": min(row["vs_pacing"] for row in usual),
        },
        "cells": rows,
        "method": (
            f"The ratios are the worse of the two variants, with the default solver. The limit is beat "
            f"{_LONG_PACING} at rtol {_TIGHT['rtol']:g}. Pacing stops at the first beat from which APD90 "
            f"stays within {TOLERANCE} ms of its own limit, which a user could not know beforehand. "
            "Times are processor times, without compiling."
        ),
    }


@functools.cache
def _limit(variant: str) -> float:
    return float(simulate(cell(variant), Pacing(beats=_LONG_PACING), traces=None, **_TIGHT).beats.apd90[-1])  # type: ignore[arg-type]


def _compare(variant: str, solver: str) -> dict[str, Any]:
    model = cell(variant)
    search = functools.partial(steady_state, model, Pacing(), solver=solver)
    began = time.process_time()
    steady = search()
    first_call = time.process_time() - began
    error = abs(float(steady.apd90) - _limit(variant))
    if not error <= TOLERANCE:
        raise ComputationError(f"With {solver}, the steady APD90 of variant {variant} is {error:.3g} ms off its limit.")
    paced = simulate(model, Pacing(beats=_LONG_PACING), traces=None, solver=solver).beats.apd90
    needed = int(np.flatnonzero(~(np.abs(paced - paced[-1]) <= TOLERANCE)).max(initial=-1)) + 2
    cost = beat_equivalents(search, repeats=21)
    return {
        "variant": variant,
        "solver": solver,
        "apd90_ms": float(steady.apd90),
        "error_ms": error,
        "beats_integrated": int(steady.notes.windows),
        "beats_replayed": int(steady.notes.replays),
        "beat_equivalents": cost,
        "beats_of_pacing": needed,
        "vs_pacing": needed / cost,
        "first_call_s": first_call,
    }
