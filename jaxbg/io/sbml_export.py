"""Models as SBML: a bond graph as its reactions, and any model as its reduced differential equations."""

import numpy as np

from jaxbg.files import PathLike, write_text
from jaxbg.io.exporting import kappas_for_amounts, on_both_sides, stored_stimulus
from jaxbg.io.mathml import shared_parts
from jaxbg.io.model_file import model_text
from jaxbg.io.sbml_annotation import annotated
from jaxbg.io.sbml_document import Document
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.notation import Side
from jaxbg.network.scheme import Step, scheme_of
from jaxbg.reduce.equations import CARRIED, DRIVE
from jaxbg.reduce.reduced import reduced
from jaxbg.simulate.pacing import Pacing
from jaxbg.solve.expression import ONE, ZERO, Expr, bernoulli, exp, log, product, substitute, total


def write_sbml(model: BaseModel, path: PathLike, pacing: Pacing | None = None) -> None:
    """The stimulus is the model's own, under the settings of `pacing`, and repeats without end."""
    if isinstance(model, Model):
        stored = model_text(model, stored_stimulus(model, pacing))
        write_text(path, annotated(network_document(model, pacing).text(), stored))
    else:
        write_text(path, equations_document(model, pacing).text())


def network_document(model: BaseModel, pacing: Pacing | None) -> Document:
    """Every species and reaction, with kinetic constants in mM and s, and the voltage by a rate rule."""
    assert isinstance(model, Model)
    writer = _NetworkWriter(model)
    numbers = zip(kappas_for_amounts(model), model.kf, model.kr, model.zf, model.zr, strict=True)
    charging = [writer.add_step(step, *row) for step, row in zip(writer.scheme.steps, numbers, strict=True)]
    if model.structure.has_membrane:
        document = writer.document
        per_fmol = document.parameter(
            "F_over_Cm", 1e3 * model.constants.faraday / model["Cm"], document.unit(mV=1, fmol=-1)
        )
        pulse = stored_stimulus(model, pacing)
        injected = document.parameter("mV_per_V", 1e3, document.unit(mV=1, V=-1)) * document.stimulus(pulse)
        document.set_rate(writer.voltage, per_fmol * total(charging) + injected)
        if pulse and pulse.carrier:
            change = ((pulse.carrier[0], 1), (pulse.carrier[1], -1))
            writer.add_reaction("stimulus_carrier", change, (), injected / per_fmol / pulse.valence)  # type: ignore[arg-type]
    return writer.document


