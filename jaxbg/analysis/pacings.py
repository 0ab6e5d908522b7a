"""One `Pacing` from another."""

from typing import Any

from jaxbg.simulate.pacing import Pacing

_SETTINGS = ("period", "beats", "amplitude", "duration", "start", "stimulus", "baseline")


def repaced(pacing: Pacing, **changes: Any) -> Pacing:
    return Pacing(**{name: getattr(pacing, name) for name in _SETTINGS} | changes)
