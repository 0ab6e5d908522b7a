"""The warning that a paced model will drift."""

from jaxbg.network.base import BaseModel
from jaxbg.simulate.protocol import Protocol


def warn_of_drift(model: BaseModel, protocol: Protocol) -> None:
    pass