class _NetworkWriter:
    def __init__(self, model: Model) -> None:
        self.document = document = Document(model.name, has_units=True)
        self.scheme = scheme_of(model.structure, lump=False)
        document.model.setSubstanceUnits(document.unit(fmol=1))
        document.model.setExtentUnits(document.unit(fmol=1))
        document.model.setVolumeUnits(document.unit(pL=1))
        self.voltage = self.u = ZERO
        if model.structure.has_membrane:
            self.voltage = document.parameter("V", model["V"], document.unit(mV=1), constant=False)
        self.concentrations: dict[str, Expr] = {}
        self.potentials: dict[str, Expr] = {}
        self.activities = {
            pool.name: K * pool.volume for pool, K in zip(self.scheme.pools.values(), model.K, strict=True)
        }
        compartments: dict[float, str] = {}
        for pool, amount in zip(self.scheme.pools.values(), model.amounts, strict=True):
            species = document.model.createSpecies()
            self.concentrations[pool.name] = document.declare(species, pool.name)
            if pool.volume not in compartments:
                compartment = document.model.createCompartment()
                compartments[pool.volume] = document.named[document.declare(compartment, f"volume_{pool.volume:g}_pL")]
                compartment.setSize(pool.volume)
                compartment.setSpatialDimensions(3)
                compartment.setConstant(True)
            species.setCompartment(compartments[pool.volume])
            species.setInitialConcentration(float(amount / pool.volume))
            species.setHasOnlySubstanceUnits(False)
            species.setBoundaryCondition(pool.chemostat)
            species.setConstant(pool.chemostat)
        if model.structure.has_membrane:
            thermal = document.parameter("RT_over_F", model.constants.thermal_voltage, document.unit(mV=1))
            self.u = document.define("u", self.voltage / thermal, document.unit())

    def add_step(self, step: Step, kappa: float, kf: float, kr: float, zf: float, zr: float) -> Expr:
        """Write a reaction, and return the charge that it carries into the cell in fmol/s."""
        document = self.document
        forward_z, reverse_z = (
            document.parameter(f"{label}_{step.name}", z, document.unit()) if z else ZERO
            for label, z in (("zf", zf), ("zr", zr))
        )
        shared = on_both_sides(step)
        if step.law == "source":
            rate = self.mass_action(f"kappa_{step.name}", kappa, ())
        elif step.law == "linear":
            constant = kappa * np.prod([self.activities[name] ** float(count) for name, count in shared])
            potentials = total(float(count) * self.potential(name) for name, count in step.change)
            rate = self.mass_action(f"k_{step.name}", constant, shared) * (
                (forward_z - reverse_z) * self.u - potentials
            )
        else:
            rate = self.mass_action(f"kf_{step.name}", kf, step.forward) * exp(forward_z * self.u)
            rate -= self.mass_action(f"kr_{step.name}", kr, step.reverse) * exp(reverse_z * self.u)
        if step.law == "ghk" and (factor := bernoulli((forward_z - reverse_z) * self.u)) is not ONE:
            rate *= document.define(f"ghk_{step.name}", factor, document.unit())
        return (reverse_z - forward_z) * self.add_reaction(step.name, step.change, shared, rate)

    def potential(self, species: str) -> Expr:
        """The chemical potential over RT."""
        if species not in self.potentials:
            unit = self.document.unit(pL=1, fmol=-1)
            constant = self.document.parameter(f"activity_per_mM_{species}", self.activities[species], unit)
            self.potentials[species] = log(constant * self.concentrations[species])
        return self.potentials[species]

    def mass_action(self, name: str, constant: float, side: Side) -> Expr:
        order = float(sum(count for _, count in side))
        parameter = self.document.parameter(name, constant, self.document.unit(fmol=1 - order, pL=order, s=-1))
        return product([parameter, *(self.concentrations[species] ** float(count) for species, count in side)])

    def add_reaction(self, name: str, change: Side, shared: Side, rate: Expr) -> Expr:
        if not change and not shared:
            return self.document.define(name, rate, self.document.unit(fmol=1, s=-1))
        reaction = self.document.model.createReaction()
        flux = self.document.declare(reaction, name)
        reaction.setReversible(True)
        for species, count in change:
            reference = reaction.createProduct() if count > 0 else reaction.createReactant()
            reference.setSpecies(self.document.named[self.concentrations[species]])
            reference.setStoichiometry(float(abs(count)))
            reference.setConstant(True)
        for species, _ in shared:
            if species not in dict(change):
                reaction.createModifier().setSpecies(self.document.named[self.concentrations[species]])
        reaction.createKineticLaw().setMath(self.document.math(rate))
        return flux


def equations_document(model: BaseModel, pacing: Pacing | None, scales: np.ndarray | None = None) -> Document:
    """The equations that jaxbg integrates, as rate rules. With `scales`, each state is divided by its own."""
    document, equations = Document(model.name), reduced(model.structure)
    states = equations.equations.states
    pulse = stored_stimulus(model, pacing)
    carried = float(pacing is None or pacing.stimulus == "conservative")
    y, constants, _ = equations.start(model.values, carried)
    scales = np.ones(len(y)) if scales is None else scales
    # The solver may hold a file's variable in another unit. Its name must keep the file's number.
    shown = {} if isinstance(model, Model) else equations.equations.outputs
    rescaled = {s.name for s in states if s.name in shown and shown[s.name].expression is not s.symbol}
    variables = [
        document.parameter(s.name + "_scaled" * (s.name in rescaled), start, constant=False)
        for s, start in zip(states, y / scales, strict=True)
    ]
    replacements: dict[Expr, Expr] = {DRIVE: document.stimulus(pulse)}
    replacements |= {s.symbol: float(k) * variable for s, k, variable in zip(states, scales, variables, strict=True)}
    for number, (constant, value) in enumerate(zip(equations.system.constants, constants, strict=True), 1):
        if constant is not ZERO:
            name = constant.payload if constant.operation == "symbol" and constant is not CARRIED else f"c{number}"
            replacements[constant] = document.parameter(name, value)
    rates = substitute((rate / float(k) for rate, k in zip(equations.system.rates, scales, strict=True)), replacements)
    for number, part in enumerate(shared_parts(rates), 1):
        document.define(f"w{number}", part)
    for variable, rate in zip(variables, rates, strict=True):
        document.set_rate(variable, rate)
    numbers = dict(zip(value_symbols(model.structure), model.values.tolist(), strict=True))
    for name in sorted(rescaled):
        document.define(name, substitute([shown[name].expression], numbers | replacements)[0])
    return document
