"""The cell's geometry and its published channel kinetics, as Pan et al. simulated them."""

from typing import NamedTuple

from jaxbg.network.parts import Gate

INSIDE = 38.0  # pL
OUTSIDE = 5.182  # pL
CAPACITANCE = 153400.0  # fF
AREA = 1.534e-4  # cm2, of the capacitive membrane


class GateKinetics(NamedTuple):
    """Opens at alpha exp(zf u) and closes at beta exp(zr u), in 1/s, with u = FV/RT."""

    alpha: float
    zf: float
    beta: float
    zr: float

    def gate(self, name: str, start: float, copies: int = 1) -> Gate:
        return Gate.two_state(name, *self, start=start, copies=copies)


GATES = {
    "m": GateKinetics(12516.4361, 0.495410166, 79.9995949, -2.42839558),
    "h": GateKinetics(3.35393265e-4, -4.18918529, 799.902822, 1.29951024),
    "j": GateKinetics(1.30787335e-4, -4.03814902, 422.758224, 1.42808793),
    "K1": GateKinetics(1127.33948, 0.0335689858, 13544806.4, 3.11533672),
    "X": GateKinetics(2.23171598, 0.519231812, 0.574988897, -0.731689512),
    "Xi": GateKinetics(995.893077, 0.0, 172.602614, 0.832160084),
    "Kp": GateKinetics(999.846441, 0.0, 3497.40177, -4.46694627),
    "d": GateKinetics(486.761908, 2.14041176, 98.0238686, -2.14041176),
    "f1": GateKinetics(0.896737329, -1.1495052, 36.3469867, 1.89932397),
    "f2": GateKinetics(1.64232462, 0.721618022, 35.5981345, -0.522881753),
}

# pL/s. CaL and KL are the L-type channel's two pores.
PERMEABILITIES = {
    "Na": 9.0601667,
    "K1": 1.1200014,
    "K": 0.22988348,
    "Kp": 0.01360324,
    "CaL": 28.247076,
    "KL": 0.02220465,
}
