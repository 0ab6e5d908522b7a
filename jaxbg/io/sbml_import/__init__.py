"""SBML levels 2 and 3: reversible mass action as a bond graph, and any network as its stoichiometry."""

import contextlib
import warnings

from jaxbg.errors import InputError
from jaxbg.files import PathLike
from jaxbg.io.model_file import parse_model
from jaxbg.io.safe_xml import read_xml
from jaxbg.io.sbml_annotation import stored_model
from jaxbg.io.sbml_import.network import bond_graph
from jaxbg.io.sbml_import.source import NotABondGraph, Source
from jaxbg.io.sbml_import.stoichiometry import read_stoichiometry
from jaxbg.network.model import Model

__all__ = ["NotABondGraph", "read_sbml", "read_stoichiometry"]


def read_sbml(path: PathLike, *, rebalance: bool = False) -> Model:
    """Species keep the file's ids and units, and time is in seconds."""
    text = read_xml(path)
    stored, original = stored_model(text), None
    if stored is not None:
        with contextlib.suppress(InputError):
            original = parse_model(stored.text, f"the annotation of {path}")
        if original is not None and stored.is_current:
            return original
    model = bond_graph(Source(path, text), rebalance, original)
    if stored is not None:
        flattened = original is not None and (original.structure.channels or original.structure.transporters)
        warnings.warn(
            f"{path} has changed since jaxbg wrote it, so its reactions are read, and not its annotation."
            + " Its channels and transporters become plain species and reactions." * bool(flattened),
            stacklevel=2,
        )
    return model
