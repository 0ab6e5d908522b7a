"""Fitting beside its peers. The data folder holds ncx/ and herg/."""

import argparse
from typing import Any

from benchmarks import PROJECT, fit_pints, fit_swarm
from jaxbg.errors import InputError

_BESIDE_THE_CHECKOUT = PROJECT.parent / "shared" / "data"


def run(options: argparse.Namespace) -> dict[str, Any]:
    if options.folder is not None and not options.folder.is_dir():
        raise InputError(f"{options.folder} is not a folder. Give the one that holds ncx/ and herg/.")
    folder = options.folder or _BESIDE_THE_CHECKOUT
    recordings, herg = folder / "ncx", folder / "herg" / "cell-5.zip"
    swarm = fit_swarm.compare(recordings if recordings.is_dir() else None)
    cma = fit_pints.compare(herg if herg.is_file() else None)
    return swarm | cma | {"ratios": swarm["ratios"] | cma["ratios"]}
