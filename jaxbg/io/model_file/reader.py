"""From the text of a model file to a model."""

import dataclasses
import re
from pathlib import Path

from jaxbg.errors import InputError, unknown_name
from jaxbg.io.built_in import BUILT_IN, built_in_model
from jaxbg.io.model_file.chemistry import Chemistry, Fields, numbers, section
from jaxbg.io.model_file.compartments import name_volumes, species_of
from jaxbg.io.model_file.electrical import read_channel, read_membrane
from jaxbg.io.model_file.entries import Entry, parse
from jaxbg.network.assemble import MAX_REACTIONS, MAX_SPECIES
from jaxbg.network.model import Model
from jaxbg.network.parts import Channel, Constants, Membrane, Part, Reaction, Species, Transporter

VERSION = 1
CONSTANT_UNITS = {"temperature": "K", "gas": "J/mol/K", "faraday": "C/mol", "avogadro": "1/mol"}
_KINDS = {"species": Species, "channels": Channel, "transporters": Transporter, "reactions": Reaction}
_KEYS = (
    *("name", "description", "base", "remove", "replace", "constants", "compartments", "chemostats"),
    *(*_KINDS, "membrane", "equilibria", "rebalance", "set", "scale"),
)


def parse_model(text: str, file: str, rebalance: bool = False) -> Model:
    """`file` is what errors call the text."""
    fields = _top_level(parse(text, file))
    base = _base(fields)
    constants = base.constants if base else Constants()
    if "constants" in fields:
        units = {key: (unit, "positive") for key, unit in CONSTANT_UNITS.items()}
        constants = constants._replace(**numbers(fields["constants"].fields((), units), **units))
    parts = _parts(fields, base.parts() if base else [], constants)
    name = fields["name"].text() if "name" in fields else Path(file).stem
    rebalance = rebalance or ("rebalance" in fields and fields["rebalance"].flag())
    try:
        model = Model(parts, name=name, constants=constants, rebalance=rebalance)
    except InputError as error:
        message = str(error).replace("pass rebalance=True", "add `rebalance: true` to the file")
        raise InputError(f"{_place_of(message, fields, file)}: {message}") from None
    return _adjusted(model, fields)


def _top_level(root: Entry) -> Fields:
    if not isinstance(root.value, dict) or "jaxbg" not in root.value:
        raise InputError(f"{root.file} does not give its format's version. Start it with `jaxbg: {VERSION}`.")
    if (version := root.value["jaxbg"].whole_number()) != VERSION:
        raise root.value["jaxbg"].problem(
            f"this release reads version {VERSION} of the model file, not {version}. "
            + ("Update jaxbg." if version > VERSION else f"Write `jaxbg: {VERSION}`.")
        )
    fields = root.fields(["jaxbg"], _KEYS)
    for key, limit in (("species", MAX_SPECIES), ("reactions", MAX_REACTIONS)):
        if key in fields and len(fields[key].mapping()) > limit:
            raise fields[key].problem(f"a model can have at most {limit} {key}. Split or reduce this one.")
    return fields


def _base(fields: Fields) -> Model | None:
    if "base" not in fields:
        for key in {"remove", "replace"} & set(fields):
            raise fields[key].problem("there is no model to change. Add one, as in `base: cardiac`.")
        return None
    entry = fields["base"]
    given = entry.fields(["model"], entry.mapping()) if isinstance(entry.value, dict) else {"model": entry}
    name = given["model"].choice("built-in model", BUILT_IN)
    readers = BUILT_IN[name].options
    if isinstance(entry.value, dict):
        entry.fields(["model"], readers)
    with entry.blamed():
        return built_in_model(name, **{key: read(given[key].text()) for key, read in readers.items() if key in given})


