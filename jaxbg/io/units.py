"""Units at the boundary: what a file or a user states is converted here, and the rest holds plain numbers."""

import functools
import re
from typing import TYPE_CHECKING, Any

from jaxbg.errors import InputError

if TYPE_CHECKING:
    import pint

# Units that are still recognised in the wrong case, as in a header typed in capitals. So MV is a millivolt.
_USUAL = (
    *("s", "ms", "us", "sec", "msec", "min", "Hz", "kHz", "1/s", "1/ms", "1/mV"),
    *("V", "mV", "uV", "A", "mA", "uA", "nA", "pA", "fA", "A/F", "pA/pF", "uA/uF"),
    *("M", "mM", "uM", "nM", "mmol/L", "umol/L", "nmol/L", "mol", "pmol", "fmol", "L", "nL", "pL", "fL"),
    *("S", "mS", "uS", "nS", "pS", "uF", "nF", "pF", "fF", "pC", "fC", "pL/s", "K", "degC"),
)
_DIMENSIONLESS = ("", "-", "1", "none", "dimensionless", "fraction")
# pint evaluates arithmetic, so it sees only products of names with one-digit powers.
_FACTOR = r"(?:1|%|[^\W\d]+|°C)(?:(?:\^|\*\*)-?\d)?"
_PRODUCT = re.compile(rf"\(?{_FACTOR}(?:\s*[*/·\s]\s*\(?{_FACTOR}\)?)*")
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")


def convert(values: Any, unit: str, to: str, where: str = "") -> Any:
    """A number or an array in `unit`, expressed in `to`. `where` opens the message of an error."""
    if _spelling(unit) == _spelling(to):
        return values
    source = _suiting(unit, to)
    if source is None:
        prefix = f"{where}: the" if where else "The"
        problem = "is not known" if _parse(unit) is None else "measures something else"
        wanted = f"Use {to}, or a unit that converts to it." if to else "Give a pure number, without a unit."
        raise InputError(f"{prefix} unit {unit!r} {problem}. {wanted}")
    zero, one = (_registry().Quantity(x, source).to(_parse(to)).magnitude for x in (0.0, 1.0))
    # Rounding takes off the last digits that pint's chain of factors leaves, as in 0.0010000000000000002.
    return values * float(f"{one - zero:.13g}") + zero


def converts(unit: str, to: str) -> bool:
    """Whether `unit` can be expressed in `to`. It tells a current in nA from a density in pA/pF."""
    return _spelling(unit) == _spelling(to) or _suiting(unit, to) is not None


def parse_quantity(text: str, to: str, where: str = "") -> float:
    """Text such as "120 nM" as a number in `to`. A bare number is taken to be in `to`."""
    match = _NUMBER_AND_UNIT.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    if match is None or match[2][:1] in (",", "."):
        prefix = f"{where}: " if where else ""
        raise InputError(f"{prefix}{text!r} is not a number. Write it as in {f'1.5 {to}'.strip()}.")
    return float(convert(float(match[1]), match[2] or to, to, where))


def is_usual_unit(text: str) -> bool:
    """Whether text is one of electrophysiology's everyday units, in any letter case."""
    return any(_spelling(text).lower() == unit.lower() for unit in _USUAL)


def _spelling(unit: str) -> str:
    unit = unit.strip().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    unit = unit.replace("\N{GREEK CAPITAL LETTER MU}", "u")
    unit = unit.replace("\N{SUPERSCRIPT MINUS}\N{SUPERSCRIPT ONE}", "^-1").replace("²", "^2").replace("³", "^3")
    unit = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"^\1", unit)
    if unit.lower() in _DIMENSIONLESS:
        return ""
    return f"1{unit}" if unit.startswith("/") else unit


def _suiting(unit: str, to: str) -> "pint.Unit | None":
    """The reading of `unit` that has the dimension of `to`."""
    target = _parse(to)
    if target is None:
        return None
    spelling = _spelling(unit)
    recased = [] if spelling in _USUAL else [usual for usual in _USUAL if usual.lower() == spelling.lower()]
    for candidate in (*recased, spelling, spelling.lower() if spelling.lower() in _USUAL else spelling):
        parsed = _parse(candidate)
        if parsed is not None and parsed.dimensionality == target.dimensionality:
            return parsed
    return None


@functools.lru_cache(maxsize=512)
def _parse(unit: str) -> "pint.Unit | None":
    spelling = _spelling(unit)
    if spelling and (len(spelling) > 40 or not _PRODUCT.fullmatch(spelling)):
        return None
    try:
        return _registry().parse_units(spelling)
    except Exception:  # pint passes on whatever its tokenizer and evaluator raise.
        return None


@functools.cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()
