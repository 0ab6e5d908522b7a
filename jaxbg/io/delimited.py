"""The lower half of the table reader: from a file's bytes to a header and rows of text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxbg.errors import InputError
from jaxbg.io.units import is_usual_unit

MAX_BYTES = 50_000_000
MAX_COLUMNS = 5_000
_SAMPLE_ROWS = 200  # The header is among these, and they decide the separator.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\x1a": "",  # DOS's end of file
}
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]](?!\S))?)')
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]  # without the empty ones at the end


class Cells(NamedTuple):
    header: Row
    units: list[str]  # from a row of units under the header, if there is one
    body: list[Row]
    separator: str


def read_cells(path: Path, is_known: Callable[[str], bool]) -> Cells:
    """The header is the row with the most known names, or else the one above the numbers."""
    text = _decode(path)
    declared = re.match(r'"?sep=(.)"?[ \t;,]*\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    samples = {separator: _sample(text, separator, path) for separator in ([declared[1]] if declared else _SEPARATORS)}
    separator = max(samples, key=lambda candidate: _merit(samples[candidate], candidate, is_known))
    rows = list(_rows(text, separator, path))
    if not rows:
        raise InputError(f"{path} is empty. A table needs a row of column names, then rows of numbers.")
    position = _header_position(rows[:_SAMPLE_ROWS], is_known)
    if position is None:
        raise InputError(f"{path}, row {rows[0].line}: there are no column names. Add a row of them on top.")
    header, body = (
        rows[position],
        [row for row in rows[position + 1 :] if row.cells[0][:1] != "#" or _is_error(row)],
    )
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(f"{path} has {len(header.cells)} columns, and the limit is {MAX_COLUMNS}.")
    units = [cell.strip("()[] ") for cell in body.pop(0).cells] if body and _is_units(body[0]) else []
    if not body:
        raise InputError(f"{path} has no rows under its column names (row {header.line}).")
    return Cells(header._replace(cells=[header.cells[0].lstrip("# "), *header.cells[1:]]), units, body, separator)


def _decode(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over the limit for a table, {MAX_BYTES // 10**6} MB. Split or thin it.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive, not a text table. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every code page, and a name or a unit that comes out wrong is refused later.
        text = raw.decode("cp1252", errors="replace")
    for typeset, plain in _TYPOGRAPHY.items():
        text = text.replace(typeset, plain)
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"{path} is not a text table: it holds binary data. Save the table as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = io.StringIO(text)
    if separator == " ":
        for number, line in enumerate(lines, 1):
            words = [quoted or bare for quoted, bare in _WORD.findall(re.sub(r"^\s*#\s*", "#", line))]
            if any(words):
                yield Row(number, words)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {start}: {error}. Look for a quote that is not closed.") from error


def _sample(text: str, separator: str, path: Path) -> list[Row]:
    try:
        return list(itertools.islice(_rows(text[:200_000], separator, path), _SAMPLE_ROWS))
    except InputError:
        return []


def _numbers(row: Row) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells)


def _is_data(row: Row) -> bool:
    """Badly written numbers count too, or their rows would be skipped as titles and not refused."""
    return bool(_numbers(row)) or all(re.match(r"\W*\d", cell) for cell in row.cells)


def _is_error(row: Row) -> bool:
    """Whether a row that starts with # holds a spreadsheet's error, such as #DIV/0!, and so is no comment."""
    return bool(re.fullmatch(r"#(N/A|NV|[A-Z/0]+[!?]|#{3,})", row.cells[0]))


def _is_units(row: Row) -> bool:
    stated = [cell for cell in row.cells if cell not in ("", "-", "1")]
    bracketed = all(cell[0] in "([" and cell[-1] in ")]" for cell in stated)
    return (
        bool(stated)
        and (bracketed or all(is_usual_unit(cell) for cell in stated))
        and not all(cell != "nA" and cell.lower() in MISSING for cell in stated)
    )


def _header_position(rows: list[Row], is_known: Callable[[str], bool]) -> int | None:
    worded = [position for position, row in enumerate(rows) if not _numbers(row)]
    known = [sum(is_known(cell.lstrip("# ")) for cell in row.cells) for row in rows]
    if any(known[position] for position in worded):
        return max(worded, key=known.__getitem__)
    # Numbers may name columns, as the voltages of a family of steps do, if a word heads the first column.
    for position, (row, below) in enumerate(itertools.pairwise(rows)):
        numbered = _numbers(row) and not _NUMBER.fullmatch(row.cells[0]) and _NUMBER.fullmatch(below.cells[0])
        if numbered and (known[position] or position == 0):
            return position
    if not worded:
        return None
    above_numbers = [position for position in worded if position + 1 < len(rows) and _is_data(rows[position + 1])]
    if not above_numbers:
        return worded[0]
    # A title may be followed by lines of settings, which have numbers too but are not as wide as the table.
    width = sorted(len(row.cells) for row in rows)[len(rows) // 2]
    position = next((p for p in above_numbers if len(rows[p].cells) >= width), above_numbers[0])
    while position - 1 in worded and (
        _is_units(rows[position])
        or all(cell.lower() in MISSING for cell in rows[position].cells)
        or (rows[position].cells[0][:1] == "#" and rows[position - 1].cells[0][:1] != "#")
    ):
        position -= 1
    return position


def _merit(rows: list[Row], separator: str, is_known: Callable[[str], bool]) -> tuple[bool, int, int]:
    """How well a separator splits a file: whether a name is known, then the numbers that fall under names."""
    position = _header_position(rows, is_known)
    if position is None:
        return False, 0, 0
    names = rows[position].cells
    # Only a separator that can be seen can leave cells empty.
    widths = range(len(names) if separator == " " else 0, len(names) + 1)
    numbers = sum(_numbers(row) for row in rows[position + 1 :] if len(row.cells) in widths)
    known = sum(is_known(name.lstrip("# ")) for name in names)
    return known > 0, numbers, known if numbers else len(names)
