"""Drift, foretold without simulating."""

from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel
from jaxbg.network.moieties import network_of
from jaxbg.network.moieties_drift import Drift, drift_under
from jaxbg.simulate.pacing import Pacing


def drift(model: BaseModel, pacing: Pacing | None = None) -> Drift:
    """How each beat's stimulus changes each conserved moiety. By default the stimulus is the model's own."""
    network_of(model)
    pacing = Pacing() if pacing is None else pacing
    if not isinstance(pacing, Pacing):
        raise InputError("drift takes a model and then a Pacing, such as Pacing(stimulus='nonconservative').")
    return drift_under(model, pacing.resolved(model), pacing.stimulus == "conservative")
