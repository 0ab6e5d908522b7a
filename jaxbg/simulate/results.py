"""Solutions as tables and datasets, and on disk."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxbg
from jaxbg.errors import InputError
from jaxbg.files import PathLike, replacing, write_csv
from jaxbg.simulate.solution import STATUSES, Solution

FORMAT, FORMAT_VERSION = "jaxbg results", 1


def traces_table(run: Solution, names: Iterable[str] | None) -> pd.DataFrame:
    columns = {"time (s)": run.t} | ({} if run.paced is None else {"beat": run.sample_beat})
    for name, trace in run.traces(names).items():
        columns[f"{name} ({run.unit(name)})" if run.unit(name) else name] = trace
    return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})


def dataset(run: Solution, names: Iterable[str] | None) -> xr.Dataset:
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "jaxbg_version": jaxbg.__version__}
    about |= {"model": run.model.name, "status": STATUSES[int(run.status)]}
    if run.changes:
        about["changes"] = "; ".join(map(str, run.changes))
    coordinates: dict[str, Any] = {
        "time": ("time", np.asarray(run.t), {"units": "s"}),
        "quantity": list(run.model.names),
    }
    variables: dict[str, tuple] = {
        "model_value": ("quantity", np.asarray(run.model.values)),
        "model_unit": ("quantity", [quantity.unit for quantity in run.model.quantities]),
    }
    if run.paced is not None:
        about["apd90_baseline"] = run.beats.baseline
        coordinates |= {
            "beat": np.asarray(run.beats.number),
            "beat_of_sample": ("time", np.asarray(run.sample_beat)),
        }
        for key, column in run.beats.columns.items():
            variables[key] = ("beat", np.asarray(column), {"units": key.rsplit("_", 1)[-1]})
        variables["apd90_missing"] = ("beat", [reason or "" for reason in run.beats.reasons])
    for name, trace in run.traces(names).items():
        # A species may be called "time" or "beat".
        label = f"trace:{name}" if name in coordinates or name in variables else name
        variables[label] = ("time", np.asarray(trace), {"units": run.unit(name)})
    return xr.Dataset(variables, coordinates, about)


def save(run: Solution, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(path, traces_table(run, None))
    elif path.suffix.lower() == ".nc":
        # HDF5 crashes after a failed write, so it writes to memory and never meets a full disk.
        contents = dataset(run, None).to_netcdf(engine="h5netcdf")
        with replacing(path) as scratch:
            scratch.write_bytes(contents)
    else:
        raise InputError(f"Cannot tell the format of {path} from its ending. Use .nc or .csv.")


def load_results(path: PathLike) -> xr.Dataset:
    """Open what `Solution.save` wrote as netCDF."""
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as netCDF: {error}. Give a .nc file that jaxbg saved.") from error
    if results.attrs.get("format") != FORMAT:
        raise InputError(f"{path} does not hold the results of a jaxbg run. Open it with xarray instead.")
    if results.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer jaxbg ({results.attrs['jaxbg_version']}). Upgrade to open it.")
    return results
