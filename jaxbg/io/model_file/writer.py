"""From a model to the text of a model file, in bond graph parameters and with every digit."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jaxbg.errors import InputError
from jaxbg.io.model_file.chemistry import rate_unit
from jaxbg.io.model_file.compartments import name_volumes
from jaxbg.io.model_file.reader import CONSTANT_UNITS, VERSION
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.network.model import Model
from jaxbg.network.parts import Channel, Gate, Membrane, Pore, Reaction, Species, Transporter

# What other readers of YAML would take for a truth value, or for nothing.
_RESERVED = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}


def model_text(model: BaseModel, stimulus: Stimulus | None) -> str:
    if not isinstance(model, Model):
        raise InputError(f"{model.name} is not a bond graph, and a model file holds one. Write it as SBML.")
    return "\n".join(_lines(_Writer(model).document(stimulus), 0)).lstrip() + "\n"


def _lines(block: Mapping[str, Any], depth: int) -> Iterator[str]:
    for key, value in block.items():
        if value is None or value == {}:
            continue
        if isinstance(value, Mapping):
            yield "\n" * (depth == 0) + f"{'  ' * depth}{_text(key)}:"
            yield from _lines(value, depth + 1)
        else:
            yield f"{'  ' * depth}{_text(key)}: {value}"


def _text(text: str) -> str:
    if re.fullmatch(r"[^\W\d]([\w./^ ]*\w)?", text) and text.lower() not in _RESERVED:
        return text
    escaped = (c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(text, ensure_ascii=False))
    return "".join(escaped)


def _number(value: Any, unit: str = "") -> str:
    return f"{repr(float(value)).removesuffix('.0')} {unit.removeprefix('1')}".rstrip()


def _inline(fields: Mapping[str, str | None]) -> str:
    return "{" + ", ".join(f"{_text(key)}: {value}" for key, value in fields.items() if value is not None) + "}"


def _listed(names: Iterable[str]) -> str:
    return f"[{', '.join(map(_text, names))}]"


def _unless(default: Any, value: Any) -> str | None:
    return None if value == default else _text(value) if isinstance(value, str) else _number(value)


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.parts = model, model.parts()
        self.compartments = name_volumes(self.parts)
        self.specs = {spec.name: spec for spec in model.structure.reactions}
        self.values = dict(zip(model.names, model.values.tolist(), strict=True))
        self.volumes = {spec.name: spec.volume for spec in model.structure.species}

    def of_kind(self, kind: type) -> list[Any]:
        return [part for part in self.parts if isinstance(part, kind)]

    def document(self, stimulus: Stimulus | None) -> dict[str, Any]:
        constants = self.model.constants._asdict()
        held = [species.name for species in self.of_kind(Species) if species.chemostat]
        return {
            "jaxbg": VERSION,
            "name": _text(self.model.name) if self.model.name.strip() else None,
            "constants": {key: _number(constants[key], unit) for key, unit in CONSTANT_UNITS.items()},
            "compartments": {name: _number(volume, "pL") for volume, name in self.compartments.items()},
            "species": {species.name: self.species(species, False) for species in self.of_kind(Species)},
            "chemostats": _listed(held) if held else None,
            "membrane": next((_membrane(part, stimulus) for part in self.of_kind(Membrane)), None),
            "channels": {channel.name: self.channel(channel) for channel in self.of_kind(Channel)},
            "transporters": {part.name: self.transporter(part) for part in self.of_kind(Transporter)},
            "reactions": {part.name: self.reaction(part, part.name) for part in self.of_kind(Reaction)},
        }

    def species(self, species: Species, is_state: bool) -> str:
        value = max(species.concentration, 0.0)  # the end of a run can lie below 0 by the solver's error
        fields: dict[str, str | None]
        if species.unit:
            fields = {
                "concentration": _number(value),
                "unit": _text(species.unit),
                "volume": _number(species.volume),
            }
        elif is_state and species.volume == 1:
            fields = {"amount": _number(value, "fmol")}
        else:
            fields = {"concentration": _number(value, "mM"), "in": self.compartments.get(species.volume)}
        chemostat = "true" if is_state and species.chemostat else None
        return _inline({**fields, "K": _number(species.K, "1/fmol"), "chemostat": chemostat})

    def reaction(self, reaction: Reaction, full_name: str) -> str:
        fields = {
            "equation": reaction.equation,
            "kappa": _number(reaction.kappa, "fmol/s"),
            "zf": _unless(0, reaction.zf),
            "zr": _unless(0, reaction.zr),
            "law": _unless("mass_action", reaction.law),
            "component": _unless(None, reaction.component),
        }
        return _inline(fields) + self.kinetics(full_name)

    def kinetics(self, name: str) -> str:
        """A comment with the kinetic constants, which say more to a reader than kappa does."""
        spec = self.specs[name]
        if spec.law != "mass_action":
            return ""
        volumes = {self.volumes[species] for species, _ in spec.forward + spec.reverse}
        is_amount = spec.owner is not None and 1.0 in volumes
        if not is_amount and (len(volumes) != 1 or any(self.unit(s) != "mM" for s, _ in spec.forward + spec.reverse)):
            return ""
        shown = []
        for label, side in (("kf", spec.forward), ("kr", spec.reverse)):
            constant = self.values[f"kappa:{name}"] / (1.0 if is_amount else min(volumes))
            for species, count in side:
                constant *= (self.values[f"K:{species}"] * self.volumes[species]) ** float(count)
            unit = rate_unit(float(sum(count for _, count in side)))
            shown.append(f"{label} {constant:.6g} {unit.removeprefix('1')}")
        return f"  # {', '.join(shown)}"

    def unit(self, species: str) -> str:
        return self.model.quantities[self.model.position(species)].unit

    def transporter(self, transporter: Transporter) -> dict[str, Any]:
        return {
            "scale": _unless(1, transporter.scale),
            "states": {state.name: self.species(state, True) for state in transporter.states} or "{}",
            "reactions": {r.name: self.reaction(r, r.name) for r in transporter.reactions} or "{}",
        }

    def channel(self, channel: Channel) -> dict[str, Any]:
        return {
            "count": _number(channel.count),
            "scale": _unless(1, channel.scale),
            "gates": {gate.name: self.gate(gate, channel.name) for gate in channel.gates},
            "pores": {pore.ion: _pore(pore) for pore in channel.pores} or "{}",
            "start": {state: _number(share) for state, share in (channel.start or {}).items() if share},
        }

    def gate(self, gate: Gate, channel: str) -> dict[str, Any]:
        return {
            "copies": _unless(1, gate.copies),
            "states": _inline({state: _number(gate.states[state]) for state in gate.order}),
            "open": _listed(gate.open),
            "K": _inline({state: _number((gate.K or {})[state], "1/fmol") for state in gate.order}),
            "reactions": {r.name: self.reaction(r, f"{channel}.{r.name}") for r in gate.reactions} or "{}",
        }


def _pore(pore: Pore) -> str:
    modifiers = {name: _number(power) for name, power in pore.modifiers}
    return _inline(
        {
            "kappa": _number(pore.kappa, "1/s"),
            "law": pore.law,
            "inside": _text(pore.inside),
            "outside": _text(pore.outside),
            "valence": _number(pore.valence),
            "modifiers": _inline(modifiers) if modifiers else None,
        }
    )


def _membrane(membrane: Membrane, stimulus: Stimulus | None) -> dict[str, Any]:
    return {
        "capacitance": _number(membrane.capacitance, "fF"),
        "voltage": _number(membrane.voltage, "mV"),
        "calcium": _unless(None, membrane.calcium),
        "stimulus": stimulus
        and {
            "amplitude": _number(stimulus.amplitude, "A/F"),
            **{key: _number(getattr(stimulus, key), "s") for key in ("duration", "start", "period")},
            "baseline": stimulus.baseline,
            "carrier": _listed(stimulus.carrier) if stimulus.carrier else None,
            "valence": _unless(1, stimulus.valence),
        },
    }
