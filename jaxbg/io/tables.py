"""The one reader of users' tables: sweeps, recordings and steady-state curves."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.files import PathLike
from jaxbg.io.delimited import MISSING, Cells, read_cells
from jaxbg.io.units import convert, is_usual_unit

_BRACKETED_UNIT = re.compile(r"(.*\S)\s*\[([^\[\]]*)\]|(.*?\S)\s*\(((?:[^()]|\([^()]*\))*)\)", re.DOTALL)
_SUFFIXED_UNIT = re.compile(r"(.+?)(?:\s*[/,]\s*|\s+in\s+|[\s_]+)([^\s_]+)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns from a file. A cell is checked when its column is asked for."""

    path: Path
    units: Mapping[str, str | None]  # of each column, in the file's order; None where none is stated
    rows: np.ndarray  # each row's line in the file, from 1
    _cells: Mapping[str, tuple[str, ...]] = dataclasses.field(repr=False)
    _separator: str = ","
    _decimal: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.units)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.units

    def error(self, index: int, problem: str) -> InputError:
        """An error that names the file and the line of row `index`, which counts from 0."""
        return InputError(f"{self.path}, row {self.rows[index]}: {problem}")

    def text(self, name: str) -> tuple[str, ...]:
        if name not in self:
            raise InputError(f"{self.path} has no column {name!r}. It has {', '.join(self.names[:20])}.")
        return self._cells[name]

    def column(
        self,
        name: str,
        unit: str | None = None,
        *,
        unit_required: bool = False,
        increasing: bool = False,
        allow_missing: bool = False,
    ) -> np.ndarray:
        """A column's finite numbers, converted to `unit` if one is given.

        A header without a unit is taken to be in `unit`, unless `unit_required`. `increasing` refuses
        unsorted and repeated values. `allow_missing` gives NaN for a cell that is empty or says NA or NaN.
        """
        cells = self.text(name)
        values = self._numbers(name)
        for index in map(int, np.flatnonzero(~np.isfinite(values))):
            if not cells[index] and not allow_missing:
                raise self.error(index, f"{name} is empty. Fill it in, or remove the row.")
            if not (allow_missing and cells[index].lower() in MISSING):
                raise self.error(index, f"{name} is {cells[index][:40]!r}, which is not a finite number.")
        if increasing and (steps := np.flatnonzero(np.diff(values) <= 0)).size:
            index = int(steps[0]) + 1
            cause = "is repeated" if values[index] == values[index - 1] else f"comes after {cells[index - 1]}"
            raise self.error(index, f"{name} {cells[index]} {cause}. It must rise from each row to the next.")
        stated = self.units[name]
        if stated is None and unit_required:
            raise InputError(f"{self.path}: column {name!r} has no unit. Name it as in '{name} ({unit})'.")
        if stated is None or unit is None:
            return values
        return convert(values, stated, unit, f"{self.path}, column {name!r}")

    def _numbers(self, name: str) -> np.ndarray:
        """NaN marks the cells that are not numbers."""
        cells = self._cells[name]
        joined = "".join(cells)
        mark = self._decimal_mark(name) if "," in joined or (self._separator == ";" and "." in joined) else "."
        other = "," if mark == "." else "."
        if other in joined:
            for index, cell in enumerate(cells):
                if other in cell and _is_digits(cell):
                    raise self.error(
                        index,
                        f"{name} is {cell!r}, but this table's decimal mark is {mark!r}. "
                        "Use one decimal mark throughout, and no thousands separators.",
                    )
        if mark == ",":
            cells = tuple(cell.replace(",", ".") for cell in cells)
        return np.fromiter(map(_number, cells), float, len(cells))

    def _decimal_mark(self, name: str) -> str:
        """The mark of the first number that can be read in one way only, looking in column `name` first."""
        if self._decimal:
            return self._decimal
        doubtful = None
        for column in (name, *(other for other in self.names if other != name)):
            for index, cell in enumerate(self._cells[column]):
                if ("," in cell) == ("." in cell) or not _is_digits(cell):
                    continue
                # Semicolons come with decimal commas, so 1,234 is then plain and 1.234 is in doubt.
                if not _GROUPED.fullmatch(cell) or (self._separator == ";" and cell.count(",") == 1):
                    return "," if "," in cell else "."
                if column == name and doubtful is None:
                    doubtful = index
        if doubtful is None:
            return "."
        cell = self._cells[name][doubtful]
        raise self.error(
            doubtful,
            f"{name} is {cell!r}, which may have a decimal mark or a thousands separator. "
            f"Write {cell}0 for the first, or {re.sub('[.,]', '', cell)} for the second.",
        )


