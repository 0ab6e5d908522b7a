"""Writing netCDF piece by piece, so that a full disk is an error and not a crash."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5netcdf

from jaxbg.files import replacing


@contextlib.contextmanager
def writing_netcdf(path: Path) -> Iterator[h5netcdf.File]:
    with replacing(path) as scratch, scratch.open("w+b", buffering=0) as disk:
        target = _Unfailing(disk)
        with h5netcdf.File(target, "w") as file:
            yield file
        if target.error:
            raise target.error


class _Unfailing:
    """HDF5 crashes after a failed write, so this file moves to memory instead, and keeps the error."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> None:
        left = memoryview(data).cast("B")
        while left:
            left = left[self._attempt(lambda file, left=left: file.write(left)) :]

    def truncate(self, size: int) -> None:
        self._attempt(lambda file: file.truncate(size))

    def _attempt(self, change: Callable[..., int]) -> int:
        try:
            return change(self._file)
        except OSError as error:
            self.error, place = error, self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._file.seek(place)
        return change(self._file)
