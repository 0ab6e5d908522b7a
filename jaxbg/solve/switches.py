"""What a derivative gains in a step during which the equations switch from one branch to another.

A change in the state moves the moment of the switch, and for that long the other branch acts. Where the rates
jump at the switch, differentiating the branches alone misses this. It adds h * jump * (gradient . change), where
the gradient is that of the switch's margin, over the distance that the margin would go in a step without the jump.
"""

from collections.abc import Sequence

from jaxbg.solve.differentiate import pull_back, push_forward
from jaxbg.solve.expression import ONE, ZERO, Expr, apply, depending_on, less, substitute, total, walk, where

# The share by which a jump may change the speed of its own margin before the step's mean speed is not used.
_SAME_SPEED = 1e-3
_RESOLVED = 1e-9  # of a threshold: a margin that moves less in a step is too near rounding to give a speed
_NEVER = 1e300  # s


def find_switches(rates: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """The comparisons that the states can flip, other than those made by `guard`."""
    varying = depending_on(rates, states)
    return [node for node in walk(rates) if node.operation in ("less", "less_equal") and node in varying]


def flips(switches: Sequence[Expr], start: Sequence[Expr], end: Sequence[Expr]) -> list[Expr]:
    """For each switch, 1 if it differs between two states, and otherwise 0."""
    after = substitute(switches, dict(zip(start, end, strict=True)))
    return [where(apply("equal", before, later), 0, 1) for before, later in zip(switches, after, strict=True)]


def crossing(
    rates: Sequence[Expr], switches: Sequence[Expr], point: Sequence[Sequence[Expr]], end: Sequence[Expr], h: Expr
) -> list[list[Expr]]:
    """The jump, then the gradient by each vector of `point`. The first of those is the step's start.

    All are zero unless a switch flips on the way to `end`. Switches that flip together count as one.
    """
    start = point[0]
    margins = [switch.arguments[0] - switch.arguments[1] for switch in switches]
    after, end_margins = (substitute(part, dict(zip(start, end, strict=True))) for part in (switches, margins))
    leads = _leading(flips(switches, start, end), margins, push_forward(margins, dict(zip(start, rates, strict=True))))
    flipped = total(leads)
    margin, end_margin, threshold = (
        total(where(lead, value, 0) for lead, value in zip(leads, values, strict=True))
        for values in (margins, end_margins, [switch.arguments[0] for switch in switches])
    )

    fraction = where(flipped, margin / (margin - end_margin), 0)
    there = {y0: y0 + fraction * (y1 - y0) for y0, y1 in zip(start, end, strict=True)}
    old, new = (substitute(rates, there | dict(zip(switches, side, strict=True))) for side in (switches, after))
    jump = [where(flipped, second - first, 0) for first, second in zip(old, new, strict=True)]
    gradient = pull_back(margins, leads, [symbol for vector in point for symbol in vector])

    # The mean speed is the safer one, since the rate of a stiff state is noisy between the ends of a step.
    speed, speed_jump = (total(a * b for a, b in zip(gradient, vector, strict=False)) for vector in (old, jump))
    distance = end_margin - margin
    is_unfit = where(_exceeds(speed_jump, _SAME_SPEED * speed), 1, _exceeds(_RESOLVED * threshold, distance))
    distance = where(is_unfit, where(less(0, speed * distance), h * speed, distance), distance)
    scaled = (where(flipped, entry * (1 / distance), 0) for entry in gradient)
    return [jump, *([next(scaled) for _ in vector] for vector in point)]


def _exceeds(first: Expr, second: Expr) -> Expr:
    return where(less(apply("abs", second), apply("abs", first)), 1, 0)


def _leading(flipped: Sequence[Expr], margins: Sequence[Expr], speeds: Sequence[Expr]) -> list[Expr]:
    """1 for the flipped switch that was due first, and 0 for the others, which it may have set off."""
    earliest, is_sooner = 2 * _NEVER * ONE, []
    for flip, margin, speed in zip(flipped, margins, speeds, strict=True):
        wait = -margin / speed
        wait = where(apply("less_equal", ZERO, wait), where(less(wait, _NEVER), wait, _NEVER), _NEVER)
        is_sooner.append(where(flip, where(less(wait, earliest), 1, 0), 0))
        earliest = where(is_sooner[-1], wait, earliest)
    leads, is_open = [], ONE
    for sooner in reversed(is_sooner):
        leads.append(sooner * is_open)
        is_open = is_open - leads[-1]
    return leads[::-1]
