"""The fast sodium channel."""

from collections.abc import Mapping

from jaxbg.cardiac.constants import GATES, PERMEABILITIES, GateKinetics
from jaxbg.network.parts import Channel, Pore


def sodium_channel(
    gates: Mapping[str, GateKinetics] = GATES, permeabilities: Mapping[str, float] = PERMEABILITIES
) -> Channel:
    scheme = [gates["m"].gate("m", 0.1, copies=3), gates["h"].gate("h", 0.1), gates["j"].gate("j", 0.1)]
    return Channel("Na", scheme, [Pore("Na", permeabilities["Na"])], count=122720)
