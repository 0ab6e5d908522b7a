"""Reading a model file that nobody vouches for: no entity is expanded, and no other file is opened."""

import codecs
import re
import stat
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from jaxbg.errors import InputError
from jaxbg.files import PathLike

MAX_BYTES = 50_000_000
MAX_DEPTH = 256  # of nested elements; libxml2's own limit

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]+)["']""")


def read_text(path: PathLike, max_bytes: int = MAX_BYTES) -> str:
    """A file's text with plain line ends. It is UTF-8 unless a byte-order mark or a declaration says not."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a file. Give the path of a model file.")
        if status.st_size > max_bytes:
            raise InputError(
                f"{path} has {status.st_size / 1e6:.3g} MB, and the limit for such a file is "
                f"{max_bytes / 1e6:g} MB. Check that it is the model file."
            )
        data = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from error
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise InputError(f"{path} declares the unknown encoding {encoding!r}. Save it as UTF-8.") from error
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{path}, line {line}: the text is not {encoding}. Save it as UTF-8.") from error
    if not text.strip():
        raise InputError(f"{path} is empty. Give the path of a model file.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_xml(path: PathLike, max_bytes: int = MAX_BYTES) -> str:
    """A well-formed document that any XML parser can be given safely.

    It declares UTF-8, and has no document type and no entity but XML's own five. Lines keep their numbers.
    """
    text = read_text(path, max_bytes)
    if declaration := _DECLARATION.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    data = text.encode(errors="replace")
    root = _check(data, path)
    return '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * data.count(b"\n", 0, root) + data[root:].decode()


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = _DECLARED_ENCODING.match(data[:1000])
    # A declaration that can be read byte by byte is not in a wide encoding, whatever it says.
    if declared and not declared[1].lower().startswith((b"utf-16", b"utf-32")):
        return declared[1].decode()
    return "UTF-8"


def _check(data: bytes, path: PathLike) -> int:
    """Refuse what is unsafe or malformed, and return where the root element starts."""
    parser = expat.ParserCreate("UTF-8")
    depth = root = 0

    def refuse(problem: str) -> NoReturn:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {problem}")

    def refuse_entity(name: str, *_: Any) -> NoReturn:
        refuse(f"XML entities, such as {name!r}, are never expanded. Write the text in its place.")

    def enter(*_: Any) -> None:
        nonlocal depth, root
        if depth == 0:
            root = parser.CurrentByteIndex
        depth += 1
        if depth > MAX_DEPTH:
            refuse(f"elements are nested more than {MAX_DEPTH} deep. Split the expression into parts.")

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.offset + 1}: this is not well-formed XML "
            f"({expat.ErrorString(error.code)}). Mend it there, or fetch the file again."
        ) from error
    return root
