"""Rates rewritten with fewer divisions, each of which costs as much as ten multiplications."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from jaxbg.solve.expression import ONE, Expr, depending_on, outside_branches, product, rebuild, walk
from jaxbg.solve.factors import PRODUCTS


class _Product(NamedTuple):
    """fixed * above / below[0] / below[1] ..., where `below` is empty unless `above` is 1."""

    fixed: Expr = ONE
    above: Expr = ONE
    below: tuple[Expr, ...] = ()

    def times(self, other: "_Product") -> "_Product":
        fixed, above, below = self.fixed * other.fixed, self.above * other.above, self.below + other.below
        return _Product(fixed, ONE, below) if above is ONE else _Product(fixed, _over(above, below))

    def reciprocal(self) -> "_Product":
        return _Product(1 / self.fixed, product(self.below), () if self.above is ONE else (self.above,))

    def whole(self) -> Expr:
        return _over(self.fixed * self.above, self.below)


def _over(above: Expr, below: Sequence[Expr]) -> Expr:
    return reduce(Expr.__truediv__, below, above)


def gather_fixed_factors(roots: Sequence[Expr], variables: Sequence[Expr]) -> list[Expr]:
    """Give each product one factor that does not change with `variables`, and cancel reciprocals of reciprocals.

    The fixed factor is then worked out once for a run. Sums are left as written, and so are shared products, so
    that what cancelled exactly still does.
    """
    nodes, varying = list(walk(roots)), depending_on(roots, variables)
    uses = Counter([*roots, *(argument for node in nodes for argument in node.arguments)])
    always_used = outside_branches(roots)
    forms: dict[Expr, _Product] = {}
    for node in nodes:
        if node not in varying:
            forms[node] = _Product(fixed=node)
            continue
        parts = [forms[argument] for argument in node.arguments]
        # In a branch that is not taken a parameter may be 0. Its reciprocal must stay there, to spoil no gradient.
        is_safe = node in always_used or all(part.fixed.operation == "constant" for part in parts)
        if node.operation in PRODUCTS and is_safe:
            first, second = (*parts, _Product(fixed=-ONE))[:2]
            form = first.times(second.reciprocal() if node.operation == "divide" else second)
            forms[node] = form if uses[node] == 1 else _Product(above=form.whole())
        else:
            forms[node] = _Product(above=rebuild(node.operation, *(part.whole() for part in parts)) if parts else node)
    return [forms[root].whole() for root in roots]


def share_reciprocals(roots: Sequence[Expr]) -> list[Expr]:
    """Divide once by whatever is divided by several times."""
    nodes = list(walk(roots))
    divisors = Counter(node.arguments[1] for node in nodes if node.operation == "divide")
    new: dict[Expr, Expr] = {}
    for node in nodes:
        arguments = tuple(new[argument] for argument in node.arguments)
        if node.operation == "divide" and divisors[node.arguments[1]] > 1:
            new[node] = arguments[0] * (1 / arguments[1])
        else:
            new[node] = node if arguments == node.arguments else rebuild(node.operation, *arguments)
    return [new[root] for root in roots]
