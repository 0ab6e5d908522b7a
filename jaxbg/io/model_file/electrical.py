"""A model file's membrane and channels."""

import dataclasses
import math

from jaxbg.errors import unknown_name
from jaxbg.io.model_file.chemistry import Chemistry, numbers, section
from jaxbg.io.model_file.entries import Entry
from jaxbg.network.base import Stimulus
from jaxbg.network.parts import Channel, Gate, Membrane, Pore
from jaxbg.simulate.pacing import BASELINES


def read_membrane(entry: Entry, chemistry: Chemistry, base: Membrane | None) -> Membrane:
    """What is left out stays as in `base`."""
    fields = entry.fields([] if base else ["capacitance"], ["capacitance", "voltage", "calcium", "stimulus"])
    values = numbers(fields, capacitance=("fF", "positive"), voltage=("mV", "real"))
    if "calcium" in fields:
        values["calcium"] = fields["calcium"].choice("species", chemistry.species)
    if "stimulus" in fields:
        capacitance = values.get("capacitance", base.capacitance if base else 0.0)
        values["stimulus"] = _stimulus(fields["stimulus"], chemistry, capacitance, base.stimulus if base else None)
    return dataclasses.replace(base, **values) if base else Membrane(**values)


def _stimulus(entry: Entry, chemistry: Chemistry, capacitance: float, base: Stimulus | None) -> Stimulus:
    fields = entry.fields([] if base else ["amplitude", "duration"], Stimulus._fields)
    time = ("s", "positive")
    values = numbers(fields, duration=time, period=time, start=("s", "nonnegative"), valence=("", "real"))
    if amplitude := fields.get("amplitude"):
        is_current = not amplitude.text().endswith("A/F") and amplitude.has_unit("fA")
        values["amplitude"] = amplitude.number("fA") / capacitance if is_current else amplitude.number("A/F")
    if "baseline" in fields:
        values["baseline"] = fields["baseline"].choice("baseline", BASELINES)
    if "carrier" in fields:
        names = tuple(item.choice("species", chemistry.species) for item in fields["carrier"].items())
        if len(names) not in (0, 2) or len(set(names)) < len(names):
            raise fields["carrier"].problem("name the ion inside and then outside, as in [Ki, Ke], or none: [].")
        values["carrier"] = names or None
    stimulus = base._replace(**values) if base else Stimulus(**values)
    if stimulus.duration > stimulus.period or not stimulus.valence:
        raise entry.problem("the duration must fit in the period, and the valence cannot be 0. Check the units.")
    return stimulus


def read_channel(name: str, entry: Entry, chemistry: Chemistry, u: float) -> Channel:
    """`u` is FV/RT at the start."""
    fields = entry.fields(["pores"], ["gates", "count", "scale", "start"])
    return Channel(
        name,
        [_gate(key, gate, chemistry, u) for key, gate in section(fields, "gates", "gate").items()],
        [_pore(key, pore, chemistry) for key, pore in section(fields, "pores", "pore").items()],
        start=_fractions(fields["start"]) if "start" in fields else None,
        **numbers(fields, count=("", "positive"), scale=("", "nonnegative")),
    )


def _fractions(entry: Entry) -> dict[str, float]:
    fractions = {name: value.number("", "fraction") for name, value in entry.mapping().items()}
    if abs(sum(fractions.values()) - 1) > 1e-6:
        raise entry.problem(f"the fractions sum to {sum(fractions.values()):.7g}, but must sum to 1.")
    return fractions


def _gate(name: str, entry: Entry, chemistry: Chemistry, u: float) -> Gate:
    if {"states", "reactions", "open"}.isdisjoint(entry.mapping()):
        return _two_state_gate(name, entry, u)
    fields = entry.fields(["states", "open", "reactions"], ["copies", "K"])
    states = section(fields, "states", "state")
    constants = section(fields, "K", "state")
    for state in set(constants) - set(states):
        raise unknown_name("state", state, states, constants[state].place)
    # A gate's state hides a species of the same name.
    visible = {key: species for key, species in chemistry.species.items() if key not in states}
    own = Chemistry(chemistry.compartments, visible)
    return Gate(
        name,
        _fractions(fields["states"]),
        [own.read_reaction(key, value, states) for key, value in section(fields, "reactions", "reaction").items()],
        [item.choice("state", states) for item in fields["open"].items()],
        copies=fields["copies"].whole_number() if "copies" in fields else 1,
        K={state: value.number("1/fmol", "positive") for state, value in constants.items()} or None,
    )


def _two_state_gate(name: str, entry: Entry, u: float) -> Gate:
    fields = entry.fields(["alpha", "beta"], ["zf", "zr", "start", "copies"])
    rate, charge = ("1/s", "positive"), ("", "real")
    given = {"zf": 0.0, "zr": 0.0} | numbers(
        fields, alpha=rate, beta=rate, zf=charge, zr=charge, start=("", "fraction")
    )
    log_odds = math.log(given["alpha"]) - math.log(given["beta"]) + (given["zf"] - given["zr"]) * u
    given.setdefault("start", 1 / (1 + math.exp(min(-log_odds, 700))))
    return Gate.two_state(name, copies=fields["copies"].whole_number() if "copies" in fields else 1, **given)


def _pore(ion: str, entry: Entry, chemistry: Chemistry) -> Pore:
    keys = ("permeability", "conductance", "kappa", "law", "inside", "outside", "valence", "modifiers")
    fields = entry.fields((), keys)
    values = numbers(
        fields,
        permeability=("pL/s", "positive"),
        conductance=("nS", "positive"),
        kappa=("1/s", "nonnegative"),
        valence=("", "real"),
    )
    for side, ending in (("inside", "i"), ("outside", "e")):
        if side not in fields and ion + ending not in chemistry.species:
            error = unknown_name("species", ion + ending, chemistry.species, entry.place)
            raise type(error)(f"{error} Declare it, or name the pore's species with `{side}`.")
        values[side] = fields[side].choice("species", chemistry.species) if side in fields else ion + ending
    if "law" in fields:
        if "kappa" not in fields:
            raise fields["law"].problem("`law` goes with `kappa`. A permeability is GHK, and a conductance ohmic.")
        values["law"] = fields["law"].choice("rate law", ("ghk", "linear"))
    modifiers = section(fields, "modifiers", "species")
    for name in set(modifiers) - set(chemistry.species):
        raise unknown_name("species", name, chemistry.species, modifiers[name].place)
    with entry.blamed():
        return Pore(ion, modifiers={name: p.number("", "positive") for name, p in modifiers.items()}, **values)
