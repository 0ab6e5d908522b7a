"""Chemical potentials, affinities and power along a run."""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.rate_laws import EMPTY
from jaxbg.network.scheme import scheme_of
from jaxbg.network.structure import Structure
from jaxbg.reduce.equations import CARRIED, DRIVE
from jaxbg.reduce.reduced import Form, reduced
from jaxbg.simulate.solution import Solution
from jaxbg.solve.expression import ZERO, Expr, less, log, maximum, symbol, total, where
from jaxbg.solve.program import AnyArray, namespace

SUPPLIERS = ("chemostats", "stimulus", "sources")
_BLOCK = 2048  # samples that are evaluated at once


class Terms(NamedTuple):
    """The expressions of a reduced system's energetics."""

    potentials: tuple[Expr, ...]
    affinities: tuple[Expr, ...]
    dissipation: tuple[Expr, ...]
    supplies: tuple[Expr, ...]
    stored: tuple[Expr]


class Power(eqx.Module):
    """Traces at the times `t`. The arrays have species, reactions or suppliers on their last axis."""

    t: AnyArray  # s
    potentials: AnyArray  # J/mol
    affinities: AnyArray  # J/mol, forward less reverse, the voltage's share included
    dissipation: AnyArray  # pW; 0 for a source, which is counted as a supplier
    supplies: AnyArray  # pW
    stored: AnyArray  # pJ, the free energy of the changing species and the membrane
    structure: Structure = eqx.field(static=True)

    @property
    def total(self) -> AnyArray:
        """The power that all reactions dissipate, in pW."""
        return self.dissipation.sum(axis=-1)

    @property
    def by_reaction(self) -> dict[str, AnyArray]:
        return by_reaction(self.structure, self.dissipation)

    @property
    def by_component(self) -> dict[str, AnyArray]:
        return by_component(self.structure, self.dissipation)

    @property
    def by_supplier(self) -> dict[str, AnyArray]:
        return by_supplier(self.supplies)

    def potential(self, species: str) -> AnyArray:
        return _column(self.potentials, "species", species, list(scheme_of(self.structure, False).pools))

    def affinity(self, reaction: str) -> AnyArray:
        return _column(self.affinities, "reaction", reaction, _reactions(self.structure))


def power(run: Solution) -> Power:
    """The energetics at each sample of a run. To integrate them, use `energy`, which chooses the samples."""
    if not isinstance(run, Solution):
        raise InputError("power takes the result of simulate. For a model and a protocol, use energy.")
    structure = bond_graph_of(run.model)
    terms = terms_of(structure, run.form)
    expressions = tuple(expression for group in terms for expression in group)
    if namespace(run) is np and np.ndim(run.t) == 1 and len(run.t) > _BLOCK:
        blocks = (run.sliced(slice(first, first + _BLOCK)) for first in range(0, len(run.t), _BLOCK))
        table = np.concatenate([block.evaluate(expressions, settled=True) for block in blocks])
    else:
        table = run.evaluate(expressions, settled=True)
    *traces, stored = namespace(table).split(table, np.cumsum([len(group) for group in terms[:-1]]), axis=-1)
    return Power(run.t, traces[0], traces[1], traces[2], traces[3], stored[..., 0], structure)


def bond_graph_of(model: BaseModel) -> Structure:
    if not isinstance(model, BaseModel):
        raise InputError("energy takes a model and then a protocol, such as Pacing(beats=2) or Unpaced(1.0).")
    if not isinstance(model.structure, Structure):
        raise InputError(
            f"{model.name} is given as equations, and energy needs a bond graph: equations do not say which "
            "reactions there are, or what each species' chemical potential is. Write the model as species, "
            "reactions and channels. To check what the equations conserve, use `jaxbg audit FILE`."
        )
    return model.structure


def by_reaction(structure: Structure, table: AnyArray) -> dict[str, AnyArray]:
    return {name: table[..., index] for index, name in enumerate(_reactions(structure))}


def by_component(structure: Structure, table: AnyArray) -> dict[str, AnyArray]:
    """A channel's share includes its gating."""
    members: dict[str, list[int]] = {}
    for index, step in enumerate(scheme_of(structure, False).steps):
        members.setdefault(step.component, []).append(index)
    return {name: table[..., np.array(indices)].sum(axis=-1) for name, indices in members.items()}


def by_supplier(table: AnyArray) -> dict[str, AnyArray]:
    return {name: table[..., index] for index, name in enumerate(SUPPLIERS)}


def _reactions(structure: Structure) -> list[str]:
    return [step.name for step in scheme_of(structure, False).steps]


def _column(table: AnyArray, kind: str, name: str, names: list[str]) -> AnyArray:
    if name not in names:
        raise unknown_name(kind, name, names)
    return table[..., names.index(name)]


@functools.lru_cache(maxsize=32)
def terms_of(structure: Structure, form: Form) -> Terms:
    scheme, constants = scheme_of(structure, False), structure.constants
    outputs = {name: output.expression for name, output in reduced(structure, form).equations.outputs.items()}
    # J/mol times fmol is fJ, so each power and energy is divided by 1e3.
    electrical = outputs["V"] * (constants.faraday / 1e3) if structure.has_membrane else ZERO
    potentials = {
        name: constants.thermal_energy * (log(pool.K * pool.volume) + log(maximum(outputs[name], EMPTY)))
        for name, pool in scheme.pools.items()
    }
    affinities, dissipation, sources, outward = [], [], [], []
    for step in scheme.steps:
        flux = outputs[f"flux:{step.name}"]
        chemical = total(float(count) * potentials[name] for name, count in step.change)
        affinities.append((step.zf - step.zr) * electrical - chemical)
        released = affinities[-1] * flux / 1e3
        # An amount that rounding has taken below zero has no potential, and gives a flux of the wrong sign.
        undefined = total(less(outputs[name], ZERO) for name, _ in step.forward + step.reverse)
        dissipation.append(ZERO if step.law == "source" else where(undefined, ZERO, released))
        sources.append(-released if step.law == "source" else ZERO)
        outward.append((step.zf - step.zr) * flux)

    held = [name for name, pool in scheme.pools.items() if pool.chemostat]
    chemostats = total(potentials[name] * outputs[f"supply:{name}"] for name in held)
    stored = total(
        outputs[name] * pool.volume * (potentials[name] - constants.thermal_energy)
        for name, pool in scheme.pools.items()
        if not pool.chemostat
    )
    stimulus = ZERO
    if structure.has_membrane:
        stored += 0.5e-6 * symbol("Cm") * outputs["V"] ** 2
        injected = DRIVE * symbol("Cm") / constants.faraday  # fmol/s
        # A clamp's drive is its slope in mV/s, and it also has to cancel the reactions' current.
        stimulus = electrical * (injected / 1e3 + total(outward) if form.clamped else injected)
        if not form.clamped and structure.stimulus and (carrier := structure.stimulus.carrier):
            lifted = (potentials[carrier[0]] - potentials[carrier[1]]) / structure.stimulus.valence
            stimulus += CARRIED * injected * lifted
    supplies = (chemostats / 1e3, stimulus / 1e3, total(sources))
    return Terms(tuple(potentials.values()), tuple(affinities), tuple(dissipation), supplies, (stored / 1e3,))
