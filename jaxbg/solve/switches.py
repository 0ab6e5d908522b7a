"""What a derivative gains in a step during which the equations switch from one branch to another.

A change in the state moves the moment of the switch, and for that long the other branch acts. Where the rates
jump at the switch, differentiating the branches alone misses this. It adds h * jump * (gradient . change).
"""

from collections.abc import Sequence

from jaxbg.solve.differentiate import pull_back
from jaxbg.solve.expression import ONE, ZERO, Expr, apply, depending_on, substitute, walk, where


def find_switches(rates: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """The comparisons that the states can flip. A test of a magnitude only guards a singularity."""
    varying = depending_on(rates, states)
    return [
        node
        for node in walk(rates)
        if node.operation in ("less", "less_equal")
        and node in varying
        and all(side.operation != "abs" for side in node.arguments)
    ]


def crossing(
    rates: Sequence[Expr], switches: Sequence[Expr], point: Sequence[Sequence[Expr]], end: Sequence[Expr]
) -> list[list[Expr]]:
    """The jump, then the gradient by each vector of `point`. The first of those is the step's start.

    All are zero unless a switch flips on the way to `end`. Switches that flip together count as one.
    """
    start = point[0]
    margins = [switch.arguments[0] - switch.arguments[1] for switch in switches]
    at_end = substitute([*switches, *margins], dict(zip(start, end, strict=True)))
    after, end_margins = at_end[: len(switches)], at_end[len(switches) :]

    # Each switch's weight is 1 over the change in its margin if it is the first that flips, and otherwise 0.
    weights, fraction, unflipped = [], ZERO, ONE
    for switch, later, margin, end_margin in zip(switches, after, margins, end_margins, strict=True):
        is_first = where(apply("equal", switch, later), 0, unflipped)
        weights.append(where(is_first, 1 / (end_margin - margin), 0))
        fraction = where(is_first, margin / (margin - end_margin), fraction)
        unflipped = unflipped - is_first

    there = {y0: y0 + fraction * (y1 - y0) for y0, y1 in zip(start, end, strict=True)}
    old, new = (substitute(rates, there | dict(zip(switches, side, strict=True))) for side in (switches, after))
    jump = [where(unflipped, 0, second - first) for first, second in zip(old, new, strict=True)]
    gradient = iter(pull_back(margins, weights, [symbol for vector in point for symbol in vector]))
    return [jump, *([where(unflipped, 0, next(gradient)) for _ in vector] for vector in point)]
