"""Exact sparse Gaussian elimination, in rational arithmetic. Rows are dicts from any key to a Fraction."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

Row = dict[Any, Fraction]


class Echelon(NamedTuple):
    """The equations `sum(row[k] * x[k]) = 0`, solved."""

    solved: dict[Any, Row]  # x[key] = sum(row[k] * x[k]), over keys that are not solved for
    leftover: list[Row]  # the equations that remain among the keys that may not be solved for


def eliminate(
    rows: Iterable[Mapping[Any, Fraction]],
    unknowns: Iterable[Hashable],
    preference: Callable[[Any], Any] | None = None,
) -> Echelon:
    """Solve for as many `unknowns` as the rows determine, taking the shortest row first.

    Within a row, the unknown with the lowest `preference` is solved for. By default that is the one in the
    fewest rows, which keeps a sparse network sparse.
    """
    position = {key: index for index, key in enumerate(unknowns)}
    active = {index: {key: Fraction(v) for key, v in row.items() if v} for index, row in enumerate(rows)}
    holders: dict[Any, set[int]] = defaultdict(set)
    for index, row in active.items():
        for key in row:
            holders[key].add(index)
    rank = preference or (lambda key: (len(holders[key]), position[key]))
    queue = [(len(row), index) for index, row in active.items()]
    heapq.heapify(queue)
    solved: dict[Any, Row] = {}
    leftover = []
    while queue:
        length, index = heapq.heappop(queue)
        if index not in active or length != len(active[index]):
            continue
        row = active.pop(index)
        for key in row:
            holders[key].discard(index)
        pivot = min((key for key in row if key in position), key=rank, default=None)
        if pivot is None:
            leftover += [row] if row else []
            continue
        lead = row.pop(pivot)
        solved[pivot] = {key: -value / lead for key, value in row.items()}
        for other in holders.pop(pivot):
            _replace(active[other], pivot, solved[pivot])
            for key in row:
                (holders[key].add if key in active[other] else holders[key].discard)(other)
            heapq.heappush(queue, (len(active[other]), other))
    for row in reversed(solved.values()):
        for key in [key for key in row if key in solved]:
            _replace(row, key, solved[key])
    return Echelon(solved, leftover)


def _replace(row: Row, key: Any, replacement: Row) -> None:
    weight = row.pop(key)
    for other, value in replacement.items():
        row[other] = row.get(other, 0) + weight * value
        if not row[other]:
            del row[other]


def null_space(
    rows: Iterable[Mapping[Any, Fraction]],
    unknowns: Iterable[Hashable],
    preference: Callable[[Any], Any] | None = None,
) -> list[Row]:
    """A basis of the vectors over `unknowns` that every row annihilates. Other keys in the rows are ignored."""
    keys = dict.fromkeys(unknowns)
    solved = eliminate(({k: v for k, v in row.items() if k in keys} for row in rows), keys, preference).solved
    basis = {key: {key: Fraction(1)} for key in keys if key not in solved}
    for key, row in solved.items():
        for free, value in row.items():
            basis[free][key] = value
    return list(basis.values())


def loops(rows: Mapping[Any, Mapping[Any, Fraction]], keys: Iterable[Hashable]) -> list[Row]:
    """A basis of the combinations of the named rows that cancel in every one of `keys`, shortest first."""
    columns: dict[Any, Row] = {key: {} for key in keys}
    for name, row in rows.items():
        for key, value in row.items():
            if key in columns:
                columns[key][name] = value
    return sorted(null_space(columns.values(), rows), key=len)
