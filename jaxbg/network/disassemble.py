"""From a structure and its numbers back to parts, in bond graph parameters. Assembling them changes nothing."""

from collections.abc import Mapping

from jaxbg.network.charges import evaluate_affine
from jaxbg.network.notation import format_equation
from jaxbg.network.parts import Channel, Gate, Membrane, Part, Pore, Reaction, Species, Transporter
from jaxbg.network.structure import ChannelSpec, GateSpec, ReactionSpec, SpeciesSpec, Structure, default_unit


def disassemble(structure: Structure, values: Mapping[str, float]) -> list[Part]:
    parts: list[Part] = []
    if structure.has_membrane:
        parts.append(Membrane(values["Cm"], values["V"], stimulus=structure.stimulus, calcium=structure.calcium))
    parts += [_species(spec, values) for spec in structure.species if spec.owner is None]
    parts += [_channel(structure, channel, values) for channel in structure.channels]
    for name in structure.transporters:
        states = [_species(spec, values) for spec in structure.species if spec.owner == name]
        reactions = [_reaction(spec, values) for spec in structure.reactions if spec.owner == name]
        parts.append(Transporter(name, states, reactions, scale=values[f"scale:{name}"]))
    return parts + [_reaction(spec, values) for spec in structure.reactions if spec.owner is None and not spec.pore]


def _species(spec: SpeciesSpec, values: Mapping[str, float]) -> Species:
    constant = values[f"K:{spec.name}"]
    unit = None if spec.unit == default_unit(spec.owner, spec.volume) else spec.unit
    # The end of a run can lie below 0 by the solver's error.
    concentration = max(values[spec.name], 0.0)
    return Species(spec.name, concentration, volume=spec.volume, K=constant, chemostat=spec.chemostat, unit=unit)


def _reaction(spec: ReactionSpec, values: Mapping[str, float], local: Mapping[str, str] | None = None) -> Reaction:
    """`local` gives the short names of a gate's states."""
    forward, reverse = (tuple(((local or {}).get(s, s), n) for s, n in side) for side in (spec.forward, spec.reverse))
    return Reaction(
        spec.name.removeprefix(f"{spec.component}.") if local else spec.name,
        format_equation(forward, reverse),
        zf=evaluate_affine(spec.zf, values),
        zr=evaluate_affine(spec.zr, values),
        kappa=values[f"kappa:{spec.name}"],
        law=spec.law,
        component=None if spec.owner or spec.component == spec.name else spec.component,
    )


def _channel(structure: Structure, channel: ChannelSpec, values: Mapping[str, float]) -> Channel:
    return Channel(
        channel.name,
        [_gate(structure, channel, gate, values) for gate in channel.gates],
        [_pore(spec, values) for spec in structure.reactions if spec.pore and spec.component == channel.name],
        values[f"count:{channel.name}"],
        scale=values[f"scale:{channel.name}"],
        start=None if channel.lumpable else {name: _fraction(values[name]) for name in channel.states.values()},
    )


def _fraction(value: float) -> float:
    """The end of a run can lie outside 0 to 1 by the solver's error."""
    return min(max(value, 0.0), 1.0)


def _gate(structure: Structure, channel: ChannelSpec, gate: GateSpec, values: Mapping[str, float]) -> Gate:
    local = {state: state.removeprefix(f"{gate.name}.") for state in gate.states}
    start = {local[state]: _fraction(values.get(name, 0.0)) for state, name in gate.fractions.items()}
    return Gate(
        gate.name.removeprefix(f"{channel.name}."),
        {local[gate.states[0]]: _fraction(1 - sum(start.values())), **start},
        [_reaction(spec, values, local) for spec in structure.reactions if spec.owner == gate.name],
        [local[state] for state in gate.open],
        copies=gate.copies,
        K={local[state]: values[f"K:{state}"] for state in gate.states},
    )


def _pore(spec: ReactionSpec, values: Mapping[str, float]) -> Pore:
    (inside, _), (outside, _) = sorted(spec.change, key=lambda term: term[1])
    modifiers = {name: float(count - (name == inside)) for name, count in spec.forward if count != (name == inside)}
    return Pore(
        spec.name.removeprefix(f"{spec.component}."),
        kappa=values[f"kappa:{spec.name}"],
        law=spec.law,
        inside=inside,
        outside=outside,
        valence=evaluate_affine(spec.zf, values),
        modifiers=modifiers,
    )
