"""A model's conserved moieties: the totals of its channels, transporters and ions, and its charge."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import equinox as eqx

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.elimination import Row, eliminate
from jaxbg.network.model import value_symbols
from jaxbg.network.moieties_basis import conservation_laws
from jaxbg.network.scheme import Scheme, scheme_of
from jaxbg.network.structure import Structure
from jaxbg.solve.expression import ZERO, Expr, symbol, total
from jaxbg.solve.program import AnyArray, Program

CHARGE = "charge"


class Moiety(NamedTuple):
    """A sum of amounts that no reaction changes. Its `value` is in fmol.

    The coefficients are exact fractions, but for the charge's, which follow the model's z values.
    """

    name: str
    coefficients: dict[str, Fraction | AnyArray]
    value: AnyArray


@dataclasses.dataclass(frozen=True, eq=False)
class Laws:
    """The moieties of a structure, before any numbers."""

    chemical: dict[str, Row]
    charge: dict[str, Expr] | None  # each species' coefficient, where the membrane's q/F has 1
    membrane: str  # the name of q/F among the coefficients

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.chemical, *(() if self.charge is None else (CHARGE,)))

    def totals(self, amounts: Mapping[str, Expr], charge: Expr) -> list[Expr]:
        """Each moiety's value, from amounts and the membrane's charge in fmol. Missing species count as 0."""
        sums = [
            total(float(count) * amounts[name] for name, count in law.items() if name in amounts)
            for law in self.chemical.values()
        ]
        if self.charge is not None:
            sums.append(charge + total(z * amounts[name] for name, z in self.charge.items() if name in amounts))
        return sums


class Moieties(eqx.Module):
    """A model's moieties, to loop over or to index by name. `values` has them on its last axis, in fmol."""

    values: AnyArray
    _charges: AnyArray
    _structure: Structure = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return laws_of(self._structure).names

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Moiety]:
        return (self._moiety(index, name) for index, name in enumerate(self.names))

    def __getitem__(self, name: str) -> Moiety:
        if name not in self.names:
            raise unknown_name("moiety", name, self.names)
        return self._moiety(self.names.index(name), name)

    def __repr__(self) -> str:
        return f"Moieties({', '.join(self.names)})"

    def _moiety(self, index: int, name: str) -> Moiety:
        laws = laws_of(self._structure)
        if name in laws.chemical:
            return Moiety(name, dict(laws.chemical[name]), self.values.T[index].T)
        charges = {species: self._charges.T[row].T for row, species in enumerate(laws.charge or ())}
        return Moiety(name, {laws.membrane: Fraction(1), **charges}, self.values.T[index].T)


def moieties(model: BaseModel) -> Moieties:
    """The quantities that a model conserves, with their values at its start.

    The model may hold a batch of values, and JAX can transform the call.
    """
    structure = network_of(model)
    values, charges = _program(structure)(model.values)
    return Moieties(values, charges, structure)


def network_of(model: BaseModel) -> Structure:
    """The model's structure, if it has reactions to find moieties in."""
    if not isinstance(model, BaseModel):
        raise InputError(f"This takes a model, not a {type(model).__name__}. For a run's last state, use run.end.")
    if not isinstance(model.structure, Structure):
        raise InputError(
            f"{model.name} is given as equations, so it has no stoichiometry to read moieties from. "
            "`jaxbg audit FILE` finds the conservation laws of such a model, and checks its stimulus."
        )
    return model.structure


@functools.lru_cache(maxsize=64)
def laws_of(structure: Structure) -> Laws:
    scheme = scheme_of(structure, lump=False)
    held = [name for name, pool in scheme.pools.items() if pool.chemostat]
    found = conservation_laws({step.name: dict(step.change) for step in scheme.steps}, held, scheme.pools)
    chemical = _renamed(found, structure, scheme)
    has_charge = structure.has_membrane and structure.conserves_charge
    charge = _charge_coefficients(structure, scheme, chemical) if has_charge else None
    return Laws(chemical, charge, "Q (membrane)" if "Q" in scheme.pools else "Q")


