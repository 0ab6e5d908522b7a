"""The members of a sweep: a table, a grid or a seeded sample."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.io.tables import read_table

MAX_MEMBERS = 10_000_000
Ranges = Mapping[str, tuple[float, float]]


@dataclasses.dataclass(frozen=True, eq=False)
class Members:
    """A row of `values` for each member, with a column for each of `names`. `design` tells their origin.

    In the samples, `ranges` gives each name's (low, high), and those in `log` are uniform in their logarithm.
    """

    names: tuple[str, ...]
    values: np.ndarray
    design: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def table(cls, columns: Any) -> "Members":
        """From a dict of equally long columns, or a DataFrame. A single number is given to every member."""
        arrays = _columns(columns)
        lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"The columns differ in length: {listed}. For every combination, use Members.grid.")
        _check_count(max(lengths.values(), default=1))
        return cls(tuple(arrays), np.column_stack(np.broadcast_arrays(*arrays.values())), {"design": "table"})

    @classmethod
    def grid(cls, axes: Mapping[str, Any]) -> "Members":
        """Every combination of the axes' values. The last axis varies fastest."""
        arrays = _columns(axes)
        _check_count(math.prod(array.size for array in arrays.values()))
        mesh = np.meshgrid(*arrays.values(), indexing="ij", copy=False)
        return cls(tuple(arrays), np.stack(mesh, axis=-1).reshape(-1, len(arrays)), {"design": "grid"})

    @classmethod
    def random(cls, ranges: Ranges, count: int, *, seed: int = 0, log: Iterable[str] = ()) -> "Members":
        """Independent uniform draws. A larger count begins with the same members."""
        return _sample("random", ranges, count, seed, log, lambda rng: rng.random((count, len(ranges))))

    @classmethod
    def latin_hypercube(cls, ranges: Ranges, count: int, *, seed: int = 0, log: Iterable[str] = ()) -> "Members":
        """One member in each of `count` equal parts of every range."""
        from scipy.stats.qmc import LatinHypercube

        def draw(rng: np.random.Generator) -> np.ndarray:
            return LatinHypercube(len(ranges), rng=rng).random(count)

        return _sample("latin hypercube", ranges, count, seed, log, draw)

    @classmethod
    def sobol(cls, ranges: Ranges, count: int, *, seed: int = 0, log: Iterable[str] = ()) -> "Members":
        """Saltelli's design for `sobol_indices`: `count` * (inputs + 2) members. `count` is a power of 2."""
        from scipy.stats.qmc import Sobol

        def draw(rng: np.random.Generator) -> np.ndarray:
            if count < 2 or count & (count - 1):
                raise InputError(
                    f"A Sobol sample's size is a power of 2, not {count}. Use {max(2, 1 << int(count).bit_length())}."
                )
            _check_count(count * (len(ranges) + 2))
            first, second = np.hsplit(Sobol(2 * len(ranges), rng=rng).random(count), 2)
            mixed = [np.where(swapped, second, first) for swapped in np.eye(len(ranges), dtype=bool)]
            return np.concatenate([first, second, *mixed])

        return _sample("sobol", ranges, count, seed, log, draw)


def as_members(source: Any, units: Mapping[str, str]) -> Members:
    """`units` has the unit of each name that may be swept. A file's columns are converted to it."""
    if isinstance(source, str | os.PathLike):
        table = read_table(source, units)
        return Members.table({name: table.column(name, units[name]) for name in table.names})
    return source if isinstance(source, Members) else Members.table(source)


def _columns(given: Any) -> dict[str, np.ndarray]:
    if not hasattr(given, "items") or not (pairs := list(given.items())):
        raise InputError("There is nothing to sweep. Give names with their values, such as {'Ke': [4, 8]}.")
    columns: dict[str, np.ndarray] = {}
    for name, values in pairs:
        if str(name) in columns:
            raise InputError(f"There are two columns for {name!r}. Remove or rename one.")
        try:
            columns[str(name)] = np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The values of {name} must be numbers: {error}.") from None
        if columns[str(name)].ndim > 1:
            raise InputError(f"The values of {name} have several axes. Give a flat list.")
    return columns


def _check_count(count: Any) -> None:
    if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_MEMBERS:
        raise InputError(f"A sweep takes a whole number of members from 1 to {MAX_MEMBERS:,}, not {count}.")


def _sample(
    design: str,
    ranges: Ranges,
    count: int,
    seed: int,
    log: Iterable[str],
    draw: Callable[[np.random.Generator], np.ndarray],
) -> Members:
    """`draw` gives points of the unit cube."""
    ends, log = _columns(ranges), [log] if isinstance(log, str) else list(log)
    _check_count(count)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"The seed is {seed}, but must be a whole number from 0 to 2^63 - 1.")
    for name in set(log) - set(ends):
        raise unknown_name("range", name, ends)
    for name, pair in ends.items():
        if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] >= pair[1]:
            raise InputError(f"The range of {name} is {pair.tolist()}. Give two finite numbers, the lower first.")
        if name in log and pair[0] <= 0:
            raise InputError(f"The range of {name} starts at {pair[0]:g}, but a logarithmic one lies above 0.")
    values = draw(np.random.default_rng(seed))
    for column, (name, (low, high)) in zip(values.T, ends.items(), strict=True):
        column[:] = low * (high / low) ** column if name in log else low + (high - low) * column
    return Members(tuple(ends), values, {"design": design, "seed": int(seed)})
