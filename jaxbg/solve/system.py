"""An autonomous system dy/dt = f(y, constants, drive), with the routines that the solvers need of it."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxbg.solve.differentiate import jacobian, pull_back, push_forward
from jaxbg.solve.expression import ZERO, Expr, depending_on, substitute, symbols, total, walk
from jaxbg.solve.program import Program
from jaxbg.solve.routine import Routine
from jaxbg.solve.simplify import gather_fixed_factors
from jaxbg.solve.static_lu import StaticLU
from jaxbg.solve.switches import crossing, find_switches, flips

# Limits on the size of a system; docs/integrator.md has the measurements behind them.
# The time to compile straight-line code grows faster than the number of values that it stores.
STRAIGHT_LINE_ENTRIES = 1000  # in the factors
STRAIGHT_LINE_OPERATIONS = 30_000  # in the rates and the Jacobian
STATIC_LU_LIMIT = 100_000  # multiply-adds, past which LAPACK's dense LU takes over

_DRIVE, _SHIFT, _DRIVE_CHANGE, _STEP = symbols("scalar", 4)


class Roles(NamedTuple):
    """The states that have a special part to play."""

    signal: int | None = None  # its peak and its fall are located in each window
    second_signal: int | None = None  # its peak is located
    reset: int | None = None  # it is set to a given level at the start of each segment


class System:
    """Whatever does not change in time is taken out of `rates`, and listed in `constants`.

    Systems that compute the same are equal, so that they share compiled code.
    """

    def __init__(
        self,
        states: Sequence[Expr],
        drive: Expr,
        rates: Sequence[Expr],
        guarded: Sequence[Expr],
        roles: Roles,
    ) -> None:
        roots = gather_fixed_factors([*rates, *guarded], [*states, drive])
        varying = depending_on(roots, [*states, drive])
        used = [*(a for node in walk(roots) if node in varying for a in node.arguments), *roots]
        fixed = dict.fromkeys(node for node in used if node not in varying and node.operation != "constant")
        self.constants = list(fixed) or [ZERO]
        self.rates = roots[: len(rates)]  # regrouped, so that each of `constants` is a part of them
        self.size, self.guarded_size, self.roles = len(states), len(guarded), roles
        self._y, self._c = symbols("state", self.size), symbols("constant", len(self.constants))
        renamed = substitute(roots, dict(zip([*states, drive, *fixed], [*self._y, _DRIVE, *self._c], strict=False)))
        self._rates, self._guarded = renamed[: self.size], renamed[self.size :]
        self._point = [self._y, self._c, [_DRIVE]]
        self.rate_program = Program(self._point, [self._rates])
        self._key = (self.rate_program.digest, Program(self._point, [self._guarded]).digest, roles)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"System({self.size} states)"

    @functools.cached_property
    def jacobian(self) -> dict[tuple[int, int], Expr]:
        return {(i, j): entry for i, row in enumerate(jacobian(self._rates, self._y)) for j, entry in row.items()}

    @functools.cached_property
    def lu(self) -> StaticLU | None:
        """None where the factors fill in too much for a static order to pay."""
        pattern: list[set[int]] = [set() for _ in self._y]
        for i, j in self.jacobian:
            pattern[i].add(j)
        return StaticLU.plan(pattern, STATIC_LU_LIMIT)

    @functools.cached_property
    def interpreted(self) -> bool:
        if self.lu is None or len(self.lu.entries) > STRAIGHT_LINE_ENTRIES:
            return True
        return sum(1 for _ in walk([*self._rates, *self.jacobian.values()])) > STRAIGHT_LINE_OPERATIONS

    @functools.cached_property
    def jacobian_program(self) -> Program:
        """The rates, and the entries in the order of `jacobian`."""
        return Program(self._point, [self._rates, list(self.jacobian.values())])

    @functools.cached_property
    def rate(self) -> Routine:
        return self._routine([], [self._rates])

    @functools.cached_property
    def guard(self) -> Routine:
        """From a state and an error in it, the guarded quantities and their errors."""
        error = symbols("error", self.size)
        errors = push_forward(self._guarded, dict(zip(self._y, error, strict=True)))
        return self._routine([error], [self._guarded, errors])

    @functools.cached_property
    def factor(self) -> Routine:
        """From a shift, the factors of shift * I - J; or without a static order, the entries of J."""
        if self.lu is None:
            return self._routine([], [list(self.jacobian.values())])
        matrix = {entry: -value for entry, value in self.jacobian.items()}
        matrix |= {(i, i): _SHIFT + matrix.get((i, i), ZERO) for i in range(self.size)}
        return self._routine([[_SHIFT]], [self.lu.factor(matrix)])

    @functools.cached_property
    def solve(self) -> Routine:
        lu, factors, right = self._linear_problem
        return Routine([factors, right], [lu.solve(factors, right)], self.interpreted)

    @functools.cached_property
    def solve_transposed(self) -> Routine:
        lu, factors, right = self._linear_problem
        return Routine([factors, right], [lu.solve_transposed(factors, right)], self.interpreted)

    @functools.cached_property
    def solve_with_rate(self) -> Routine:
        """The solution for the right side plus f(y), in one routine because every stage needs it."""
        lu, factors, right = self._linear_problem
        return self._routine(
            [factors, right], [lu.solve(factors, [f + b for f, b in zip(self._rates, right, strict=True)])]
        )

    @functools.cached_property
    def jacobian_tangent(self) -> Routine:
        """From changes in the point, the changes in J's entries."""
        return self._routine(self._changes, [self._push(self.jacobian.values()) or [ZERO]])

    @functools.cached_property
    def stage_tangent(self) -> Routine:
        """From changes in the point and in J, and a vector k: the change in f, plus that in J times k."""
        entries, k = symbols("entry", len(self.jacobian) or 1), symbols("k", self.size)
        terms = [[change] for change in self._push(self._rates)]
        for (i, j), entry in zip(self.jacobian, entries, strict=False):
            terms[i].append(entry * k[j])
        return self._routine([*self._changes, entries, k], [[total(row) for row in terms]])

    @functools.cached_property
    def rate_adjoint(self) -> Routine:
        """From u, the gradient of u . f by the states, the constants and the drive."""
        u = symbols("u", self.size)
        return self._routine([u], self._pull(self._rates, u))

    @functools.cached_property
    def jacobian_adjoint(self) -> Routine:
        """From weights on J's entries, the gradient of their sum by the states, the constants and the drive."""
        weights = symbols("entry", len(self.jacobian) or 1)
        return self._routine([weights], self._pull(list(self.jacobian.values()), weights[: len(self.jacobian)]))

    @functools.cached_property
    def switches(self) -> list[Expr]:
        return find_switches(self._rates, self._y)

    @functools.cached_property
    def flips(self) -> Routine:
        """From a step's end, how many switches flipped on the way."""
        end = symbols("end", self.size)
        return self._routine([end], [[total(flips(self.switches, self._y, end))]])

    @functools.cached_property
    def crossing(self) -> Routine:
        """From a step's end and size, the jump in the rates at a switch, and the gradient of its moment."""
        end = symbols("end", self.size)
        return self._routine([end, [_STEP]], crossing(self._rates, self.switches, self._point, end, _STEP))

    @property
    def _linear_problem(self) -> tuple[StaticLU, Sequence[Expr], Sequence[Expr]]:
        assert self.lu is not None
        return self.lu, symbols("factor", len(self.lu.entries)), symbols("right", self.size)

    @property
    def _changes(self) -> list[Sequence[Expr]]:
        return [symbols("state change", self.size), symbols("constant change", len(self._c)), [_DRIVE_CHANGE]]

    def _push(self, outputs: Iterable[Expr]) -> list[Expr]:
        pairs = zip(self._point, self._changes, strict=True)
        return push_forward(list(outputs), {s: d for pair in pairs for s, d in zip(*pair, strict=True)})

    def _pull(self, outputs: Sequence[Expr], weights: Sequence[Expr]) -> list[Sequence[Expr]]:
        gradient = iter(pull_back(outputs, weights, [s for vector in self._point for s in vector]))
        return [[next(gradient) for _ in vector] for vector in self._point]

    def _routine(self, inputs: Sequence[Sequence[Expr]], outputs: Sequence[Sequence[Expr]]) -> Routine:
        """A routine of the states, the constants and the drive, and then of `inputs`."""
        return Routine([*self._point, *inputs], outputs, self.interpreted)
