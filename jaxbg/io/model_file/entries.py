"""YAML as entries that know their line. Every value stays text until it is asked for, so NO is a name."""

import contextlib
import re
from collections.abc import Collection, Iterator
from typing import Any

import yaml

from jaxbg.errors import InputError, unknown_name
from jaxbg.io.units import converts, parse_quantity
from jaxbg.network.base import Quantity, checked

MAX_ENTRIES = 1_000_000  # with each alias counted as what it stands for
MAX_DEPTH = 20
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_AFTER_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[\d.]+(?:[eE][-+]?\d+)?\s*")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Entry:
    """Text, a list of entries or a mapping of them."""

    def __init__(self, value: Any, file: str, line: int, key: str) -> None:
        self.value, self.file, self.line, self.key = value, file, line, key

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}" + (f", {self.key}" if self.key else "")

    def problem(self, text: object) -> InputError:
        return InputError(f"{self.place}: {text}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this entry's place before any error that has none."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.file}, line"):
                raise
            raise self.problem(error) from None

    def mapping(self) -> dict[str, "Entry"]:
        if self.value != "" and not isinstance(self.value, dict):
            raise self.problem("this must hold entries of the form `name: value`, with a space after the colon.")
        return self.value or {}

    def fields(self, required: Collection[str], optional: Collection[str] = ()) -> dict[str, "Entry"]:
        fields = self.mapping()
        for key, entry in fields.items():
            if key not in required and key not in optional:
                if key[:1].isdigit() and entry.value == "":
                    raise self.problem(f"a comma comes before {key!r}. Write a number as in 1234.5.")
                raise unknown_name("key", key, [*required, *optional], Entry("", self.file, entry.line, self.key).place)
        for key in required:
            if key not in fields:
                raise self.problem(f"`{key}` is missing. Add it.")
        return fields

    def items(self) -> list["Entry"]:
        """A list, or one value as a list of one."""
        if isinstance(self.value, dict):
            raise self.problem("this must be a list of names, such as [A, B].")
        return self.value if isinstance(self.value, list) else [self] * (self.value != "")

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.problem("this needs a single value.")
        return self.value.strip()

    def choice(self, kind: str, known: Collection[str]) -> str:
        if self.text() not in known:
            raise unknown_name(kind, self.text(), known, self.place)
        return self.text()

    def flag(self) -> bool:
        if self.text().lower() not in _TRUTHS:
            raise self.problem(f"{self.text()!r} is neither true nor false.")
        return _TRUTHS[self.text().lower()]

    def has_unit(self, unit: str) -> bool:
        """Whether the value states a unit that converts to `unit`."""
        stated = _AFTER_NUMBER.sub("", self.text(), count=1)
        return bool(stated) and converts(stated, unit)

    def number(self, unit: str = "", domain: str = "real") -> float:
        value = parse_quantity(self.text(), unit, self.place)
        return checked(Quantity(f"{self.place}: the value", unit, "parameter", domain), value)

    def whole_number(self) -> int:
        if (number := self.number()) % 1:
            raise self.problem(f"{self.text()} must be a whole number.")
        return int(number)


def parse(text: str, file: str) -> Entry:
    try:
        return _Composer(text, file).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        lines = text.split("\n")
        tabbed = "\t" in "".join(lines[line : line + 1])
        advice = "Indent with spaces, not tabs." if tabbed else "Check the indentation, colons and brackets."
        opened = error.context_mark.line if error.context_mark else line
        context = f", {error.context} from line {opened + 1}" if opened != line else ""
        raise InputError(f"{file}, line {line + 1}: this is not YAML ({error.problem}{context}). {advice}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{file} is not YAML ({str(error).splitlines()[0]}). Save it as plain text.") from None


class _Composer:
    def __init__(self, text: str, file: str) -> None:
        # Text that is pasted from a page or a word processor has other kinds of space.
        text = re.sub("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]", " ", text)
        self.events = yaml.parse(text.rstrip("\x1a"), _LOADER)
        self.file = file
        self.count = 0
        self.anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Entry:
        entries = [self.entry(next(self.events), "", 0) for e in self.events if isinstance(e, yaml.DocumentStartEvent)]
        first, *others = [entry for entry in entries if entry.value != ""] or [Entry("", self.file, 1, "")]
        if others:
            raise others[0].problem("a second YAML document starts here. Keep one model in a file.")
        return first

    def entry(self, event: Any, key: str, depth: int) -> Entry:
        entry, before = Entry("", self.file, event.start_mark.line + 1, key), self.count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise entry.problem(f"the alias *{event.anchor} has no anchor that ends before it.")
            entry.value, size = self.anchors[event.anchor]
            self.grow(entry, size, depth)
            return entry
        self.grow(entry, 1, depth)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str", "tag:yaml.org,2002:float"):
            raise entry.problem(f"the YAML tag {event.tag!r} has no meaning in a model file. Remove it.")
        if isinstance(event, yaml.ScalarEvent):
            entry.value = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            entry.value = [self.entry(item, key, depth + 1) for item in self.members()]
        else:
            entry.value = self.mapping(key, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (entry.value, self.count - before)
        return entry

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, key: str, depth: int) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        for event in self.members():
            label = self.entry(event, key, depth)
            name = label.text()
            value = self.entry(next(self.events), f"{key}.{name}" if key else name, depth)
            value.line = label.line
            if name in entries:
                raise label.problem(f"{name!r} is given twice, first in line {entries[name].line}. Keep one.")
            if name == "<<":
                merged |= value.mapping()
            else:
                entries[name] = value
        return merged | entries

    def grow(self, entry: Entry, size: int, depth: int) -> None:
        self.count += size
        if self.count > MAX_ENTRIES or depth > MAX_DEPTH:
            raise InputError(
                f"{self.file}, line {entry.line}: a model file can hold {MAX_ENTRIES:,} entries, aliases "
                f"expanded, nested {MAX_DEPTH} deep. This one holds more."
            )
