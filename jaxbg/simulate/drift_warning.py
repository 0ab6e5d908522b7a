"""The warning that a paced model will drift."""

import warnings

from jaxbg.network.base import BaseModel
from jaxbg.network.moieties_drift import drift_under, surely_conserves
from jaxbg.network.structure import Structure
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol
from jaxbg.solve.program import is_traced


class DriftWarning(UserWarning):
    """The stimulus changes a conserved moiety with every beat."""


def warn_of_drift(model: BaseModel, protocol: Protocol) -> None:
    """Silent under a JAX transformation, where the size of the pulse is not known."""
    if not isinstance(protocol, Pacing) or not isinstance(model.structure, Structure):
        return
    conservative = protocol.stimulus == "conservative"
    if surely_conserves(model.structure, conservative) or is_traced(model, protocol):
        return
    found = drift_under(model, protocol.resolved(model), conservative)
    if found.drifts:
        warnings.warn(found.message, DriftWarning, stacklevel=3)
