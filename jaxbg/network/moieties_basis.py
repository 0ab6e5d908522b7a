"""The conservation laws of a bare stoichiometry, in a basis that a chemist would write down.

Listing every non-negative law takes exponential time, and a basis needs only a few of them. Elimination gives
laws from which no species can be dropped. Exchanges of pivots then make most of them non-negative, and one or
two linear programs settle each that is left. The programs only choose species: every coefficient is exact.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from jaxbg.errors import unknown_name
from jaxbg.network.elimination import Row, null_space
from jaxbg.network.notation import exact

_MOST_SWEEPS = 20


def conservation_laws(
    reactions: Mapping[str, Mapping[str, float | Fraction]],
    chemostats: Iterable[str] = (),
    species: Iterable[str] | None = None,
) -> dict[str, dict[str, Fraction]]:
    """The sums of amounts that no reaction changes, by name, whatever the rate laws are.

    `reactions` gives each reaction's net change in each species, as in {"binding": {"A": -2, "B": 1}}.
    `species` sets the order, and adds those that take part in no reaction. As many of the laws are
    non-negative as in any basis.
    """
    used = dict.fromkeys(name for change in reactions.values() for name in change)
    known, held = used if species is None else dict.fromkeys(species), set(chemostats)
    for name in (used.keys() | held) - known.keys():
        raise unknown_name("species", name, known)
    position = {name: index for index, name in enumerate(known) if name not in held}
    rows = [
        {s: n if isinstance(n, Fraction) else exact(n) for s, n in change.items() if n and s in position}
        for change in reactions.values()
    ]
    basis = null_space(rows, position)
    _exchange_pivots(basis)
    for group in _overlapping(basis):
        _make_nonnegative(basis, group, rows)
    laws = [_in_whole_numbers({s: law[s] for s in sorted(law, key=position.__getitem__)}) for law in basis]
    return _named(sorted(laws, key=lambda law: [position[name] for name in law]))


def _holders(laws: Sequence[Row]) -> dict[str, set[int]]:
    holders = defaultdict(set)
    for index, law in enumerate(laws):
        for name in law:
            holders[name].add(index)
    return holders


def _exchange_pivots(basis: list[Row]) -> None:
    """Count in the simplest species.

    Each law counts one building block. A species that is one block less some others is simpler than that
    block, and takes its place: with free = bound - Ca, the free buffer replaces the bound one.
    """
    holders = _holders(basis)
    for _ in range(_MOST_SWEEPS):
        changed = False
        for name, among in holders.items():
            positive = [index for index in among if basis[index][name] > 0]
            if len(positive) != 1 or len(among) == 1:
                continue
            changed, block = True, basis[positive[0]]
            for index in among - {positive[0]}:
                law, weight = basis[index], -basis[index][name] / block[name]
                for other, count in block.items():
                    law[other] = law.get(other, 0) + weight * count
                    holders[other].add(index)
                    if not law[other]:
                        del law[other]
                        holders[other].discard(index)
        if not changed:
            return


def _overlapping(basis: Sequence[Row]) -> Iterable[list[int]]:
    """The groups of laws that share species, directly or through others."""
    holders, seen = _holders(basis), set()
    for first in range(len(basis)):
        if first in seen:
            continue
        group = [first]
        seen.add(first)
        for index in group:
            for name in basis[index]:
                fresh = sorted(holders.pop(name, set()) - seen)
                seen.update(fresh)
                group += fresh
        yield group


def _make_nonnegative(basis: list[Row], group: list[int], reactions: Sequence[Row]) -> None:
    """Replace each law of mixed signs by a minimal non-negative law that has a share of it, if any."""
    mixed = [column for column, index in enumerate(group) if min(basis[index].values()) < 0]
    if not mixed or len(group) == 1:
        return
    names = list(dict.fromkeys(name for index in group for name in basis[index]))
    row_of, uses = {name: row for row, name in enumerate(names)}, _holders(reactions)
    matrix = np.zeros((len(names), len(group)))

    def fill(column: int) -> None:
        law = basis[group[column]]
        largest = max(map(abs, law.values()))
        matrix[:, column] = 0
        matrix[[row_of[name] for name in law], column] = [float(n / largest) for n in law.values()]

    for column in range(len(group)):
        fill(column)
    for column in mixed:
        for weights in _nonnegative_candidates(matrix, column):
            support = [names[row] for row in np.flatnonzero(weights > 1e-9 * weights.max())]
            involved = sorted(set().union(*(uses[name] for name in support)))
            laws = null_space((reactions[index] for index in involved), support)
            if len(laws) == 1 and min(laws[0].values()) > 0:
                basis[group[column]] = laws[0]
                fill(column)
                break


def _nonnegative_candidates(matrix: np.ndarray, column: int) -> Iterator[np.ndarray]:
    """Non-negative sums of the columns that have a share of this one, the cheapest to find first."""
    law, is_nonnegative = matrix[:, column], matrix.min(axis=0) >= 0
    for other in np.flatnonzero(is_nonnegative & np.all(matrix[law < 0] > 0, axis=0))[:1]:
        yield law + np.max(-law[law < 0] / matrix[law < 0, other]) * matrix[:, other]
    from scipy import sparse
    from scipy.optimize import linprog

    for share in (1, -1):
        bounds = [(share, share) if other == column else (None, None) for other in range(matrix.shape[1])]
        found = linprog(matrix.sum(axis=0), -sparse.csc_array(matrix), np.zeros(len(matrix)), bounds=bounds)
        if found.success:
            yield matrix @ found.x


def _in_whole_numbers(law: Row) -> Row:
    """The smallest whole coefficients, with the first one positive."""
    scale = Fraction(
        math.lcm(*(count.denominator for count in law.values())),
        math.gcd(*(count.numerator for count in law.values())),
    )
    scale *= 1 if next(iter(law.values())) > 0 else -1
    return {name: count * scale for name, count in law.items()}


def _named(laws: Sequence[Row]) -> dict[str, Row]:
    """Each law is named after its simplest member: one that is in the fewest laws, and counts least."""
    shared = Counter(name for law in laws for name in law)
    named: dict[str, Row] = {}
    for law in laws:
        kind = "total" if min(law.values()) > 0 else "balance of"
        members = sorted(law, key=lambda name: (shared[name], abs(law[name])))
        names = (f"{kind} {member}" for member in members)
        named[next((name for name in names if name not in named), f"law {len(named) + 1}")] = law
    return named
