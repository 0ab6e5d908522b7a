"""From a modeller's parts to a structure and its numbers, checking everything on the way."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import Quantity, checked
from jaxbg.network.charges import constrain_charges
from jaxbg.network.kinetics import Kinetic, bond_graph_parameters
from jaxbg.network.notation import Side, as_side, checked_name, join_sides, parse_equation
from jaxbg.network.parts import (
    Channel,
    Constants,
    Equilibrium,
    Gate,
    Membrane,
    Part,
    Pore,
    Reaction,
    Species,
    Transporter,
)
from jaxbg.network.structure import (
    Affine,
    ChannelSpec,
    GateSpec,
    ReactionSpec,
    SpeciesSpec,
    Structure,
    default_unit,
)

MAX_SPECIES = 20_000
MAX_REACTIONS = 50_000
MAX_CHANNEL_STATES = 4096
LAWS = ("mass_action", "ghk", "linear", "source")


def assemble(parts: Iterable[Part], name: str, constants: Constants, rebalance: bool) -> tuple[Structure, np.ndarray]:
    draft = _Draft(Constants(*(_positive(field, value) for field, value in constants._asdict().items())))
    for part in parts:
        draft.add(part)
    return draft.finish(name, rebalance)


def _positive(name: str, value: Any) -> float:
    return checked(Quantity(name, "", "parameter", "positive"), value)


def _fractions(owner: str, fractions: Mapping[str, Any]) -> dict[str, float]:
    numbers = {s: checked(Quantity(f"{owner}: {s}", "", "initial", "fraction"), v) for s, v in fractions.items()}
    if abs(sum(numbers.values()) - 1) > 1e-6:
        raise InputError(f"The fractions of {owner} sum to {sum(numbers.values()):.7g}, but must sum to 1.")
    return numbers


class _Draft:
    """A model while its parts come in."""

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.species: dict[str, SpeciesSpec] = {}
        self.reactions: dict[str, ReactionSpec] = {}
        self.channels: list[ChannelSpec] = []
        self.transporters: list[str] = []
        self.membrane: Membrane | None = None
        self.numbers: dict[str, tuple[Quantity, float]] = {}
        self.kinetics: list[Kinetic] = []
        self.known_k: dict[str, float] = {}
        self.known_kappa: dict[str, Any] = {}
        self.need_k: list[ReactionSpec] = []
        self.charges: dict[str, float] = {}
        self.amounts: dict[str, float] = {}

    def add(self, part: Part) -> None:
        match part:
            case Species():
                self.add_species(part, None)
            case Reaction():
                self.add_reaction(part, part.component or part.name)
            case Equilibrium():
                constant = _positive(f"The equilibrium constant of {part.equation!r}", part.constant)
                self.kinetics.append(Kinetic(part.equation, *parse_equation(part.equation), constant, 1.0, False))
            case Transporter():
                self.add_transporter(part)
            case Channel():
                self.add_channel(part)
            case Membrane():
                self.add_membrane(part)
            case _:
                raise InputError(
                    f"A {type(part).__name__} is not a part of a model. The parts are Species, Reaction, "
                    "Equilibrium, Transporter, Channel and Membrane; gates and pores go inside a Channel."
                )

    def add_number(self, name: str, value: Any, unit: str, kind: str, domain: str) -> float:
        if name in self.numbers:
            raise InputError(f"The name {name.split(':')[-1]!r} is used twice. Rename one of the two.")
        quantity = Quantity(name, unit, kind, domain)
        self.numbers[name] = (quantity, checked(quantity, value))
        return self.numbers[name][1]

    def declare(self, spec: SpeciesSpec, thermodynamic_constant: Any) -> None:
        if spec.name in self.species:
            raise InputError(f"The name {spec.name!r} is used twice. Rename one of the two.")
        if len(self.species) >= MAX_SPECIES:
            raise InputError(f"A model can have at most {MAX_SPECIES} species. Split or reduce this one.")
        self.species[spec.name] = spec
        if thermodynamic_constant is not None:
            self.known_k[spec.name] = _positive(f"K:{spec.name}", thermodynamic_constant)

    def add_species(self, species: Species, owner: str | None) -> None:
        name = checked_name(species.name, "species")
        volume = _positive(f"The volume of {name}", species.volume)
        unit = default_unit(owner, volume) if species.unit is None else species.unit
        self.declare(SpeciesSpec(name, volume, bool(species.chemostat), owner, unit), species.K)
        kind = "chemostat" if species.chemostat else "initial"
        self.amounts[name] = volume * self.add_number(name, species.concentration, unit, kind, "nonnegative")

    def add_membrane(self, membrane: Membrane) -> None:
        if self.membrane is not None:
            raise InputError("A model can have one membrane. Remove the second.")
        self.membrane = membrane
        self.add_number("V", membrane.voltage, "mV", "initial", "real")
        self.add_number("Cm", membrane.capacitance, "fF", "parameter", "positive")

    def add_reaction(
        self,
        reaction: Reaction,
        component: str,
        owner: str | None = None,
        rename: Mapping[str, str] | None = None,
    ) -> None:
        name = checked_name(reaction.name, "reaction")
        forward, reverse = parse_equation(reaction.equation)
        if rename is not None:
            name = f"{component}.{name}"
            forward, reverse = (tuple((rename.get(s, s), n) for s, n in side) for side in (forward, reverse))
        if reaction.law not in LAWS:
            raise unknown_name("rate law", reaction.law, LAWS, f"Reaction {name}")
        zf, zr = self.add_charge(f"zf:{name}", reaction.zf), self.add_charge(f"zr:{name}", reaction.zr)
        spec = self.register(ReactionSpec(name, forward, reverse, reaction.law, component, owner, False, zf, zr))
        kinetic = (reaction.kf, reaction.kr)
        if reaction.kappa is not None and kinetic == (None, None):
            self.known_kappa[name] = reaction.kappa
            self.need_k += [] if reaction.law == "source" else [spec]
        elif reaction.kappa is None and None not in kinetic and reaction.law in ("mass_action", "ghk"):
            kf, kr = _positive(f"kf of {name}", reaction.kf), _positive(f"kr of {name}", reaction.kr)
            self.kinetics.append(Kinetic(name, forward, reverse, kf, kr))
        else:
            raise InputError(
                f"The reaction {name} needs either both kf and kr, or kappa. Linear laws and sources take kappa."
            )

    def add_charge(self, name: str, value: Any) -> Affine:
        if number := checked(Quantity(name, "", "parameter"), value):
            self.charges[name] = number
        return ((name, 1.0),) if number else ()

    def register(self, spec: ReactionSpec) -> ReactionSpec:
        if spec.name in self.reactions:
            raise InputError(f"Two reactions are named {spec.name!r}. Rename one.")
        if len(self.reactions) >= MAX_REACTIONS:
            raise InputError(f"A model can have at most {MAX_REACTIONS} reactions. Split or reduce this one.")
        self.reactions[spec.name] = spec
        return spec

    def add_transporter(self, transporter: Transporter) -> None:
        name = checked_name(transporter.name, "transporter")
        self.add_number(f"scale:{name}", transporter.scale, "", "scale", "nonnegative")
        self.transporters.append(name)
        for state in transporter.states:
            self.add_species(state, name)
        for reaction in transporter.reactions:
            self.add_reaction(reaction, name, name)

    def add_channel(self, channel: Channel) -> None:
        name = checked_name(channel.name, "channel")
        self.add_number(f"scale:{name}", channel.scale, "", "scale", "nonnegative")
        count = self.add_number(f"count:{name}", channel.count, "", "parameter", "positive")
        gates = tuple(self.add_gate(gate, name, channel.start is None) for gate in channel.gates)
        if math.prod(gate.level_count for gate in gates) > MAX_CHANNEL_STATES:
            raise InputError(
                f"The gates of {name} multiply to more than {MAX_CHANNEL_STATES} states, which is the limit for "
                "one channel. Use fewer gates or copies."
            )
        self.channels.append(ChannelSpec(name, gates, channel.start is None))
        if channel.start is not None:
            states = list(self.channels[-1].states.values())
            for state in set(channel.start) - set(states):
                raise unknown_name("state", state, states, f"Channel {name}")
            start = _fractions(name, channel.start)
            for state in states:
                self.add_number(state, start.get(state, 0.0), "", "initial", "fraction")
        for pore in channel.pores:
            self.add_pore(pore, name, count / self.constants.avogadro * 1e15)

    def add_gate(self, gate: Gate, channel: str, has_start: bool) -> GateSpec:
        name = f"{channel}.{checked_name(gate.name, 'gate')}"
        rename = {checked_name(state, "state"): f"{name}.{state}" for state in gate.order}
        for state in {*gate.open, *(gate.K or ())} - set(rename):
            raise unknown_name("state", state, rename, f"Gate {name}")
        if not isinstance(gate.copies, int | np.integer) or not 1 <= gate.copies <= 100 or not gate.open:
            raise InputError(f"The gate {name} needs an open state, and from 1 to 100 copies.")
        spec = GateSpec(name, tuple(rename.values()), tuple(rename[state] for state in gate.open), int(gate.copies))
        start = _fractions(name, gate.states)
        for state, full_name in rename.items():
            self.declare(SpeciesSpec(full_name, 1.0, False, name), (gate.K or {}).get(state))
            if has_start and full_name in spec.fractions:
                self.add_number(spec.fractions[full_name], start[state], "", "initial", "fraction")
        for reaction in gate.reactions:
            self.add_reaction(reaction, channel, name, rename)
        return spec

    def add_pore(self, pore: Pore, channel: str, amount: float) -> None:
        name = f"{channel}.{checked_name(pore.ion, 'pore')}"
        if pore.law not in ("ghk", "linear"):
            raise unknown_name("rate law", pore.law, ("ghk", "linear"), f"Pore {name}")
        if pore.modifiers and pore.conductance is not None:
            raise InputError(f"The ohmic pore {name} cannot have modifiers. Give it a permeability.")
        shared = as_side({s: _positive(f"The power of {s} in {name}", power) for s, power in pore.modifiers})
        forward, reverse = (join_sides(((ion, Fraction(1)),), shared) for ion in (pore.inside, pore.outside))
        zf = (("", checked(Quantity(f"The valence of {name}", "", "parameter"), pore.valence)),)
        spec = self.register(ReactionSpec(name, forward, reverse, pore.law, channel, None, True, zf))
        if pore.permeability is not None:
            rate = _positive(f"The permeability of {name}", pore.permeability) / amount
            self.kinetics.append(Kinetic(name, forward, reverse, rate, rate))
        elif pore.conductance is not None:
            # 1 nS carries 1e3 fC/s for each mV.
            current = 1e3 * _positive(f"The conductance of {name}", pore.conductance) * self.constants.thermal_voltage
            self.known_kappa[name] = current / (pore.valence**2 * self.constants.faraday * amount)
            self.kinetics.append(Kinetic(name, forward, reverse, 1.0, 1.0, False))
        else:
            self.known_kappa[name] = pore.kappa
            self.need_k.append(spec)

    def check_species(self, user: str, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.species:
                raise unknown_name("species", name, self.species, user)

    def check_owner(self, reaction: ReactionSpec, side: Side) -> None:
        owned = [(self.species[name].owner, count) for name, count in side if self.species[name].owner]
        if owned != ([(reaction.owner, 1)] if reaction.owner else []):
            raise InputError(
                f"Each side of {reaction.name} must hold exactly one state of {reaction.owner}, and none of "
                "another transporter or gate. Otherwise list its species and reactions by themselves."
                if reaction.owner
                else f"{reaction.name} uses a state of {owned[0][0]}, so it must be one of that part's reactions."
            )

    def check(self) -> None:
        if not self.species and self.membrane is None:
            raise InputError("The model is empty. Give it at least one species, or a membrane.")
        for kinetic in self.kinetics:
            self.check_species(f"Reaction {kinetic.name}", dict(kinetic.forward + kinetic.reverse))
        for reaction in self.reactions.values():
            self.check_species(f"Reaction {reaction.name}", dict(reaction.forward + reaction.reverse))
            self.check_owner(reaction, reaction.forward)
            self.check_owner(reaction, reaction.reverse)
            if self.membrane is None and (reaction.zf or reaction.zr):
                raise InputError(f"{reaction.name} depends on the voltage, so the model needs a Membrane.")
        for reaction in self.need_k:
            for name in set(dict(reaction.forward + reaction.reverse)) - set(self.known_k):
                raise InputError(f"{reaction.name} is given by kappa, so the species {name} needs its K.")
        if self.membrane is not None:
            carrier = self.membrane.stimulus.carrier if self.membrane.stimulus else None
            self.check_species("Membrane", filter(None, [self.membrane.calcium, *(carrier or ())]))
        for name in {state for channel in self.channels for state in channel.states.values()} & set(self.species):
            raise InputError(f"The species {name!r} has the name of a channel's state. Rename it.")

    def finish(self, name: str, rebalance: bool) -> tuple[Structure, np.ndarray]:
        self.check()
        volumes = {spec.name: spec.volume for spec in self.species.values()}
        kappas, constants = bond_graph_parameters(self.kinetics, volumes, self.known_k, rebalance)
        species, reactions = tuple(self.species.values()), list(self.reactions.values())
        dependent, conserves_charge = constrain_charges(species, reactions, self.charges, rebalance)
        for reaction in reactions:
            kappa = self.known_kappa.get(reaction.name, kappas.get(reaction.name))
            unit = "1/s" if reaction.pore else "fmol/s"
            domain = "real" if reaction.law == "source" else "nonnegative"
            self.add_number(f"kappa:{reaction.name}", kappa, unit, "parameter", domain)
        for spec in species:
            self.add_number(f"K:{spec.name}", constants[spec.name], "1/fmol", "parameter", "positive")
        for charge, value in self.charges.items():
            if charge not in dependent:
                self.add_number(charge, value, "", "parameter", "real")
        kinds: Sequence[str] = ("initial", "chemostat", "scale", "parameter")
        numbers = sorted(self.numbers.values(), key=lambda entry: kinds.index(entry[0].kind))
        structure = Structure(
            name=name,
            constants=self.constants,
            species=species,
            reactions=tuple(
                r._replace(zf=dependent.get(f"zf:{r.name}", r.zf), zr=dependent.get(f"zr:{r.name}", r.zr))
                for r in reactions
            ),
            channels=tuple(self.channels),
            transporters=tuple(self.transporters),
            has_membrane=self.membrane is not None,
            stimulus=self.membrane.stimulus if self.membrane else None,
            calcium=self.membrane.calcium if self.membrane else None,
            quantities=tuple(quantity for quantity, _ in numbers),
            conserves_charge=conserves_charge,
            by_abundance=tuple(sorted(self.amounts, key=lambda name: -self.amounts[name])),
        )
        values = np.array([value for _, value in numbers])
        values.flags.writeable = False
        return structure, values
