"""What a stimulus does to the conserved moieties. No reaction can undo it, so it adds up beat after beat."""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.network.model import value_symbols
from jaxbg.network.moieties import CHARGE, ion_pairs, laws_of, network_of
from jaxbg.network.structure import Structure
from jaxbg.solve.expression import ONE, ZERO, as_expr
from jaxbg.solve.program import AnyArray, Program, namespace

_ROUNDING = 1e-9  # of the pulse's charge


class Carrier(NamedTuple):
    """An ion that could carry the stimulus."""

    ion: str
    inside: str
    outside: str
    valence: float


class Drift(eqx.Module):
    """The change in each moiety with each beat. `changes` has them on its last axis, in fmol."""

    changes: AnyArray
    pulse_charge: AnyArray  # fmol
    _model: BaseModel
    _carried: bool = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return laws_of(self._model.structure).names

    @property
    def drifts(self) -> AnyArray:
        """Whether any moiety changes, so that pacing can reach no steady state."""
        drifts = (self.changes != 0).any(axis=-1)
        return bool(drifts) if isinstance(drifts, np.bool_) else drifts

    @property
    def broken(self) -> dict[str, AnyArray]:
        """The moieties that change, with the fmol that each gains in a beat."""
        columns = zip(self.names, np.moveaxis(np.asarray(self.changes), -1, 0), strict=True)
        return {name: change for name, change in columns if np.any(change)}

    @property
    def carriers(self) -> tuple[Carrier, ...]:
        """The ions that would keep every moiety if they carried the stimulus."""
        structure = self._model.structure
        if CHARGE not in self.names:
            return ()
        found = []
        for (inside, outside), ion in ion_pairs(structure).items():
            *others, charge = _transfer(structure, inside, outside)(self._model.values)[0].T
            if not np.any(others) and np.all(np.abs(charge) > _ROUNDING) and np.ptp(charge) < _ROUNDING:
                found.append(Carrier(ion, inside, outside, round(-float(np.mean(charge)), 9)))
        return tuple(found)

    @property
    def message(self) -> str:
        """Which moieties break, by how much, and what would mend it."""
        name = self._model.name
        if not self.broken:
            return f"The stimulus keeps every moiety of {name}, so it causes no drift."
        changes = " and ".join(
            f"{moiety!r} by {max(np.ravel(change), key=abs):+.3g} fmol" for moiety, change in self.broken.items()
        )
        return (
            f"{name} drifts, and has no paced steady state: each beat, the stimulus changes the conserved "
            f"moiety {changes}, which no reaction can undo. {self._remedy()}"
        )

    def __repr__(self) -> str:
        return f"Drift(names={self.names}, changes={self.changes})"

    def _remedy(self) -> str:
        own, carriers = self._model.structure.stimulus, self.carriers
        if not carriers:
            return "No ion of the model can carry the stimulus. Add one that has a way across the membrane."
        for ion, *pair, valence in carriers:
            if not self._carried and own and tuple(own.carrier or ()) == tuple(pair) and own.valence == valence:
                return f"Use the conservative stimulus, which {ion} carries from {pair[1]} to {pair[0]}."
        first = min(carriers, key=lambda carrier: carrier.ion != "K")
        return (
            f"Let {' or '.join(carrier.ion for carrier in carriers)} carry it: give the model's Stimulus "
            f"carrier={(first.inside, first.outside)} and valence={first.valence:g}, and pace conservatively."
        )


def drift_under(model: BaseModel, pulse: Stimulus, conservative: bool) -> Drift:
    structure = network_of(model)
    if not structure.has_membrane:
        raise InputError(f"{model.name} has no membrane, so no stimulus can make it drift.")
    xp = namespace(model, pulse.amplitude, pulse.duration)
    carried = conservative and pulse.carrier is not None
    per_charge = xp.asarray([name == CHARGE for name in laws_of(structure).names], dtype=float)
    if pulse.carrier and carried:
        per_charge = per_charge + _transfer(structure, *pulse.carrier)(model.values)[0] / pulse.valence
    charge = xp.asarray(pulse.amplitude * pulse.duration * model["Cm"] / structure.constants.faraday)
    changes = xp.where(xp.abs(per_charge) > _ROUNDING, per_charge, 0.0) * charge[..., None]
    return Drift(changes, charge, model, carried)


@functools.lru_cache(maxsize=64)
def surely_conserves(structure: Structure, conservative: bool) -> bool:
    """A test that needs no moieties: the stimulus does what a pore does, or moves a charge that is free."""
    own = structure.stimulus
    if not (conservative and own and own.carrier):
        return not structure.conserves_charge
    pore = ({own.carrier[0]: -1, own.carrier[1]: 1}, (("", own.valence),), ())
    return any((dict(r.change), r.zf, r.zr) == pore for r in structure.reactions)


@functools.lru_cache(maxsize=256)
def _transfer(structure: Structure, inside: str, outside: str) -> Program:
    """The change in each moiety when 1 fmol goes from `outside` to `inside`, its charge left aside."""
    moved = {inside: ONE, outside: as_expr(-1.0)}
    return Program([value_symbols(structure)], [laws_of(structure).totals(moved, ZERO)])
