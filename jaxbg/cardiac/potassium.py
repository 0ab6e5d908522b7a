"""The three potassium channels: the inward rectifier K1, the delayed rectifier K and the plateau channel Kp."""

import math
from collections.abc import Mapping

from jaxbg.cardiac.constants import GATES, PERMEABILITIES, GateKinetics
from jaxbg.network.parts import Channel, Pore


def potassium_channels(
    gates: Mapping[str, GateKinetics] = GATES, permeabilities: Mapping[str, float] = PERMEABILITIES
) -> list[Channel]:
    delayed = [gates["X"].gate("X", 0.2, copies=2), gates["Xi"].gate("Xi", 0.2)]
    return [
        Channel("K1", [gates["K1"].gate("K1", 0.2)], [_sensitive_pore(permeabilities["K1"])], count=4261),
        Channel("K", delayed, [_sensitive_pore(permeabilities["K"])], count=5369),
        Channel("Kp", [gates["Kp"].gate("Kp", 0.2)], [Pore("K", permeabilities["Kp"])], count=725),
    ]


def _sensitive_pore(permeability: float) -> Pore:
    """A pore that scales with the root of extracellular K, from its permeability at 5.4 mM."""
    return Pore("K", permeability / math.sqrt(5.4), modifiers={"Ke": 0.5})
