"""From a graph's elements and efforts to the parts of a model. Every step is exact."""

import math
from fractions import Fraction

from jaxbg.bondgraph.elements import C, Ce, Load, R, Re, Re_GHK, Se, Sf, label, number
from jaxbg.bondgraph.merging import merge_capacitors, merge_resistors
from jaxbg.bondgraph.wiring import Effort, Wiring
from jaxbg.errors import InputError
from jaxbg.network.notation import Side, format_equation
from jaxbg.network.parts import Constants, Membrane, Part, Reaction, Species

_LARGEST_EFFORT = 690.0  # RT; exp overflows at 709


class Translation:
    """The capacitors must all carry multiples of one current. They then act as one, which is the membrane."""

    def __init__(self, wiring: Wiring) -> None:
        wiring, self.merged_into = merge_capacitors(merge_resistors(wiring))
        self.wiring, self.efforts = wiring, wiring.efforts()
        self.capacitors = {name: e for name, e in wiring.elements.items() if isinstance(e, C)}
        self.loads = [element for element in wiring.elements.values() if isinstance(element, Load)]
        seen = (self._voltages(self.efforts[i]) for load in self.loads for i in wiring.attached[load.name])
        first = next(filter(None, seen), dict.fromkeys(list(self.capacitors)[:1], Fraction(1)))
        lead = next((first[name] for name in self.capacitors if name in first), 1)
        # The membrane's voltage is the sum of each capacitor's times its weight.
        self.weights = {name: first.get(name, 0) / lead for name in self.capacitors}

    def membrane(self) -> Membrane:
        elastance = voltage = 0.0
        for name, capacitor in self.capacitors.items():
            weight = float(self.weights[name])
            elastance += weight**2 / number(capacitor, "capacitance", "positive")
            voltage += weight * number(capacitor, "voltage")
        main = next(capacitor for name, capacitor in self.capacitors.items() if self.weights[name])
        capacitance = main.capacitance if len(self.capacitors) == 1 else 1 / elastance
        return Membrane(capacitance, voltage, stimulus=main.stimulus, calcium=main.calcium)

    def parts(self, constants: Constants) -> list[Part]:
        parts: list[Part] = [self.membrane()] if self.capacitors else []
        for e in self.wiring.elements.values():
            if isinstance(e, Ce):
                parts.append(Species(e.name, e.concentration, volume=e.volume, K=e.K, chemostat=e.chemostat))
            elif isinstance(e, Se):
                parts.append(_chemostat(e, constants))
        reactions = (
            self._reaction(load) if isinstance(load, Re) else self._one_port(load, constants) for load in self.loads
        )
        return [*parts, *reactions]

    def _voltages(self, effort: Effort) -> dict[str, Fraction]:
        return {name: weight for name, weight in effort.terms if name in self.capacitors}

    def _split(self, load: Load, effort: Effort) -> tuple[Side, Fraction]:
        """The species in an effort, and its multiple of the membrane's voltage."""
        voltages = self._voltages(effort)
        z = next((voltages.get(name, Fraction(0)) for name in self.weights if self.weights[name]), Fraction(0))
        if any(voltages.get(name, 0) != z * weight for name, weight in self.weights.items()):
            names = [name for name in self.capacitors if name in voltages or self.weights[name]]
            raise InputError(
                f"{label(load)} lets the capacitors {', '.join(names)} charge independently, but a model has "
                "one voltage. Several capacitors are supported only in series or in parallel."
            )
        return tuple(term for term in effort.terms if term[0] not in voltages), z

    def _reaction(self, reaction: Re) -> Reaction:
        ports = {}
        for index in self.wiring.attached[reaction.name]:
            bond, effort = self.wiring.bonds[index], self.efforts[index]
            port = "reverse" if bond.tail == reaction.name else "modulator" if bond.modulates else "forward"
            _require_domain(reaction, effort, electrical=False)
            ports[port] = self._split(reaction, effort)
            for name in (name for name, weight in ports[port][0] if weight < 0):
                raise InputError(
                    f"{name} enters the {port} affinity of {label(reaction)} with a minus sign, which mass "
                    "action cannot have. Bonds run from the reactants to the reaction, and on to the "
                    "products: check their directions. For a fixed voltage use a C, and simulate with a "
                    "VoltageClamp."
                )
        (forward, zf), (reverse, zr) = ports["forward"], ports["reverse"]
        is_ghk = isinstance(reaction, Re_GHK)
        batteries = [e for name, _ in forward + reverse if isinstance(e := self.wiring.elements[name], Se)]
        if is_ghk and (ports.get("modulator", ((), zf - zr)) != ((), zf - zr) or any(e.voltage for e in batteries)):
            raise InputError(
                f"The modulator of {label(reaction)} must be the electrical part of its forward less its "
                f"reverse affinity ({float(zf - zr):g} F V), and that must come from a C. No other is "
                "supported."
            )
        equation, law = format_equation(forward, reverse), "ghk" if is_ghk else "mass_action"
        return _as_reaction(reaction, equation, zf, zr, reaction.kappa, law)

    def _one_port(self, load: Load, constants: Constants) -> Reaction:
        (index,) = self.wiring.attached[load.name]
        effort = self.efforts[index]
        species, z = self._split(load, effort)
        # A flow into the element takes from the stores whose efforts add to its own, and gives to the others.
        taken, given = (tuple((name, sign * n) for name, n in species if sign * n > 0) for sign in (1, -1))
        per_picoampere = 1e3 / constants.faraday  # fmol/s
        if isinstance(load, R):
            drive = constants.thermal_voltage * per_picoampere if effort.is_electrical else constants.thermal_energy
            kappa = drive / number(load, "resistance", "positive")
            return _as_reaction(load, format_equation(taken, given), z, Fraction(0), kappa, "linear")
        assert isinstance(load, Sf)
        _require_domain(load, effort, electrical=load.flux is None)
        flow = number(load, "current") * per_picoampere if load.flux is None else number(load, "flux")
        if self.wiring.bonds[index].head == load.name:
            return _as_reaction(load, format_equation(taken, given), z, Fraction(0), flow, "source")
        return _as_reaction(load, format_equation(given, taken), Fraction(0), z, flow, "source")


def _as_reaction(load: Load, equation: str, zf: Fraction, zr: Fraction, kappa: float, law: str) -> Reaction:
    return Reaction(load.name, equation, zf=float(zf), zr=float(zr), kappa=kappa, law=law, component=load.component)


def _chemostat(source: Se, constants: Constants) -> Species:
    """A species at 1 mM whose K gives it the source's effort."""
    if source.potential is None:
        effort = number(source, "voltage") / constants.thermal_voltage
    else:
        effort = number(source, "potential") / constants.thermal_energy
    if abs(effort) > _LARGEST_EFFORT:
        raise InputError(
            f"The effort of {label(source)} is {effort:.4g} RT, and the limit is {_LARGEST_EFFORT:g} RT "
            "(about 18 V). Voltages are in mV, and potentials in J/mol."
        )
    return Species(source.name, 1.0, K=math.exp(effort), chemostat=True)


def _require_domain(load: Load, effort: Effort, electrical: bool) -> None:
    if effort.is_electrical != electrical:
        raise InputError(
            f"{label(load)} needs {'an electrical' if electrical else 'a chemical'} bond, and has one of the "
            "other kind. Put a TF(name, z=valence) between them."
        )
