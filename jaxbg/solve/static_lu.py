"""An LU factorisation whose pivots are chosen once, from the sparsity pattern, and written as expressions."""

import heapq
from collections.abc import Mapping, Sequence

from jaxbg.solve.expression import ZERO, Expr

Entry = tuple[int, int]


class StaticLU:
    """Diagonal pivots in Markowitz order. The matrices are shift * I - J, whose diagonal is never structurally 0.

    A fixed order can meet a tiny pivot. The step then comes out large or not finite, and is rejected.
    """

    def __init__(self, pivots: list[tuple[int, list[int], list[int]]]) -> None:
        self.pivots = pivots  # each with the rows below it and the columns to its right
        self.entries: list[Entry] = [
            entry
            for k, below, right in pivots
            for entry in ((k, k), *((i, k) for i in below), *((k, j) for j in right))
        ]

    @classmethod
    def plan(cls, pattern: Sequence[set[int]], most_updates: int) -> "StaticLU | None":
        """The order for rows with these columns, or None if it needs more multiply-adds than `most_updates`."""
        rows = [columns - {i} for i, columns in enumerate(pattern)]
        columns: list[set[int]] = [set() for _ in rows]
        for i, row in enumerate(rows):
            for j in row:
                columns[j].add(i)

        def cost(k: int) -> int:
            return len(rows[k]) * len(columns[k])

        queue = sorted((cost(k), k) for k in range(len(rows)))
        done: dict[int, tuple[int, list[int], list[int]]] = {}
        while queue:
            updates, k = heapq.heappop(queue)
            if k in done or updates != cost(k):
                continue
            if (most_updates := most_updates - updates) < 0:
                return None
            done[k] = (k, sorted(columns[k]), sorted(rows[k]))
            for lines, across in ((rows, columns), (columns, rows)):
                for i in across[k]:
                    lines[i] |= lines[k]
                    lines[i] -= {i, k}
            for other in rows[k] | columns[k]:
                heapq.heappush(queue, (cost(other), other))
        return cls(list(done.values()))

    def factor(self, matrix: Mapping[Entry, Expr]) -> list[Expr]:
        """The factors, in the order of `entries`, with each pivot as its reciprocal."""
        a = dict(matrix)
        for k, below, right in self.pivots:
            a[k, k] = 1 / a[k, k]
            for i in below:
                a[i, k] = a.get((i, k), ZERO) * a[k, k]
                for j in right:
                    a[i, j] = a.get((i, j), ZERO) - a[i, k] * a.get((k, j), ZERO)
        return [a.get(entry, ZERO) for entry in self.entries]

    def solve(self, factors: Sequence[Expr], right_side: Sequence[Expr]) -> list[Expr]:
        a, x = dict(zip(self.entries, factors, strict=True)), list(right_side)
        for k, below, _ in self.pivots:
            for i in below:
                x[i] -= a[i, k] * x[k]
        for k, _, right in reversed(self.pivots):
            for j in right:
                x[k] -= a[k, j] * x[j]
            x[k] *= a[k, k]
        return x

    def solve_transposed(self, factors: Sequence[Expr], right_side: Sequence[Expr]) -> list[Expr]:
        a, x = dict(zip(self.entries, factors, strict=True)), list(right_side)
        for k, _, right in self.pivots:
            x[k] *= a[k, k]
            for j in right:
                x[j] -= a[k, j] * x[k]
        for k, below, _ in reversed(self.pivots):
            for i in below:
                x[k] -= a[i, k] * x[i]
        return x
