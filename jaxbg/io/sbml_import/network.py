"""The bond graph that an SBML file's mathematics describes, or the obstacles to one."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import libsbml

from jaxbg.errors import InputError
from jaxbg.io.sbml_import import laws
from jaxbg.io.sbml_import.formulae import Unreadable
from jaxbg.io.sbml_import.laws import OneWay, Setting, Step
from jaxbg.io.sbml_import.membrane import CARRIER, Circuit, has_membrane, read_circuit
from jaxbg.io.sbml_import.monomials import Sum, expand
from jaxbg.io.sbml_import.source import NotABondGraph, Scope, Source
from jaxbg.io.sbml_import.units import unit_of
from jaxbg.network.kinetics import Kinetic, bond_graph_parameters
from jaxbg.network.model import Model
from jaxbg.network.notation import Side, format_equation
from jaxbg.network.parts import Constants, Membrane, Part, Reaction, Species
from jaxbg.solve.expression import symbol, walk

_MOST_SHOWN = 5


def bond_graph(source: Source, rebalance: bool, original: Model | None) -> Model:
    """`original` is what jaxbg wrote to the file. It gives only what the mathematics leaves open."""
    network = _Network(source)
    if network.obstacles:
        raise NotABondGraph(network.refusal())
    try:
        model = network.model(rebalance, original)
    except InputError as error:
        message = str(error).replace("rebalance=True", "--rebalance (in Python, rebalance=True)")
        raise NotABondGraph(f"{source.path}: {message}") from error
    for text in network.remarks():
        warnings.warn(f"{source.path}: {text}", stacklevel=3)
    return model


class _Network:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.obstacles: list[tuple[Any, str]] = []
        self.assumed: dict[str, None] = {}
        self.circuit = self.read_circuit()
        self.values = dict(self.read_species())
        self.setting = Setting(
            {symbol(name): name for name in self.values},
            {name: value for name, value in self.values.items() if source.is_held(name) or name in source.assigned},
            self.circuit.thermal_voltage if self.circuit else None,
        )
        self.steps = self.read_steps()
        self.check_rules()

    def obstacle(self, element: Any, problem: object) -> None:
        if isinstance(element, libsbml.Rule):
            kind = "an algebraic rule" if element.isAlgebraic() else f"the rule for {element.getVariable()}"
        else:
            kind = f"the {element.getElementName()} {element.getId()}".strip()
            kind += f" ({element.getName()})" if element.getName() not in ("", element.getId()) else ""
        self.obstacles.append((element, f"{kind} {problem}"))

    def refusal(self) -> str:
        ordered = sorted(self.obstacles, key=lambda o: (not isinstance(o[0], libsbml.Reaction), o[0].getLine()))
        lines = list(dict.fromkeys(f"{self.source.place(element)}: {text}." for element, text in ordered))
        more = [f"There are {len(lines) - _MOST_SHOWN} more such obstacles."] * (len(lines) > _MOST_SHOWN)
        remedy = "Only reversible mass action makes a bond graph. `jaxbg moieties` works on any network."
        return "\n".join([*lines[:_MOST_SHOWN], *more, remedy])

    def read_circuit(self) -> Circuit | None:
        try:
            return read_circuit(self.source) if has_membrane(self.source) else None
        except Unreadable as problem:
            self.obstacle(self.source.integrated["V"], problem)
            raise NotABondGraph(self.refusal()) from None

    def read_species(self) -> Iterator[tuple[str, float]]:
        """A species whose rule gives a constant is a chemostat, and one with another rule only a readout."""
        source = self.source
        for name, species in source.species.items():
            try:
                if name in source.assigned and source.running(name).operation != "constant":
                    continue
                if not source.is_amount(name) and source.running(species.getCompartment()).operation != "constant":
                    raise Unreadable(f"lies in {species.getCompartment()}, whose size changes")
                if not (0 < source.size(name) < math.inf and 0 < source.conversion(name) < math.inf):
                    raise Unreadable("has a compartment or a conversion factor that is not above 0")
                value = source.at_start(name).payload
                if not 0 <= value < math.inf:
                    raise Unreadable(f"starts at {value:g}, and an amount must be finite and not negative")
                yield name, value
            except Unreadable as problem:
                self.obstacle(species, problem)
                yield name, 1.0

    def read_laws(self) -> dict[str, tuple[Side, Sum]]:
        source, found = self.source, {}
        scope = Scope(source, {*self.values, *source.integrated, *source.switched})
        for name in {**source.reactions, **(self.circuit.charges if self.circuit else {})}:
            element = source.elements[name]
            if name == CARRIER and self.circuit and self.circuit.stimulus:
                continue
            try:
                if name in source.reactions and element.getFast():
                    raise Unreadable("is marked as fast, so it has no finite rate")
                change = source.change(element) if name in source.reactions else {}
                found[name] = (change, expand(scope(name)))
            except Unreadable as problem:
                self.obstacle(element, problem)
        used = set(walk(factor for _, law in found.values() for monomial in law for factor, _ in monomial))
        # An empty boundary species that no law reads is a drawing of nothing, such as "EmptySet".
        real = {s for s in self.values if self.setting.chemostats.get(s) != 0 or symbol(s) in used}
        return {
            name: (tuple((s, n) for s, n in change.items() if s in real), law)
            for name, (change, law) in found.items()
            if not (name == CARRIER and self.circuit and not law)
        }

    def read_steps(self) -> list[Step]:
        found, setting = self.read_laws(), self.setting
        steps: list[Step] = []
        pairs: list[tuple[OneWay, OneWay]] = []
        single: list[OneWay] = []
        for name, (change, law) in found.items():
            try:
                if step := laws.linear_step(name, change, law, setting) if law else laws.source_step(name, change, law):
                    steps.append(step)
                    continue
                own, rest = laws.paired(laws.one_way_fluxes(name, change, law, setting), setting)
                pairs.extend(own)
                single.extend(rest)
            except Unreadable as problem:
                self.obstacle(self.source.elements[name], f"{problem}{self.quoted(name)}")
        across, unpaired = laws.paired(single, setting)
        alone = {(frozenset(flux.reactants), frozenset(flux.change)) for flux in unpaired}
        for flux in (flux for flux in single if (frozenset(flux.reactants), frozenset(flux.change)) in alone):
            if step := laws.source_step(flux.reaction, *found[flux.reaction]):
                steps.append(step)
            else:
                reason = laws.why_unpaired(flux, setting)
                self.obstacle(self.source.elements[flux.reaction], f"{reason}{self.quoted(flux.reaction)}")
        for forward, reverse in pairs + across:
            self.assumed |= dict.fromkeys(forward.assumed + reverse.assumed)
            try:
                steps.append(laws.reversible_step(forward, reverse, setting))
            except Unreadable as problem:
                self.obstacle(self.source.elements[forward.reaction], problem)
        order = {name: index for index, name in enumerate(found)}
        return [self.charged(step) for step in sorted(steps, key=lambda step: order[step.reaction])]

    def quoted(self, name: str) -> str:
        law = self.source.reactions[name].getKineticLaw() if name in self.source.reactions else None
        text = libsbml.formulaToL3String(law.getMath()) if law else ""
        return f" (its law is {text[:150]}{'...' * (len(text) > 150)})" if text else ""

    def charged(self, step: Step) -> Step:
        """The charge that a step brings to the membrane must be the one in its rate law."""
        charge = self.circuit.charges.get(step.reaction, 0.0) if self.circuit else 0.0
        if step.law == "source":
            return step._replace(zr=charge)
        if step.law == "linear" and not step.forward + step.reverse and charge * step.zf < 0:
            kappa = step.kf * abs(step.zf / charge)
            return step._replace(kf=kappa, kr=kappa * (step.kr / step.kf) ** abs(charge / step.zf), zf=-charge)
        if not math.isclose(charge, step.zr - step.zf, rel_tol=1e-9, abs_tol=1e-9):
            self.obstacle(
                self.source.elements[step.reaction],
                f"carries {step.zr - step.zf:g} charges by its rate law, and {charge:g} by the rule for V",
            )
        return step

    def check_rules(self) -> None:
        source, circuit = self.source, self.circuit
        for name, rule in source.integrated.items():
            if not (circuit and name == "V"):
                self.obstacle(rule, "is a differential equation that no reaction accounts for")
        for rule in source.algebraic:
            self.obstacle(rule, "constrains the network from outside")
        for event in source.model.getListOfEvents():
            if event.getNumEventAssignments() and not (circuit and event.getId() in circuit.events):
                self.obstacle(event, "changes the model during a run, which in jaxbg is a protocol's work")

    def model(self, rebalance: bool, original: Model | None) -> Model:
        source, time = self.source, unit_of(self.source.model, "time")
        fmol = unit_of(source.model, "extent" if source.model.getLevel() > 2 else "substance").fmol
        if source.model.getLevel() > 2 and not source.model.isSetExtentUnits():
            fmol = unit_of(source.model, "substance").fmol
        per_second = fmol / (time.size if time.symbol == "s" else 1.0)
        volumes = {name: fmol * source.size(name) / source.conversion(name) for name in self.values}
        steps = dict(_numbered(step._replace(kf=step.kf * per_second, kr=step.kr * per_second) for step in self.steps))
        kinetics = [
            Kinetic(name, step.forward, step.reverse, step.kf, step.kr, step.law != "linear")
            for name, step in steps.items()
            if step.law != "source"
        ]
        kappas, constants = bond_graph_parameters(kinetics, volumes, {}, rebalance)
        for name, step in steps.items():
            shared = [(s, min(n, dict(step.reverse).get(s, 0))) for s, n in step.forward if step.law == "linear"]
            kappas.setdefault(name, step.kf / math.prod((constants[s] * volumes[s]) ** float(n) for s, n in shared))

        # jaxbg's own names have dots, which an id cannot have.
        known = {*original.species, *original.reactions} if original else set()
        names = {key: e.getName() for key, e in source.elements.items() if e.getName() in known}
        components = dict(zip(original.reactions, original.components, strict=True)) if original else {}
        parts: list[Part] = [
            Species(
                names.get(name, name),
                value,
                volume=volumes[name],
                K=constants[name],
                chemostat=name in self.setting.chemostats,
                unit=_label(source.unit(name)),
            )
            for name, value in self.values.items()
        ]
        for key, step in steps.items():
            sides = (tuple((names.get(s, s), n) for s, n in side) for side in (step.forward, step.reverse))
            name = names.get(key, key)
            parts.append(
                Reaction(
                    name,
                    format_equation(*sides),
                    zf=_rounded(step.zf),
                    zr=_rounded(step.zr),
                    kappa=kappas[key],
                    law=step.law,
                    component=components.get(name),
                )
            )
        physical = original.constants if original else Constants()
        if circuit := self.circuit:
            temperature = physical.temperature * circuit.thermal_voltage / physical.thermal_voltage
            physical = physical._replace(temperature=_rounded(temperature))
            parts.append(_membrane(circuit, physical, names, original))
        return Model(parts, name=source.name, constants=physical, rebalance=rebalance)

    def remarks(self) -> Iterator[str]:
        if self.assumed:
            yield (
                f"the laws leave out {_listed(self.assumed)}, which their reactions consume. The rates are "
                "the file's, but in the bond graph they follow mass action if you change such a species."
            )
        if readouts := [name for name in self.source.species if name not in self.values]:
            yield f"rules work out {_listed(readouts)} from other species, so they are not reported."


def _membrane(circuit: Circuit, constants: Constants, names: dict[str, str], original: Model | None) -> Membrane:
    stimulus, structure = circuit.stimulus, original.structure if original else None
    if stimulus and stimulus.carrier:
        inside, outside = (names.get(name, name) for name in stimulus.carrier)
        stimulus = stimulus._replace(carrier=(inside, outside))
    if stimulus and structure and structure.stimulus:
        stimulus = stimulus._replace(baseline=structure.stimulus.baseline)
    calcium = structure.calcium if structure and structure.calcium in names.values() else None
    capacitance = _rounded(1e3 * constants.faraday / circuit.millivolts_per_fmol)
    return Membrane(capacitance, circuit.voltage, stimulus=stimulus, calcium=calcium)


def _numbered(steps: Iterator[Step]) -> Iterator[tuple[str, Step]]:
    """A law with several pairs of terms gives the reactions R, R.2, R.3 and so on."""
    counts: Counter[str] = Counter()
    for step in steps:
        counts[step.reaction] += 1
        yield step.reaction + f".{counts[step.reaction]}" * (counts[step.reaction] > 1), step


def _label(unit: str) -> str | None:
    return None if unit == "mM" else unit


def _rounded(number: float) -> float:
    """Less the last digits, which dividing and multiplying by RT/F leaves."""
    return float(f"{number:.13g}")


def _listed(names: Any) -> str:
    return ", ".join(list(names)[:8]) + ", ..." * (len(names) > 8)
