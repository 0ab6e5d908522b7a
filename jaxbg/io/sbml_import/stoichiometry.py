"""What any SBML network has, whatever its kinetic laws."""

import math
import warnings
from fractions import Fraction
from typing import NamedTuple

from jaxbg.errors import InputError
from jaxbg.files import PathLike
from jaxbg.io.safe_xml import read_xml
from jaxbg.io.sbml_import.formulae import Unreadable
from jaxbg.io.sbml_import.membrane import has_membrane
from jaxbg.io.sbml_import.source import Source, rational
from jaxbg.io.sbml_import.units import unit_of


class SbmlStoichiometry(NamedTuple):
    """Species and reactions by their ids."""

    name: str
    amounts: dict[str, float]  # at the start; NaN where the file gives none
    unit: str  # of the amounts
    changes: dict[str, dict[str, Fraction]]  # each reaction's net change in each species
    chemostats: tuple[str, ...]  # boundary and constant species, and those that a rule sets
    has_membrane: bool  # it is a cell that jaxbg wrote, whose charge is a moiety of the loaded model


def read_stoichiometry(path: PathLike) -> SbmlStoichiometry:
    """The network of an SBML file, which need not be a bond graph."""
    source = Source(path, read_xml(path))
    if not source.species:
        raise InputError(f"{path} has no species, so it has no stoichiometry. Give a file with reactions.")
    held = [s for s in source.species if source.is_held(s) or s in source.assigned or s in source.integrated]
    changes = {}
    for name, reaction in source.reactions.items():
        try:
            changes[name] = {s: n * rational(source.conversion(s)) for s, n in source.change(reaction).items()}
        except Unreadable as problem:
            raise InputError(f"{source.place(reaction)}: the reaction {name} {problem}.") from None
    if switched := sorted(source.switched.intersection(source.species).difference(held)):
        warnings.warn(
            f"{path}: events change {', '.join(switched)}, so their moieties hold between events only.",
            stacklevel=2,
        )
    units = {
        str(unit_of(source.model, "substance", species.getSubstanceUnits()))
        for name, species in source.species.items()
        if name not in held
    }
    return SbmlStoichiometry(
        source.name,
        {name: _amount(source, name) for name in source.species},
        units.pop() if len(units) == 1 else "substance",
        changes,
        tuple(held),
        has_membrane(source),
    )


def _amount(source: Source, name: str) -> float:
    try:
        return source.at_start(name).payload * source.size(name)
    except Unreadable:
        return math.nan