def ion_pairs(structure: Structure) -> dict[tuple[str, str], str]:
    """Each ion's species inside and outside, with its name: those of pores, and pairs such as Ki and Ke."""
    free = dict.fromkeys(species.name for species in structure.species if species.owner is None)
    pairs = {}
    for pore in (reaction for reaction in structure.reactions if reaction.pore and reaction.change):
        inside, outside = sorted(dict(pore.change), key=dict(pore.change).__getitem__)
        pairs[inside, outside] = pore.name.removeprefix(f"{pore.component}.")
    for name in free:
        if name.endswith("i") and (ion := name[:-1]) and f"{ion}e" in free:
            pairs.setdefault((name, f"{ion}e"), ion)
    if structure.stimulus and (carrier := structure.stimulus.carrier):
        pairs.setdefault((carrier[0], carrier[1]), carrier[0])
    return pairs


def _renamed(found: Mapping[str, Row], structure: Structure, scheme: Scheme) -> dict[str, Row]:
    """The channels first, then the transporters, the ions and the rest, under the names of those parts."""
    states = defaultdict(set)
    for name, pool in scheme.pools.items():
        states[pool.owner].add(name)
    labels = {channel.name: f"{channel.name} channel" for channel in structure.channels}
    labels |= {name: f"total {name}" for name in structure.transporters}
    whole = {frozenset(law): name for name, law in found.items()}
    new = {whole[key]: label for owner, label in labels.items() if (key := frozenset(states[owner])) in whole}
    for pair, ion in ion_pairs(structure).items():
        holders = [name for name, law in found.items() if pair[0] in law and pair[1] in law]
        if len(holders) == 1 and min(found[holders[0]].values()) > 0:
            new.setdefault(holders[0], f"total {ion}")
    renamed: dict[str, Row] = {}
    for old, law in ((name, found[name]) for name in {**new, **found}):
        label = new.get(old, old)
        renamed[f"{label} ({len(renamed) + 1})" if label in renamed else label] = law
    return renamed


def _charge_coefficients(structure: Structure, scheme: Scheme, chemical: Mapping[str, Row]) -> dict[str, Expr]:
    """Any other moiety can be added to the charge, so one member of each is chosen to count as uncharged.

    That is the ion outside the cell where there is one, and otherwise the last member, as in Pan et al.
    """
    outside = {name for _, name in ion_pairs(structure)}
    position = {name: index for index, (name, pool) in enumerate(scheme.pools.items()) if not pool.chemostat}
    uncharged = eliminate(chemical.values(), position, lambda s: (s not in outside, -position[s])).solved
    charged = dict.fromkeys(name for name in position if name not in uncharged)
    rows = [
        {name: count for name, count in step.change if name in charged}
        | ({} if (moved := step.zr - step.zf) is ZERO else {moved: Fraction(1)})
        for step in scheme.steps
    ]
    solved = eliminate(rows, charged).solved
    coefficients = {name: total(z * float(n) for z, n in solved[name].items()) for name in charged}
    return {name: z for name, z in coefficients.items() if z is not ZERO}


@functools.lru_cache(maxsize=64)
def _program(structure: Structure) -> Program:
    scheme, laws = scheme_of(structure, lump=False), laws_of(structure)
    amounts = {name: scheme.weight(name) * pool.level for name, pool in scheme.pools.items()}
    charge = symbol("Cm") * symbol("V") / (1e3 * structure.constants.faraday)
    return Program([value_symbols(structure)], [laws.totals(amounts, charge), list((laws.charge or {}).values())])


def formula(coefficients: Mapping[str, Fraction | float]) -> str:
    """A moiety as text, such as "A + 2 B"."""
    terms = []
    for name, count in coefficients.items():
        size = f"{abs(float(count)):.5g}"
        terms.append(f"{'-' if count < 0 else '+'} {'' if size == '1' else f'{size} '}{name}")
    return " ".join(terms).removeprefix("+ ")
