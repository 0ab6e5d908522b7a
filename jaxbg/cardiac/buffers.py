"""The calcium buffers, troponin and calmodulin."""

from jaxbg.cardiac.constants import INSIDE
from jaxbg.network.parts import Reaction, Species, Transporter

_BINDING = 1e6  # fmol/(mM^2 s)


def calcium_buffers(calcium: float) -> list[Transporter]:
    """Both buffers, in equilibrium with `calcium` (mM)."""
    return [_buffer("TRPN", 0.07, 0.5e-3, calcium), _buffer("CMDN", 0.05, 2.38e-3, calcium)]


def _buffer(name: str, total: float, dissociation: float, calcium: float) -> Transporter:
    bound = total * calcium / (calcium + dissociation)
    states = [Species(name, total - bound, volume=INSIDE), Species(f"{name}Ca", bound, volume=INSIDE)]
    binding = Reaction(name, f"{name} + Cai <-> {name}Ca", _BINDING, _BINDING * dissociation)
    return Transporter(name, states, [binding])
