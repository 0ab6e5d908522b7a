"""Reactions as a chemist writes them: `2 A + B <-> C`."""

import re
from collections.abc import Mapping
from fractions import Fraction

from jaxbg.errors import InputError

Side = tuple[tuple[str, Fraction], ...]

_NAME = r"[^\W\d][\w.]*"
_TERM = re.compile(rf"(?:(\d+/[1-9]\d*|\d+\.?\d*|\.\d+)\s*\*?\s*)?({_NAME})")
_ARROW = re.compile(r"<->|<=>|<-->|⇌|↔")
MAX_COEFFICIENT = 1000


def checked_name(name: object, kind: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(_NAME, name):
        raise InputError(f"{name!r} cannot name a {kind}. Use letters, digits, '_' and '.', and start with a letter.")
    return name


def parse_equation(equation: str) -> tuple[Side, Side]:
    """The reactants and the products, each with its coefficient. A side may be empty."""
    sides = _ARROW.split(equation)
    if len(sides) != 2:
        raise InputError(
            f"The reaction {equation!r} needs one '<->'. Every reaction in a bond graph is reversible; "
            "for one that hardly runs backwards, give a small kr."
        )
    return _parse_side(sides[0], equation), _parse_side(sides[1], equation)


def _parse_side(text: str, equation: str) -> Side:
    coefficients: dict[str, Fraction] = {}
    for term in text.split("+") if text.strip() else ():
        match = _TERM.fullmatch(term.strip())
        if not match or not 0 < Fraction(match[1] or 1) <= MAX_COEFFICIENT:
            raise InputError(
                f"Cannot read {term.strip()!r} in the reaction {equation!r}. Write each term as a name, "
                f"after a positive coefficient of at most {MAX_COEFFICIENT} if it has one: '2 A'."
            )
        coefficients[match[2]] = coefficients.get(match[2], 0) + Fraction(match[1] or 1)
    return tuple(coefficients.items())


def exact(number: float) -> Fraction:
    """The fraction that a person meant by a coefficient such as 0.5 or 0.1."""
    return Fraction(number).limit_denominator(10**9)


def as_side(coefficients: Mapping[str, float]) -> Side:
    return tuple((name, exact(value)) for name, value in coefficients.items() if value)


def join_sides(*sides: Side) -> Side:
    joined: dict[str, Fraction] = {}
    for name, coefficient in (term for side in sides for term in side):
        joined[name] = joined.get(name, 0) + coefficient
    return tuple((name, coefficient) for name, coefficient in joined.items() if coefficient)


def net_change(forward: Side, reverse: Side) -> Side:
    return join_sides(reverse, tuple((name, -coefficient) for name, coefficient in forward))


def format_equation(forward: Side, reverse: Side) -> str:
    left, right = (
        " + ".join(name if coefficient == 1 else f"{coefficient} {name}" for name, coefficient in side)
        for side in (forward, reverse)
    )
    return f"{left} <-> {right}".strip()
