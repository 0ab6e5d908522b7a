"""A sweep's folder: what the sweep is, and each finished chunk, so that it can resume."""

import contextlib
import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxbg.errors import InputError
from jaxbg.files import PathLike, replacing, write_text
from jaxbg.sweep.job import Columns

FORMAT, FORMAT_VERSION = "jaxbg sweep", 1
MANIFEST, DATASET, TABLE, FIGURE, CHUNKS = "sweep.json", "sweep.nc", "sweep.csv", "sweep.png", "chunks"
# The parts of a manifest that must be the same for a sweep to resume.
_IDENTITY = ("model", "values", "members", "protocol", "solver")
_START_AFRESH = "Nothing was changed. Give another folder, or remove this one to start afresh."


class Folder:
    """The finished chunks by their numbers, each in a file that is either whole or absent."""

    def __init__(self, path: Path, manifest: Mapping[str, Any]) -> None:
        self.path, self.manifest = path, manifest
        identity = json.dumps([manifest[part] for part in (*_IDENTITY, "chunk")], sort_keys=True)
        self._stamp = [FORMAT, str(FORMAT_VERSION), hashlib.sha256(identity.encode()).hexdigest()]

    def __contains__(self, number: int) -> bool:
        """A damaged chunk, or another sweep's, counts as not done."""
        try:
            self[number]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return False
        return True

    def __getitem__(self, number: int) -> Columns:
        with self._file(number).open("rb") as file, np.load(file) as stored:
            if stored["stamp"].tolist() != [*self._stamp, str(number)]:
                raise KeyError(number)
            names, numbers, texts = stored["names"].tolist(), iter(stored["numbers"]), iter(stored["texts"])
            pairs = zip(names, stored["kinds"], strict=True)
            return {name: next(texts if kind == "O" else numbers).astype(kind) for name, kind in pairs}

    def __setitem__(self, number: int, columns: Columns) -> None:
        with replacing(self._file(number)) as scratch:
            np.savez_compressed(
                scratch,
                stamp=[*self._stamp, str(number)],
                names=list(columns),
                kinds=[column.dtype.char for column in columns.values()],
                numbers=np.array([column for column in columns.values() if column.dtype != object], float),
                texts=np.array([column for column in columns.values() if column.dtype == object], str),
            )

    def _file(self, number: int) -> Path:
        return self.path / CHUNKS / f"{number:07d}.npz"


@contextlib.contextmanager
def open_folder(path: PathLike, manifest: Mapping[str, Any]) -> Iterator[Folder]:
    """Begin the sweep that `manifest` describes, or go on with it. The folder's own size of chunk stays."""
    folder, text = Path(path), json.dumps(manifest, indent=1)
    lock = filelock.FileLock(folder / ".sweep.lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another sweep is running in {folder}. Wait for it, or give another folder.") from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Check the path, its permissions and the free space."
        ) from error
    try:
        if not (folder / MANIFEST).exists():
            for name in (name for name in (DATASET, TABLE, FIGURE, CHUNKS) if (folder / name).exists()):
                raise InputError(f"A sweep would overwrite {folder / name}. Move it, or give another folder.")
            write_text(folder / MANIFEST, text)
        found = _read_manifest(folder / MANIFEST)
        _require_same(folder, found, json.loads(text))
        for leftover in (*folder.glob(".partial-*"), *folder.glob(f"{CHUNKS}/.partial-*")):
            leftover.unlink(missing_ok=True)
        yield Folder(folder, found)
    finally:
        lock.release()


def require_known_format(about: Mapping[str, Any], path: Path) -> None:
    if about.get("format") != FORMAT:
        raise InputError(f"{path} was not written by a jaxbg sweep. Give another folder.")
    if about.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer jaxbg. Upgrade to open it.")


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. {_START_AFRESH}") from error
    require_known_format(found if isinstance(found, dict) else {}, path)
    is_whole = all(isinstance(found.get(part), dict) for part in (*_IDENTITY, "versions"))
    if not (is_whole and isinstance(found.get("chunk"), int) and found["chunk"] > 0):
        raise InputError(f"Parts of {path} are missing. {_START_AFRESH}")
    return found


def _require_same(folder: Path, found: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    for part in _IDENTITY:
        for key in {**wanted[part], **found[part]}:
            old, new = found[part].get(key), wanted[part].get(key)
            if old != new:
                shown = f"{key} is {old} there and {new} here" if len(f"{old}{new}") < 120 else f"{key} differ"
                raise InputError(f"{folder} holds a different sweep ({part}: {shown}). {_START_AFRESH}")
