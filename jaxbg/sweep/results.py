"""A sweep's chunks joined: as a dataset in memory, or as netCDF and CSV written a block at a time."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from jaxbg.errors import InputError, unknown_name
from jaxbg.files import PathLike, as_text, replacing
from jaxbg.sweep.classes import classify
from jaxbg.sweep.folder import DATASET, FORMAT, FORMAT_VERSION, MANIFEST, TABLE, require_known_format
from jaxbg.sweep.job import MOIETY, Columns, Job
from jaxbg.sweep.netcdf import writing_netcdf

CLASS = "moiety_class"
_BLOCK = 2048  # members that are held at once


def in_memory(job: Job, manifest: Mapping[str, Any], chunks: Iterable[Columns]) -> xr.Dataset:
    columns = _joined(list(chunks))
    columns[CLASS] = _classes(job, list(columns), columns.__getitem__)
    variables = {_storable(name): ("member", column, _about(job, name)) for name, column in columns.items()}
    return xr.Dataset(variables, {"member": np.arange(len(columns[CLASS]))}, _attributes(manifest))


def write_results(job: Job, manifest: Mapping[str, Any], chunks: Iterable[Columns], folder: Path) -> None:
    count, done = manifest["members"]["count"], 0
    with writing_netcdf(folder / DATASET) as file:
        file.attrs.update(_attributes(manifest))
        file.dimensions = {"member": count}
        file.create_variable("member", ("member",), data=np.arange(count))
        variables = {}
        for block in _blocks(chunks):
            for name, column in block.items():
                if name not in variables:
                    kind = h5py.string_dtype() if column.dtype == object else column.dtype
                    variables[name] = file.create_variable(_storable(name), ("member",), kind)
                    variables[name].attrs.update(_about(job, name))
                variables[name][done : done + len(column)] = column
            done += len(column)
        classes = _classes(job, list(variables), lambda name: variables[name][:])
        file.create_variable(CLASS, ("member",), data=classes).attrs.update(_about(job, CLASS))
    with load_sweep(folder) as results, replacing(folder / TABLE) as scratch:
        for index, block in enumerate(tables(results)):
            safe = block.assign(reason=block["reason"].map(as_text)).rename(columns=as_text)
            safe.to_csv(scratch, mode="a", header=not index, index=False)


def load_sweep(path: PathLike) -> xr.Dataset:
    """Open a finished sweep's folder, or its netCDF file. A variable is read from disk when it is used."""
    file = Path(path) / DATASET if Path(path).is_dir() else Path(path)
    if not file.exists() and file.with_name(MANIFEST).exists():
        raise InputError(f"The sweep in {file.parent} has not finished. Run it again, and it resumes.")
    try:
        store = xr.backends.H5NetCDFStore.open(str(file.resolve()))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {file}: {error}. Give the folder of a sweep.") from error
    # open_dataset would read every reason at once, and pad each to the length of the longest.
    results = xr.Dataset(store.get_variables(), attrs=store.get_attrs())
    results.set_close(store.close)
    require_known_format(results.attrs, file)
    return results


def tables(results: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The members in order, a block at a time."""
    for first in range(0, results.sizes["member"], _BLOCK):
        yield results.isel(member=slice(first, first + _BLOCK)).to_dataframe().reset_index()


def with_role(results: xr.Dataset, *roles: str) -> list[str]:
    return [str(name) for name, variable in results.items() if variable.attrs.get("role") in roles]


def result_named(results: xr.Dataset, name: str) -> str:
    if name not in (known := with_role(results, "result", "total")):
        raise unknown_name("result", name, known)
    return name


def _joined(chunks: list[Columns]) -> Columns:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _blocks(chunks: Iterable[Columns]) -> Iterator[Columns]:
    held: list[Columns] = []
    for chunk in chunks:
        if len(held) * len(chunk["status"]) >= _BLOCK:
            yield _joined(held)
            held = []
        held.append(chunk)
    yield _joined(held)


def _classes(job: Job, names: list[str], read: Callable[[str], np.ndarray]) -> np.ndarray:
    settings = [job.input_column(name) for name in job.names if name not in job.starts]
    totals = [name for name in names if name.startswith(MOIETY)]
    is_ok = np.isin(read("status"), np.array(["ok", b"ok"], dtype=object))
    return classify(is_ok, map(read, settings), map(read, totals))


def _storable(name: str) -> str:
    """In HDF5 a slash would make a group."""
    return name.replace("/", "\N{DIVISION SLASH}")


def _about(job: Job, column: str) -> dict[str, str]:
    roles = {job.input_column(name): "start" if name in job.starts else "setting" for name in job.names}
    roles |= dict.fromkeys(("status", "reason", "apd90_missing", "beat", "period_beats", CLASS), "label")
    role = roles.get(column, "total" if column.startswith(MOIETY) else "result")
    return {"role": role} | ({"units": unit} if (unit := job.unit(column)) else {})


def _attributes(manifest: Mapping[str, Any]) -> dict[str, Any]:
    # The size of the chunks is left out, since nothing in the results depends on it.
    made_by = {part: value for part, value in manifest.items() if isinstance(value, Mapping)}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": manifest["model"]["name"],
        "design": manifest["members"]["design"],
        "provenance": json.dumps(made_by),
    }