def _parts(fields: Fields, inherited: list[Part], constants: Constants) -> list[Part]:
    compartments = {name: volume for volume, name in name_volumes(inherited).items()}
    for name, entry in section(fields, "compartments", "compartment").items():
        if name in compartments:
            raise entry.problem(f"the base already has the compartment {name!r}. Use it, or choose another name.")
        compartments[name] = entry.number("pL", "positive")
    declares_chemostats = "chemostats" in fields and isinstance(fields["chemostats"].value, dict)
    own = {key: section(fields, key, kind.__name__.lower()) for key, kind in _KINDS.items()}
    held = section(fields, "chemostats", "species") if declares_chemostats else {}
    kept = _kept(fields, inherited, {**own, "species": own["species"] | held})

    chemistry = Chemistry(compartments, species_of(kept))
    new: list[Part] = [chemistry.read_species(name, entry) for name, entry in own["species"].items()]
    new += [chemistry.read_species(name, entry, chemostat=True) for name, entry in held.items()]
    if "chemostats" in fields and not declares_chemostats:
        for name in (item.choice("species", chemistry.species) for item in fields["chemostats"].items()):
            chemistry.species[name] = dataclasses.replace(chemistry.species[name], chemostat=True)
    membrane = next((part for part in kept if isinstance(part, Membrane)), None)
    if "membrane" in fields:
        membrane = read_membrane(fields["membrane"], chemistry, membrane)
    u = membrane.voltage / constants.thermal_voltage if membrane else 0.0
    new += [read_channel(name, entry, chemistry, u) for name, entry in own["channels"].items()]
    new += [chemistry.read_transporter(name, entry) for name, entry in own["transporters"].items()]
    new += [chemistry.read_reaction(name, entry) for name, entry in own["reactions"].items()]
    equilibria = map(chemistry.read_equilibrium, fields["equilibria"].items() if "equilibria" in fields else ())

    # A part that replaces another takes its place in the order.
    ordered = {_identity(part): None for part in inherited} | {_identity(part): part for part in (*kept, *new)}
    parts = [
        chemistry.species[part.name] if isinstance(part, Species) else part
        for part in ordered.values()
        if part is not None and not isinstance(part, Membrane)
    ]
    return [*([membrane] if membrane else []), *parts, *equilibria]


def _identity(part: Part) -> tuple[type, str | None]:
    return type(part), getattr(part, "name", None)


def _kept(fields: Fields, inherited: list[Part], own: dict[str, dict[str, Entry]]) -> list[Part]:
    """The base's parts that stay. A replacement must be announced, so that a misspelt one is no addition."""
    names = [part.name for part in inherited if hasattr(part, "name")]
    removed, replaced = (
        {item.choice("part of the base", names): item for item in (fields[key].items() if key in fields else ())}
        for key in ("remove", "replace")
    )
    written = {(_KINDS[key], name): entry for key, entries in own.items() for name, entry in entries.items()}
    overlap = [identity for identity in map(_identity, inherited) if identity in written]
    for identity in overlap:
        if identity[1] not in replaced | removed:
            raise written[identity].problem(
                f"the base already has {identity[1]!r}. Add `replace: [{identity[1]}]` to replace it, change "
                "its values under `set`, or choose another name."
            )
    for name in set(replaced) - {name for _, name in overlap}:
        raise replaced[name].problem(f"the file has nothing named {name!r} to replace the base's with.")
    return [part for part in inherited if _identity(part) not in written and _identity(part)[1] not in removed]


def _place_of(message: str, fields: Fields, file: str) -> str:
    """The entry of the first part that an error in the whole model names."""
    entries: dict[str, Entry] = {}
    for key in _KINDS:
        entries |= fields[key].mapping() if key in fields else {}
    for entry in fields["transporters"].mapping().values() if "transporters" in fields else ():
        entries |= entry.mapping()["reactions"].mapping()
    words = re.findall(r"[^\W\d][\w.]*\w|[^\W\d]", message.removeprefix("A "))
    found = (entries.get(word) or entries.get(word.split(".")[0]) for word in words)
    return next((entry.place for entry in found if entry), file)


def _adjusted(model: Model, fields: Fields) -> Model:
    if "set" in fields:
        values = {}
        for name, entry in fields["set"].mapping().items():
            if name not in model.structure.index:
                raise unknown_name("species or parameter", name, model.names, entry.place)
            quantity = model.quantities[model.position(name)]
            values[name] = entry.number(quantity.unit, quantity.domain)
        with fields["set"].blamed():
            model = model.set(values)
    for name, entry in fields["scale"].mapping().items() if "scale" in fields else ():
        with entry.blamed():
            model = model.scale({name: entry.number("", "nonnegative")})
    return model
