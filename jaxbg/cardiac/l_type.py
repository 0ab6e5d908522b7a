"""The L-type calcium channel."""

from collections.abc import Mapping

from jaxbg.cardiac.constants import GATES, PERMEABILITIES, GateKinetics
from jaxbg.errors import unknown_name
from jaxbg.network.parts import Channel, Gate, Pore, Reaction

_BINDING = 1.18805e8  # 1/(mM^2 s)
# The release rate in 1/s. Pan et al. meant half the channels to shut at 0.6 uM, and simulated 34 uM.
_RELEASE = {"simulated": 1.40290e5, "intended": _BINDING * 0.6e-3**2}
_BETWEEN_OPEN_STATES = 1e5  # 1/s


def l_type_channel(
    gates: Mapping[str, GateKinetics] = GATES,
    permeabilities: Mapping[str, float] = PERMEABILITIES,
    calcium_inactivation: str = "simulated",
) -> Channel:
    if calcium_inactivation not in _RELEASE:
        raise unknown_name("calcium inactivation", calcium_inactivation, _RELEASE)
    release = Reaction("fCa", "bound <-> free + 2 Cai", _RELEASE[calcium_inactivation], _BINDING)
    calcium_gate = Gate("fCa", {"free": 0.1, "bound": 0.9}, [release], open=["free"])
    scheme = [gates["d"].gate("d", 0.01), _f_gate(gates["f1"], gates["f2"]), calcium_gate]
    return Channel("LCC", scheme, [Pore("Ca", permeabilities["CaL"]), Pore("K", permeabilities["KL"])], count=50000)


def _f_gate(first: GateKinetics, second: GateKinetics) -> Gate:
    """Two open states give the U-shaped inactivation curve. Detailed balance fixes the step between them."""
    ratio = first.beta * second.alpha / (first.alpha * second.beta)
    charge = first.zr + second.zf - first.zf - second.zr
    reactions = [
        Reaction("f1", "C <-> O1", first.alpha, first.beta, first.zf, first.zr),
        Reaction("f2", "C <-> O2", second.alpha, second.beta, second.zf, second.zr),
        Reaction("f3", "O1 <-> O2", _BETWEEN_OPEN_STATES * ratio, _BETWEEN_OPEN_STATES, zf=charge),
    ]
    return Gate("f", {"C": 0.005, "O1": 0.99, "O2": 0.005}, reactions, open=["O1", "O2"])
