"""A bond graph as CellML 2.0: the amount of every species, the flux of every reaction, and the stimulus."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from jaxbg.errors import InputError
from jaxbg.files import PathLike, write_text
from jaxbg.io.cellml_document import Apply, Document, Formula, Number, Variable
from jaxbg.io.exporting import kappas_for_amounts, on_both_sides, stored_stimulus
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.network.model import Model
from jaxbg.network.notation import Side
from jaxbg.network.scheme import Step, scheme_of
from jaxbg.simulate.pacing import Pacing
from jaxbg.solve.expression import ZERO, Expr

_OPERATORS = {"add": "plus", "subtract": "minus", "negative": "minus", "multiply": "times"}
_SERIES_BELOW = 1e-3  # of |z u|, where three terms of the GHK factor's series leave out 1e-15
_LEAST_ACTIVITY = 1e-100  # under a logarithm
_MEMBRANE, _SPECIES = "membrane", "species"


def write_cellml(model: BaseModel, path: PathLike, pacing: Pacing | None = None) -> None:
    """Write a bond graph's full network, with a stimulus that repeats for ever.

    The stimulus is the model's own, with the settings of `pacing` in place of its own.
    """
    if not isinstance(model, Model):
        raise InputError(f"{model.name} is not a bond graph, and only a bond graph can be written as CellML.")
    if not model.structure.has_membrane and set(model.species) == set(model.chemostats):
        raise InputError(f"Nothing in {model.name} changes, so it has no differential equation to write.")
    write_text(path, _Export(model, stored_stimulus(model, pacing)).document.text())


def _times(*factors: Formula) -> Formula:
    return Apply("times", *factors) if len(factors) > 1 else factors[0] if factors else Number(1)


def _sum(terms: Iterable[tuple[float, Formula]], unit: str) -> Formula:
    """Formulae with their weights."""
    sides: tuple[list[Formula], list[Formula]] = ([], [])
    for weight, formula in terms:
        sides[weight < 0].append(formula if abs(weight) == 1 else _times(Number(abs(weight)), formula))
    gains, losses = ([Apply("plus", *side)] if len(side) > 1 else side for side in sides)
    return Apply("minus", *gains, *losses) if losses else gains[0] if gains else Number(0, unit)


class _Export:
    def __init__(self, model: Model, pulses: Stimulus | None) -> None:
        self.model, self.scheme = model, scheme_of(model.structure, lump=False)
        self.document = Document(model.name)
        self.activities: dict[str, Variable] = {}
        self.charges: dict[str, Variable] = {}
        self.changes: dict[str, list[tuple[float, Formula]]] = defaultdict(list)
        self.charge_flows: dict[str, list[tuple[float, Formula]]] = defaultdict(list)
        if model.structure.has_membrane:
            self.add_membrane()
        amounts = self.add_species()
        for step, kappa in zip(self.scheme.steps, kappas_for_amounts(model), strict=True):
            self.add_reaction(step, kappa)
        if model.structure.has_membrane:
            self.add_currents(pulses)
        for name, amount in amounts.items():
            if not self.scheme.pools[name].chemostat:
                amount.formula = _sum(self.changes[name], "fmol_per_s")

    def add_membrane(self) -> None:
        add, model = self.document.add, self.model
        self.voltage = add(_MEMBRANE, "V", "mV", model["V"], tag="membrane_voltage")
        self.capacitance = add(_MEMBRANE, "Cm", "nF", model["Cm"] / 1e6, tag="membrane_capacitance")
        self.faraday = add(_MEMBRANE, "F", "C_per_mmol", model.constants.faraday / 1e3)
        gas = add(_MEMBRANE, "R", "J_per_mol_K", model.constants.gas)
        temperature = add(_MEMBRANE, "T", "kelvin", model.constants.temperature, tag="temperature")
        ratio = Apply("divide", _times(self.faraday, self.voltage), _times(gas, temperature))
        self.u = add(_MEMBRANE, "u", "dimensionless", formula=ratio)

    def add_species(self) -> dict[str, Variable]:
        add, amounts = self.document.add, {}
        pools = self.scheme.pools.values()
        in_millimolar = {quantity.name for quantity in self.model.quantities if quantity.unit == "mM"}
        for pool, start, constant in zip(pools, self.model.amounts, self.model.K, strict=True):
            home, name = pool.owner or _SPECIES, pool.name
            amounts[name] = amount = add(home, f"x_{name}", "fmol", start)
            if name in in_millimolar:
                volume = add(home, f"volume_{name}", "pL", pool.volume)
                tag = "cytosolic_calcium_concentration" if name == self.model.structure.calcium else None
                add(home, name, "mM", formula=Apply("divide", amount, volume), tag=tag)
            activity = _times(add(home, f"K_{name}", "per_fmol", constant), amount)
            self.activities[name] = add(home, f"activity_{name}", "dimensionless", formula=activity)
        return amounts

    def add_reaction(self, step: Step, kappa: float) -> None:
        is_loose = step.owner is None and step.component == step.name
        home = "reactions" if is_loose else step.component
        constant = self.document.add(home, f"kappa_{step.name}", "fmol_per_s", kappa)
        rate = _times(constant, *self.driving_factors(step, home))
        flux = self.document.add(home, f"v_{step.name}", "fmol_per_s", formula=rate)
        for name, count in step.change:
            self.changes[name].append((float(count), flux))
        if (outward := step.zf - step.zr) is not ZERO:
            is_gating = step.owner not in (None, *self.model.structure.transporters) and not step.pore
            flows = self.charge_flows["gating" if is_gating else step.component]
            if outward.operation == "constant":
                flows.append((outward.payload, flux))
            else:
                flows.append((1.0, _times(self.charge(outward, home), flux)))

    def driving_factors(self, step: Step, home: str) -> Sequence[Formula]:
        """What multiplies kappa in the reaction's flux."""

        def energy(z: Expr) -> list[Formula]:
            return [] if z is ZERO else [_times(self.charge(z, home), self.u)]

        def one_way(side: Side, z: Expr) -> Formula:
            return _times(*self.powers(side), *(Apply("exp", exponent) for exponent in energy(z)))

        if step.law == "source":
            return []
        electrical = energy(step.zf - step.zr)
        if step.law == "linear":
            terms = [(-float(count), _logarithm(self.activities[name])) for name, count in step.change]
            affinity = _sum([*terms, *((1.0, term) for term in electrical)], "dimensionless")
            return [*self.powers(on_both_sides(step)), affinity]
        net = Apply("minus", one_way(step.forward, step.zf), one_way(step.reverse, step.zr))
        if step.law != "ghk" or not electrical:
            return [net]
        zu = self.document.add(home, f"zu_{step.name}", "dimensionless", formula=electrical[0])
        return [self.document.add(home, f"ghk_{step.name}", "dimensionless", formula=_ghk_factor(zu)), net]

    def powers(self, side: Side) -> list[Formula]:
        factors: list[Formula] = []
        for name, count in side:
            activity = self.activities[name]
            power = activity if count == 1 else Apply("power", activity, Number(float(count)))
            if count.denominator != 1:  # a root has no value where rounding takes an amount below zero
                power = Apply("piecewise", power, Apply("gt", activity, Number(0)), Number(0))
            factors.append(power)
        return factors

    def charge(self, z: Expr, home: str) -> Formula:
        """A reaction's z in terms of the free ones, so that editing those keeps charge conserved."""
        if z.operation == "constant":
            return Number(z.payload)
        if z.operation != "symbol":
            return Apply(_OPERATORS[z.operation], *(self.charge(argument, home) for argument in z.arguments))
        if z.payload not in self.charges:
            self.charges[z.payload] = self.document.add(home, z.payload, "dimensionless", self.model[z.payload])
        return self.charges[z.payload]

    def add_currents(self, pulses: Stimulus | None) -> None:
        currents = [self.add_stimulus(pulses)] if pulses else []
        for name, flows in self.charge_flows.items():
            current = _times(self.faraday, _sum(flows, "fmol_per_s"))
            currents.append(self.document.add(_MEMBRANE, f"i_{name}", "pA", formula=current))
        inward = _sum(((-1.0, current) for current in currents), "pA")
        self.voltage.formula = Apply("divide", inward, self.capacitance)

    def add_stimulus(self, pulses: Stimulus) -> Variable:
        """In the form and with the names by which cardiac tools find it, to use their own protocol."""
        add, time, tag = self.document.add, self.document.time, "membrane_stimulus_current"
        picoamperes = -pulses.amplitude * self.model["Cm"] / 1e3
        amplitude = add("stimulus", "stim_amplitude", "pA", picoamperes, tag=f"{tag}_amplitude")
        start = add("stimulus", "stim_start", "second", pulses.start, tag=f"{tag}_offset")
        duration = add("stimulus", "stim_duration", "second", pulses.duration, tag=f"{tag}_duration")
        period = add("stimulus", "stim_period", "second", pulses.period, tag=f"{tag}_period")
        elapsed = Apply("minus", time, start)
        phase = Apply("minus", elapsed, _times(Apply("floor", Apply("divide", elapsed, period)), period))
        is_on = Apply("and", Apply("geq", time, start), Apply("lt", phase, duration))
        pulse = Apply("piecewise", amplitude, is_on, Number(0, "pA"))
        current = add("stimulus", "i_stim", "pA", formula=pulse, tag=tag)
        if pulses.carrier:
            outward = Apply("divide", current, _times(Number(pulses.valence), self.faraday))
            flux = add("stimulus", "v_stim", "fmol_per_s", formula=outward)
            for name, sign in zip(pulses.carrier, (-1.0, 1.0), strict=True):
                self.changes[name].append((sign, flux))
        return current


def _logarithm(activity: Variable) -> Formula:
    least = Number(_LEAST_ACTIVITY)
    return Apply("ln", Apply("piecewise", activity, Apply("gt", activity, least), least))


def _ghk_factor(x: Variable) -> Formula:
    series = Apply("plus", Number(1), _times(Number(-0.5), x), Apply("divide", _times(x, x), Number(12)))
    ratio = Apply("divide", x, Apply("minus", Apply("exp", x), Number(1)))
    return Apply("piecewise", series, Apply("lt", Apply("abs", x), Number(_SERIES_BELOW)), ratio)
