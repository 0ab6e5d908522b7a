"""The binary formats of recordings, as named signals."""

import json
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbg.errors import InputError, import_extra
from jaxbg.fit.measurements import MAX_SAMPLES
from jaxbg.io.units import converts

MAX_BYTES = 400_000_000
_MAX_TEXT_BYTES = 1_000_000


class Signal(NamedTuple):
    values: np.ndarray
    unit: str | None
    role: str | None = None  # "time", "voltage" or "current", where the file tells


def read_datalog(path: Path) -> dict[str, Signal]:
    """A zip from Myokit's DataLog.save: structure.txt describes the arrays in data.bin."""
    try:
        with zipfile.ZipFile(path) as archive:
            structure = _member(archive, "structure.txt", _MAX_TEXT_BYTES, path).decode("utf-8-sig")
            count, length, kind, time, *names = (line.strip() for line in structure.splitlines())
            _require_few_samples(path, int(length))
            data = np.frombuffer(_member(archive, "data.bin", MAX_BYTES, path), {"d": "<f8", "f": "<f4"}[kind])
            arrays = dict(zip(filter(None, names), data.reshape(int(count), int(length)), strict=True))
            units = _datalog_units(archive, path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a Myokit DataLog, or is damaged ({error}). Save it again, or as CSV."
        ) from error
    return {
        name: Signal(array.astype(float), units.get(name), "time" if name == time else None)
        for name, array in arrays.items()
    }


def _member(archive: zipfile.ZipFile, name: str, limit: int, path: Path) -> bytes:
    if archive.getinfo(name).file_size > limit:
        raise InputError(f"{path}: {name} unpacks to over {limit // 10**6} MB, which is the limit. Save less.")
    return archive.read(name)


def _datalog_units(archive: zipfile.ZipFile, path: Path) -> dict[str, str]:
    """Myokit keeps them, if at all, in a description of the columns that follows CSV on the Web."""
    units = {}
    for name in archive.namelist():
        if name.endswith("metadata.json"):
            described = json.loads(_member(archive, name, _MAX_TEXT_BYTES, path))
            try:
                for column in described["tableSchema"]["columns"]:
                    if unit := column.get("myokit:unit"):
                        units[column["titles"]] = unit.strip("[]")
            except (TypeError, AttributeError) as error:
                raise ValueError(f"{name} has another layout") from error
    return units


def read_abf(path: Path) -> dict[str, Signal]:
    """Every sweep of an Axon file. The voltage is the recorded one, or else the command."""
    pyabf = import_extra("pyabf", "abf")
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if size > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB, which is the limit. Save fewer sweeps.")
    try:
        with warnings.catch_warnings(action="ignore"):
            header = pyabf.ABF(str(path), loadData=False)
            _require_few_samples(path, header.sweepCount * header.sweepPointCount)
            signals = _abf_signals(pyabf.ABF(str(path)))
    except InputError:
        raise
    except Exception as error:  # pyabf passes on whatever a damaged header leads to.
        raise InputError(f"{path} is not an ABF file, or is damaged ({error}). Export it as CSV.") from error
    roles = {signal.role for signal in signals.values()}
    if "current" not in roles:
        raise InputError(f"{path} holds no current, so it is not a voltage clamp recording.")
    if "voltage" not in roles:
        raise InputError(
            f"{path} holds neither a recorded voltage nor a command in mV. If the command came from a "
            "stimulus file, put that beside it. Otherwise export a CSV with time, voltage and current."
        )
    return signals


def _abf_signals(abf: Any) -> dict[str, Signal]:
    def joined(channel: int, part: str) -> list[np.ndarray]:
        parts = []
        for sweep in abf.sweepList:
            abf.setSweep(sweep, channel)
            parts.append(np.array(getattr(abf, part), dtype=float))
        return parts

    times = joined(0, "sweepX")
    signals = {
        "time": Signal(np.concatenate(times), "s", "time"),
        "sweep": Signal(np.repeat(abf.sweepList, [len(time) for time in times]), None),
    }
    for channel, name, unit in zip(abf.channelList, abf.adcNames, abf.adcUnits, strict=True):
        name, unit = name.strip("\0 "), unit.strip("\0 ")
        # An input in plain volts is a trigger or a valve.
        role = "current" if converts(unit, "nA") else "voltage" if unit == "mV" else None
        name = name if name and name not in signals else f"channel {channel}"
        signals[name] = Signal(np.concatenate(joined(channel, "sweepY")), unit, role)
    roles = [signal.role for signal in signals.values()][2:]
    if "current" in roles:
        command = np.concatenate(joined(roles.index("current"), "sweepC"))
        if str(abf.sweepUnitsC).strip("\0 ") == "mV" and np.isfinite(command).all():
            signals["command"] = Signal(command, "mV", None if "voltage" in roles else "voltage")
    return signals


def _require_few_samples(path: Path, count: int) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"{path} has {count:,} samples, and the limit is {MAX_SAMPLES:,}. Thin it, or cut it.")
