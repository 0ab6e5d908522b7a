"""Expressions seen as products."""

from collections.abc import Callable, Mapping

from jaxbg.solve.expression import MINUS_ONE, ONE, Expr, product

PRODUCTS = ("multiply", "divide", "negative")
Factors = dict[Expr, int]  # each with its power
_MOST_FACTORS = 64  # past which products are left whole, since shared ones can double at every level


def factors_of(root: Expr, opens: Callable[[Expr], bool] = lambda node: True) -> Factors:
    """The factors of `root`, looking into each product, quotient and negation for which `opens` is true."""
    found: Factors = {}
    pending, opened = [(root, 1)], 0
    while pending:
        node, power = pending.pop()
        if node.operation in PRODUCTS and opened < _MOST_FACTORS and opens(node):
            opened += 1
            first, second = (*node.arguments, MINUS_ONE)[:2]
            pending += [(second, -power if node.operation == "divide" else power), (first, power)]
        else:
            found[node] = found.get(node, 0) + power
    return {node: power for node, power in found.items() if power and node is not ONE}


def multiply_out(factors: Mapping[Expr, int]) -> Expr:
    above = product(node**power for node, power in factors.items() if power > 0)
    return above / product(node**-power for node, power in factors.items() if power < 0)