def read_table(
    path: PathLike,
    known: Iterable[str] | None = None,
    *,
    aliases: Mapping[str, str] | None = None,
    allow_unknown: bool = False,
    decimal: str | None = None,
) -> Table:
    """Read a text table of up to 50 MB, in any usual encoding, separator and decimal mark.

    Columns take their spelling from `known`, or from `aliases` (other spelling -> known name). Any other
    column is an error, unless `allow_unknown` or there is no `known`. `decimal` settles the decimal mark.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is {decimal!r}, but must be '.' or ','.")
    path = Path(path)
    names = _Names([] if known is None else list(known), aliases or {})
    found = read_cells(path, lambda cell: bool(names.match(cell)[0]))
    where = f"{path}, row {found.header.line}"
    units: dict[str, str | None] = {}
    cells = {}
    for position, (title, column) in enumerate(zip(found.header.cells, _columns(found, path), strict=True)):
        if not title:
            if any(column) and not (position == 0 and _is_row_count(column)):
                raise InputError(f"{where}: column {position + 1} has values but no name. Name or remove it.")
            continue
        matches, bare, unit = names.match(title)
        if len(matches) > 1:
            raise InputError(f"{where}: column {bare!r} may be {' or '.join(matches)}. Use the exact case.")
        if not matches and known is not None and not allow_unknown:
            raise unknown_name("column", bare, names.known, where)
        name = matches[0] if matches else bare
        if name in units:
            raise InputError(f"{where}: there are two columns for {name!r}. Remove or rename one.")
        under = found.units[position] if position < len(found.units) else ""
        units[name], cells[name] = unit or under or None, column
    return Table(path, units, np.array([row.line for row in found.body]), cells, found.separator, decimal)


class _Names:
    """Matches a header's cell to the names that a caller knows."""

    def __init__(self, known: list[str], aliases: Mapping[str, str]) -> None:
        self.known = known
        self.exact = {**aliases, **{name: name for name in known}}
        self.folded: dict[str, set[str]] = {}
        for spelling, name in self.exact.items():
            self.folded.setdefault(_folded(spelling), set()).add(name)

    def match(self, title: str) -> tuple[list[str], str, str | None]:
        """The known names that a title may mean, the title without its unit, and the unit."""
        readings: list[tuple[str, str | None]] = [(title, None)]
        if len(title) > 200:
            return [], title[:200], None
        if bracketed := _BRACKETED_UNIT.fullmatch(title):
            readings.append((bracketed[1] or bracketed[3], (bracketed[2] or bracketed[4] or "").strip()))
        fallback = readings[-1]
        if (suffixed := _SUFFIXED_UNIT.fullmatch(title)) and is_usual_unit(suffixed[2]):
            readings.append((suffixed[1], suffixed[2]))
        for bare, unit in readings:
            if bare in self.exact:
                return [self.exact[bare]], bare, unit
        for bare, unit in readings:
            if _folded(bare) in self.folded:
                return sorted(self.folded[_folded(bare)]), bare, unit
        return [], *fallback


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", re.sub(r"\s*:\s*", ":", name.casefold()))


def _columns(found: Cells, path: Path) -> list[tuple[str, ...]]:
    width = len(found.header.cells)
    for line, cells in found.body:
        if len(cells) > width:
            hint = " A decimal comma needs semicolons between the columns." if found.separator == "," else ""
            raise InputError(f"{path}, row {line}: {len(cells)} values under {width} column names.{hint}")
        if len(cells) < width and found.separator == " ":
            raise InputError(f"{path}, row {line}: {len(cells)} values under {width} column names.")
    if width * len(found.body) > 25_000_000:  # More than a full table within the size limit can have.
        raise InputError(f"{path}: most rows have far fewer values than its {width} column names.")
    return list(zip(*(cells + [""] * (width - len(cells)) for _, cells in found.body), strict=True))


def _is_row_count(column: tuple[str, ...]) -> bool:
    """pandas and R write row numbers in a first column with no name."""
    return any(column == tuple(map(str, range(first, first + len(column)))) for first in (0, 1))


def _is_digits(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?", cell))


def _number(cell: str) -> float:
    try:
        return np.nan if "_" in cell else float(cell)
    except ValueError:
        return np.nan
