"""A model file's species, reactions and transporters."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxbg.errors import unknown_name
from jaxbg.io.model_file.entries import Entry
from jaxbg.network.assemble import LAWS
from jaxbg.network.notation import Side, checked_name, parse_equation
from jaxbg.network.parts import Equilibrium, Reaction, Species, Transporter

Fields = Mapping[str, Entry]


def numbers(fields: Fields, **wanted: tuple[str, str]) -> dict[str, Any]:
    """Those of the `wanted` fields that are given, each by its unit and domain."""
    return {key: fields[key].number(*wanted[key]) for key in wanted if key in fields}


def section(fields: Fields, key: str, kind: str) -> dict[str, Entry]:
    """The entries under an optional key, whose own keys name parts of one kind."""
    entries = fields[key].mapping() if key in fields else {}
    for name, entry in entries.items():
        with entry.blamed():
            checked_name(name, kind)
    return entries


class Chemistry:
    """What has been declared so far, against which names and units are read."""

    def __init__(self, compartments: dict[str, float], species: dict[str, Species]) -> None:
        self.compartments, self.species = compartments, species
        self.counted: set[str] = set()  # species that have an amount and no compartment

    def read_species(self, name: str, entry: Entry, chemostat: bool = False, is_state: bool = False) -> Species:
        if name in self.species:
            raise entry.problem(f"there is already a species {name!r}. Rename one of the two.")
        fields = _species_fields(entry)
        given = [fields[key] for key in ("concentration", "amount") if key in fields]
        if len(given) != 1 or ("in" in fields and "volume" in fields):
            raise entry.problem("give one of `concentration` and `amount`, and at most one of `in` and `volume`.")
        is_amount, unit = "amount" in fields, fields["unit"].text() if "unit" in fields else None
        if "in" in fields:
            volume = self.compartments[fields["in"].choice("compartment", self.compartments)]
        elif "volume" in fields:
            volume = fields["volume"].number("" if unit else "pL", "positive")
        elif is_amount or not self.compartments:
            volume = 1.0
            self.counted.update([name] * is_amount)
        elif len(self.compartments) == 1 and not is_state:
            (volume,) = self.compartments.values()
        else:
            first = next(iter(self.compartments))
            raise entry.problem(
                f"say which compartment it is in ({', '.join(self.compartments)}), as in `1 mM in {first}`, "
                "or give an amount, as in `1 fmol`."
            )
        value = given[0].number("fmol" if is_amount else "" if unit else "mM", "nonnegative")
        self.species[name] = Species(
            name,
            value / volume if is_amount else value,
            volume=volume,
            chemostat=fields["chemostat"].flag() if "chemostat" in fields else chemostat,
            unit=unit,
            **numbers(fields, K=("1/fmol", "positive")),
        )
        return self.species[name]

    def read_equation(self, entry: Entry, states: Collection[str] = ()) -> tuple[Side, Side]:
        with entry.blamed():
            forward, reverse = parse_equation(entry.text())
        for name, _ in forward + reverse:
            if name not in self.species and name not in states:
                raise unknown_name("species", name, [*states, *self.species], entry.place)
        return forward, reverse

    def read_reaction(self, name: str, entry: Entry, states: Collection[str] = ()) -> Reaction:
        """`states` are those of the gate or transporter that it belongs to."""
        if isinstance(entry.value, str):
            raise entry.problem("write a reaction as {equation: A <-> B, kf: 1 /s, kr: 2 /s}.")
        optional = ("kf", "kr", "kappa", "zf", "zr", "law", *(() if states else ("in", "component")))
        fields = entry.fields(["equation"], optional)
        sides = self.read_equation(fields["equation"], states)
        law = fields["law"].choice("rate law", LAWS) if "law" in fields else "mass_action"
        if {"kf", "kr", "kappa"} & set(fields) not in ({"kf", "kr"}, {"kappa"}):
            raise entry.problem("give both `kf` and `kr`, or `kappa`. Every reaction is reversible.")
        kappa = ("fmol/s", "real" if law == "source" else "nonnegative")
        values = numbers(fields, kappa=kappa, zf=("", "real"), zr=("", "real"))
        for key, side in zip(("kf", "kr"), sides, strict=True):
            if key in fields:
                order = _order(side)
                # A constant may give the flux itself, or the rate of change of a concentration.
                if fields[key].has_unit(flux := f"fmol/s{_powered('/mM', order)}"):
                    values[key] = fields[key].number(flux, "positive")
                else:
                    volume = self._volume(entry, fields, [s for s, _ in sides[0] + sides[1]], states)
                    values[key] = volume * fields[key].number(rate_unit(order), "positive")
        component = fields["component"].text() if "component" in fields else None
        return Reaction(name, fields["equation"].text(), law=law, component=component, **values)

    def _volume(self, entry: Entry, fields: Fields, names: list[str], states: Collection[str]) -> float:
        """That of the concentration whose rate of change the reaction's constants give."""
        if "in" in fields:
            return self.compartments[fields["in"].choice("compartment", self.compartments)]
        if own := [name for name in names if name in states or name in self.counted]:
            volumes = {self.species[name].volume if name in self.species else 1.0 for name in own}
        else:
            varying = [name for name in names if not self.species[name].chemostat]
            volumes = {self.species[name].volume for name in varying or names}
        if len(volumes) > 1 or any(self.species[name].unit for name in names if name in self.species):
            raise entry.problem(
                "its species differ in volume or unit, so kf and kr are ambiguous. With `in`, name the "
                "compartment whose concentrations they change, or give them as fluxes, as in `2 fmol/s/mM`."
            )
        return volumes.pop() if volumes else 1.0

    def read_equilibrium(self, entry: Entry) -> Equilibrium:
        fields = entry.fields(["equation", "constant"])
        forward, reverse = self.read_equation(fields["equation"])
        power = _order(reverse) - _order(forward)
        unit = _powered("mM" if power > 0 else "1/mM", abs(power))
        return Equilibrium(fields["equation"].text(), fields["constant"].number(unit, "positive"))

    def read_transporter(self, name: str, entry: Entry) -> Transporter:
        fields = entry.fields(["states", "reactions"], ["scale"])
        states = {
            key: self.read_species(key, state, is_state=True)
            for key, state in section(fields, "states", "state").items()
        }
        reactions = [
            self.read_reaction(key, reaction, states)
            for key, reaction in section(fields, "reactions", "reaction").items()
        ]
        return Transporter(name, list(states.values()), reactions, **numbers(fields, scale=("", "nonnegative")))


def rate_unit(order: float) -> str:
    return "mM/s" if order == 0 else f"1/s{_powered('/mM', order - 1)}"


def _powered(unit: str, power: float) -> str:
    return "" if power == 0 else unit if power == 1 else f"{unit}^{power:g}"


def _order(side: Side) -> float:
    return float(sum(count for _, count in side))


def _species_fields(entry: Entry) -> dict[str, Entry]:
    """`145 mM in cytosol` is short for {concentration: 145 mM, in: cytosol}."""
    if isinstance(entry.value, dict):
        return entry.fields((), ("concentration", "amount", "in", "volume", "K", "chemostat", "unit"))
    value, *compartment = (
        Entry(text, entry.file, entry.line, entry.key) for text in re.split(r"\sin\s", entry.text(), maxsplit=1)
    )
    is_amount = not value.text().endswith("mM") and value.has_unit("fmol")
    return {"amount" if is_amount else "concentration": value, **dict(zip(["in"], compartment, strict=False))}
