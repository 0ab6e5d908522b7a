"""A channel's measurements from a file: a text table, a Myokit DataLog or an Axon file."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.files import PathLike
from jaxbg.fit.measurements import Curve, Recording, implausible
from jaxbg.io.recording_formats import Signal, read_abf, read_datalog
from jaxbg.io.tables import Table, read_table
from jaxbg.io.units import convert, converts, is_usual_unit

_SPELLINGS = {
    "time": ("time", "t"),
    "voltage": ("voltage", "v", "vm", "v_m", "potential", "membrane_potential", "command", "vcmd"),
    "current": ("current", "i", "im", "i_m"),
    "sweep": ("sweep", "episode"),
}
_UNITS = {"time": "s", "voltage": "mV", "current": "nA"}
_DATALOG_UNITS = {"time": "ms", "voltage": "mV", "current": "nA"}
_CURVE_WORDS = {"steady_state": "inf|ss|steady[ _]?state", "time_constant": "tau|time[ _]?constant"}


def read_channel_data(
    path: PathLike, *, columns: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
) -> list[Recording | Curve]:
    """The recording in a file, or the curves in a table that has no time.

    `columns` names the column that is the "time", "voltage", "current" or "sweep", where the file calls it
    something unusual. `units` gives the unit of the first three, where the file states none.
    """
    path, columns, units = Path(path), dict(columns or {}), dict(units or {})
    for given, known in ((columns, _SPELLINGS), (units, _UNITS)):
        for role in set(given) - set(known):
            raise unknown_name("quantity", role, known)
    if path.suffix.lower() == ".zip":
        return [_from_signals(path, read_datalog(path), columns, units, _DATALOG_UNITS)]
    if path.suffix.lower() == ".abf":
        return [_from_signals(path, read_abf(path), columns, units, {})]
    aliases = {name: role for role, names in _SPELLINGS.items() if role not in columns for name in names}
    aliases |= {name: role for role, name in columns.items()}
    table = read_table(path, [r for r in _SPELLINGS if r not in columns], aliases=aliases, allow_unknown=True)
    return [_recording(table, units)] if "time" in table else [*_curves(table, units)]


def read_recording(
    path: PathLike, *, columns: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
) -> Recording:
    """As `read_channel_data`, for a file that must hold a recording."""
    found = read_channel_data(path, columns=columns, units=units)[0]
    if not isinstance(found, Recording):
        raise InputError(f"{path} has no column 'time', so it is not a recording.")
    return found


def _recording(table: Table, units: Mapping[str, str]) -> Recording:
    sweep = np.array(table.text("sweep")) if "sweep" in table else np.zeros(len(table))
    (time, _), (voltage, _), (current, unit) = (_column(table, role, units) for role in _UNITS)
    if (late := np.flatnonzero((np.diff(time) <= 0) & (sweep[1:] == sweep[:-1])) + 1).size:
        index, cells = int(late[0]), table.text("time")
        cause = "is repeated" if time[index] == time[index - 1] else f"comes after {cells[index - 1]}"
        raise table.error(index, f"time {cells[index]} {cause}. It must rise; to start again, add a column 'sweep'.")
    firsts = np.flatnonzero(np.append(True, sweep[1:] != sweep[:-1]))
    if (again := np.setdiff1d(firsts, firsts[np.unique(sweep[firsts], return_index=True)[1]])).size:
        raise table.error(int(again[0]), f"sweep {sweep[again[0]]} comes again. Sort by sweep, then by time.")
    return Recording(time, voltage, current, sweep=sweep, unit=unit, name=table.path.name)


def _curves(table: Table, units: Mapping[str, str]) -> list[Curve]:
    voltage, _ = _column(table, "voltage", units)
    curves = []
    for name in table.names:
        gate, unit = None, "nA"
        if name == "voltage" or (name != "current" and _holds_remarks(table, name)):
            continue
        if name == "current":
            kind, (values, unit) = "current", _column(table, name, units, allow_missing=True)
        else:
            kind, gate, suffix = _curve_title(table, name)
            stated = table.units[name] or suffix or (units.get("time") if kind == "time_constant" else "")
            if stated is None:
                raise InputError(f"{table.path}: column {name!r} has no unit. Name it as in '{name} (ms)'.")
            to, where = "s" if kind == "time_constant" else "", f"{table.path}, column {name!r}"
            values = convert(table.column(name, allow_missing=True), stated, to, where)
        if fault := implausible(kind, values):
            raise table.error(fault[0], f"{name} {fault[1]}")
        if (has := np.isfinite(values)).any():
            curves.append(
                Curve(kind, voltage[has], values[has], gate=gate, unit=unit, name=f"{table.path.name}: {name}")
            )
    if not curves:
        raise InputError(f"{table.path} has only voltages. Add time and current, or columns such as 'm_inf'.")
    if [curve.kind for curve in curves] == ["current"] and 2 * len(set(voltage)) < len(voltage) > 200:
        raise InputError(f"{table.path} looks like a recording, but has no column 'time'. Add it, as 'time (ms)'.")
    return curves


def _holds_remarks(table: Table, name: str) -> bool:
    """An unknown column of numbers may be a misspelt curve, but one of words is not."""
    is_curve = re.search("|".join(_CURVE_WORDS.values()), name, re.IGNORECASE)
    return not is_curve and not any(re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?", c) for c in table.text(name))


def _curve_title(table: Table, name: str) -> tuple[str, str | None, str | None]:
    """The kind, the gate, and the unit in a name such as tau_m_ms."""
    bare, _, suffix = re.sub(r"[\s/]+", "_", name).rpartition("_")
    for title, unit in [*([(bare, suffix)] if is_usual_unit(suffix) else []), (name, None)]:
        for kind, word in _CURVE_WORDS.items():
            match = re.fullmatch(rf"(?:{word})(?:[ _:]?(\w+))?|(\w+?)[ _:]?(?:{word})", title, re.IGNORECASE)
            # In tau_m the gate is m, and in tau_ms there is none.
            if match and (unit is None or converts(unit, "s")):
                return kind, match[1] or match[2], unit
    raise InputError(
        f"{table.path}: column {name!r} is not known. A recording has the columns time, voltage and current. "
        "A table without time has voltage, and columns such as 'm_inf', 'tau_m (ms)' and 'current (nA)'."
    )


def _column(table: Table, role: str, units: Mapping[str, str], allow_missing: bool = False) -> tuple[np.ndarray, str]:
    if role not in table:
        raise _missing(table.path, role, table.names)
    values = table.column(role, allow_missing=allow_missing)
    values, unit = _converted(table.path, role, Signal(values, table.units[role]), units)
    if fault := implausible(role, values):
        raise table.error(fault[0], f"{role} {fault[1]}")
    return values, unit


def _converted(path: Path, role: str, signal: Signal, units: Mapping[str, str]) -> tuple[np.ndarray, str]:
    stated, where = signal.unit or units.get(role), f"{path}, column {role!r}"
    if stated is None:
        usual = _DATALOG_UNITS[role]
        raise InputError(f"{where} has no unit. Name it as in '{role} ({usual})', or give --unit {role}={usual}.")
    to = "A/F" if role == "current" and not converts(stated, "nA") and converts(stated, "A/F") else _UNITS[role]
    if role in units and not np.isclose(convert(1.0, units[role], stated, where), 1.0):
        raise InputError(f"{where} states the unit {stated}, not {units[role]}. Correct one of the two.")
    return convert(signal.values, stated, to, where), to


def _from_signals(
    path: Path,
    signals: Mapping[str, Signal],
    columns: Mapping[str, str],
    units: Mapping[str, str],
    usual_units: Mapping[str, str],
) -> Recording:
    names: dict[str, str] = {}
    for role, spellings in _SPELLINGS.items():
        if role in columns and columns[role] not in signals:
            raise unknown_name("column", columns[role], signals, str(path))
        found = [columns[role]] if role in columns else [n for n in signals if signals[n].role == role]
        found = found or [name for name in signals if name.rpartition(".")[2].lower() in spellings]
        if not found and role == "current":
            found = [name for name in signals if name not in (*names.values(), "sweep")]
        if len(found) > 1:
            raise InputError(f"{path}: the {role} may be {' or '.join(found[:12])}. Give --column {role}=NAME.")
        if found:
            names[role] = found[0]
        elif role != "sweep":
            raise _missing(path, role, tuple(signals))
    assumed = {r: unit for r, unit in usual_units.items() if not signals[names[r]].unit and r not in units}
    (time, _), (voltage, _), (current, unit) = (
        _converted(path, role, signals[names[role]], {**assumed, **units}) for role in _UNITS
    )
    if "voltage" in assumed and 0 < np.nanmax(np.abs(voltage), initial=0) < 0.5:
        raise InputError(f"{path} states no units, and its voltage seems to be in V. Give them with --unit.")
    taken = ", ".join(f"{role} in {unit}" for role, unit in assumed.items())
    notes = (f"{path.name} states no units, so it was read as {taken}.",) if assumed else ()
    sweep = signals[names["sweep"]].values if "sweep" in names else None
    return Recording(time, voltage, current, sweep=sweep, unit=unit, name=path.name, notes=notes)


def _missing(path: Path, role: str, names: tuple[str, ...]) -> InputError:
    return InputError(
        f"{path} has no column {role!r}. It has {', '.join(names[:20])}. "
        f"If one of those is the {role}, rename it or give --column {role}=NAME."
    )
