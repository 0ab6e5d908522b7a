"""The whole cell, in its three variants and from its three initial conditions."""

import math
from collections.abc import Mapping

from jaxbg.cardiac.buffers import calcium_buffers
from jaxbg.cardiac.constants import CAPACITANCE, GATES, INSIDE, OUTSIDE, PERMEABILITIES, GateKinetics
from jaxbg.cardiac.exchanger import sodium_calcium_exchanger
from jaxbg.cardiac.l_type import l_type_channel
from jaxbg.cardiac.potassium import potassium_channels
from jaxbg.cardiac.pump import sodium_potassium_pump
from jaxbg.cardiac.sodium import sodium_channel
from jaxbg.errors import unknown_name
from jaxbg.network.base import Stimulus
from jaxbg.network.model import Model
from jaxbg.network.parts import Constants, Equilibrium, Membrane, Species, Transporter

# mM
_INSIDE = {"Ki": 145.0, "Nai": 10.0, "Cai": 0.12e-3}
_OUTSIDE = {"Ke": 5.4, "Nae": 140.0, "Cae": 1.8}
_METABOLITES = {"MgATP": 6.95, "MgADP": 0.035, "Pi": 0.3971, "H": 1e3 * 10**-7.095}

CHEMOSTATS = {
    "A": (*_METABOLITES,),
    "B": (*_METABOLITES, *_OUTSIDE),
    "C": (*_METABOLITES, *_OUTSIDE, *_INSIDE),
}
# The fmol that each initial condition adds to the first.
_SHIFTS: dict[int, dict[str, float]] = {
    1: {},
    2: {"Ki": -38.0, "Nai": 38.0},
    3: {"Ki": -10.364, "Ke": 10.364, "Nai": 10.364, "Nae": -10.364},
}
_INITIAL_CHARGE = -13039.0  # fC
_HYDROLYSIS = 11900.0  # J/mol, the standard free energy with concentrations in M
STIMULUS = Stimulus(amplitude=300.0, duration=1e-4, start=0.3, period=1.0, baseline="end", carrier=("Ki", "Ke"))


def cell(
    variant: str = "B",
    ic: int = 1,
    *,
    calcium_inactivation: str = "simulated",
    gates: Mapping[str, GateKinetics] | None = None,
    permeabilities: Mapping[str, float] | None = None,
    exchanger: Transporter | None = None,
) -> Model:
    """The cell of Pan et al.: 73 species and 92 reactions.

    In variant A all ions vary, in B those inside the cell, and in C none. `calcium_inactivation` is
    "simulated", which gives the paper's figures, or "intended". `gates`, `permeabilities` and `exchanger`
    replace the published kinetics.
    """
    for kind, names, known in (
        ("variant", [variant], CHEMOSTATS),
        ("initial condition", [ic], _SHIFTS),
        ("gate", gates or (), GATES),
        ("permeability", permeabilities or (), PERMEABILITIES),
    ):
        for name in set(names) - set(known):
            raise unknown_name(kind, name, map(str, known))
    gates, permeabilities = GATES | dict(gates or {}), PERMEABILITIES | dict(permeabilities or {})
    species = [
        Species(
            name,
            value + _SHIFTS[ic].get(name, 0) / volume,
            volume=volume,
            chemostat=name in CHEMOSTATS[variant],
        )
        for group, volume in ((_INSIDE, INSIDE), (_OUTSIDE, OUTSIDE), (_METABOLITES, INSIDE))
        for name, value in group.items()
    ]
    return Model(
        Membrane(CAPACITANCE, 1e3 * _INITIAL_CHARGE / CAPACITANCE, stimulus=STIMULUS, calcium="Cai"),
        species,
        sodium_channel(gates, permeabilities),
        potassium_channels(gates, permeabilities),
        l_type_channel(gates, permeabilities, calcium_inactivation),
        sodium_potassium_pump(),
        exchanger or sodium_calcium_exchanger(),
        calcium_buffers(_INSIDE["Cai"]),
        Equilibrium("MgATP <-> MgADP + Pi + H", 1e6 * math.exp(-_HYDROLYSIS / Constants().thermal_energy)),
        name="cardiac",
    )
