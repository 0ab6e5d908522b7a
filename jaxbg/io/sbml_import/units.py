"""What the units of an SBML file measure, and what to call them."""

import math
from typing import Any, NamedTuple

import libsbml

# For each kind of unit: its symbol, and for an amount the fmol in one of it.
_KINDS = {
    libsbml.UNIT_KIND_MOLE: ("mol", 1e15),
    libsbml.UNIT_KIND_ITEM: ("item", 1e15 / 6.02214179e23),
    libsbml.UNIT_KIND_AVOGADRO: ("mol", 1e15),
    libsbml.UNIT_KIND_LITRE: ("L", None),
    libsbml.UNIT_KIND_LITER: ("L", None),
    libsbml.UNIT_KIND_METRE: ("m", None),
    libsbml.UNIT_KIND_METER: ("m", None),
    libsbml.UNIT_KIND_GRAM: ("g", None),
    libsbml.UNIT_KIND_SECOND: ("s", None),
}
_PREFIXES = {3: "k", 0: "", -2: "c", -3: "m", -6: "u", -9: "n", -12: "p", -15: "f", -18: "a"}
# What levels 1 and 2 take where a file defines nothing else.
_DEFAULTS = {
    "substance": ("mole", 1),
    "volume": ("litre", 1),
    "area": ("metre", 2),
    "length": ("metre", 1),
    "time": ("second", 1),
}


class Unit(NamedTuple):
    """(`size` times the base unit `symbol`) to the `power`."""

    symbol: str
    size: float = 1.0
    power: float = 1.0
    fmol: float = 1.0  # in one of it; an amount with no unit is counted in fmol

    def __str__(self) -> str:
        decade = round(math.log10(self.size))
        is_round = decade in _PREFIXES and math.isclose(self.size, 10.0**decade)
        text = f"{_PREFIXES[decade]}{self.symbol}" if is_round else f"({self.size:g} {self.symbol})"
        return text if self.power == 1 else f"{text}^{self.power:g}"

    def per(self, other: "Unit") -> str:
        if (self.symbol, self.power, other.symbol, other.power) == ("mol", 1, "L", 1):
            return str(Unit("M", self.size / other.size))
        return f"{self}/{other}"


def unit_of(model: Any, quantity: str, identifier: str = "") -> Unit:
    """The unit that `identifier` names, or else the model's own unit of "substance", "time" and so on."""
    if not identifier:
        identifier = quantity if model.getLevel() < 3 else getattr(model, f"get{quantity.title()}Units")()
    definition = model.getUnitDefinition(identifier)
    if definition is None:
        name, power = _DEFAULTS.get(identifier, (identifier, 1))
        factors = [(libsbml.UnitKind_forName(name), 1.0, power)]
    else:
        factors = [(unit.getKind(), _size(unit), unit.getExponentAsDouble()) for unit in definition.getListOfUnits()]
    dimensioned = [factor for factor in factors if factor[0] != libsbml.UNIT_KIND_DIMENSIONLESS]
    if len(dimensioned) != 1 or dimensioned[0][0] not in _KINDS or not dimensioned[0][2]:
        return Unit(identifier or quantity)
    kind, _, power = dimensioned[0]
    size = math.prod(size ** (exponent / power) for _, size, exponent in factors)
    if not 0 < size < math.inf:
        return Unit(identifier)
    symbol, fmol = _KINDS[kind]
    return Unit(symbol, size, power, float(f"{fmol * size:.15g}") if fmol and power == 1 else 1.0)


def _size(unit: Any) -> float:
    return abs(unit.getMultiplier()) * 10.0 ** max(-100, min(unit.getScale(), 100))
