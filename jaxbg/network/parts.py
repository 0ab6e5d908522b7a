"""What a modeller writes. Amounts are in fmol, volumes in pL, concentrations in mM and time in s."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx

from jaxbg.errors import InputError
from jaxbg.network.base import Stimulus


def _static(default: Any) -> Any:
    return eqx.field(static=True, default=default, kw_only=True)


def _number(default: Any = None) -> Any:
    return eqx.field(default=default, kw_only=True)


class Constants(NamedTuple):
    """Physical constants. The defaults are rounded as Pan et al. rounded them."""

    temperature: float = 310.0  # K
    gas: float = 8.314  # J/(mol K)
    faraday: float = 96485.0  # C/mol
    avogadro: float = 6.022e23  # 1/mol

    @property
    def thermal_energy(self) -> float:
        """RT, in J/mol."""
        return self.gas * self.temperature

    @property
    def thermal_voltage(self) -> float:
        """RT/F, in mV."""
        return 1e3 * self.thermal_energy / self.faraday


class Species(eqx.Module):
    """A Ce component, whose chemical potential is RT ln(K x).

    With the default volume of 1 the concentration is the amount, which suits the states of a transporter.
    Leave out `K` (1/fmol) to have it found from the kinetic constants. A chemostat stays constant.
    For a concentration that is not in mM, `unit` is its label and `volume` the fmol that one unit stands for.
    """

    name: str = eqx.field(static=True)
    concentration: float
    volume: float = _static(1.0)
    K: float | None = _number()
    chemostat: bool = _static(False)
    unit: str | None = _static(None)


class Reaction(eqx.Module):
    """An Re component, given by `kf` and `kr` (in mM and s) or by `kappa` (fmol/s).

    The two directions grow with the voltage as exp(zf u) and exp(zr u), with u = FV/RT, and each turn carries
    zr - zf charges into the cell. The `law` is one of:

    - "mass_action": Marcelin-de Donder, kappa (exp(Af/RT) - exp(Ar/RT));
    - "ghk": the same times z u / (exp(z u) - 1), with z = zf - zr;
    - "linear": kappa (Af - Ar)/RT, times the activity of any species that is on both sides;
    - "source": the constant flux kappa, of either sign.

    Currents and energies are summed by `component`, which defaults to the reaction's own name.
    """

    name: str = eqx.field(static=True)
    equation: str = eqx.field(static=True)
    kf: float | None = None
    kr: float | None = None
    zf: float = 0.0
    zr: float = 0.0
    kappa: float | None = _number()
    law: str = _static("mass_action")
    component: str | None = _static(None)


class Equilibrium(eqx.Module):
    """A fact that the species' K must respect, with no flux: products over reactants at equilibrium, in mM."""

    equation: str = eqx.field(static=True)
    constant: float


class Transporter(eqx.Module):
    """A pump, exchanger, enzyme or buffer: each reaction turns one of its states into another.

    `scale` multiplies the amount of every state.
    """

    name: str = eqx.field(static=True)
    states: Sequence[Species] = eqx.field(converter=tuple)
    reactions: Sequence[Reaction] = eqx.field(converter=tuple)
    scale: float = _number(1.0)


class Membrane(eqx.Module):
    """The capacitor: fF, and the initial voltage in mV. `calcium` names the species whose peak is reported."""

    capacitance: float
    voltage: float = 0.0
    stimulus: Stimulus | None = _static(None)
    calcium: str | None = _static(None)


class Gate(eqx.Module):
    """A Markov scheme that opens and shuts a channel, in `copies` that move independently.

    `states` gives each state's fraction at the start. A reaction turns one state into another, and may bind
    or release species of the model. `K` goes with reactions that are given by kappa.
    """

    name: str = eqx.field(static=True)
    states: Mapping[str, float]
    reactions: Sequence[Reaction] = eqx.field(converter=tuple)
    open: Sequence[str] = eqx.field(static=True, converter=lambda names: _as_names(names))
    copies: int = _static(1)
    K: Mapping[str, float] | None = _number()
    # JAX sorts a dict's keys, so the order of the states is kept apart.
    order: tuple[str, ...] = _static(())

    def __post_init__(self) -> None:
        if set(self.order) != set(self.states):
            self.order = tuple(self.states)

    @classmethod
    def two_state(
        cls, name: str, alpha: float, zf: float, beta: float, zr: float, *, start: float, copies: int = 1
    ) -> "Gate":
        """A gate that opens at alpha exp(zf u) and closes at beta exp(zr u), in 1/s. `start` is open at first."""
        opening = Reaction(name, "closed <-> open", alpha, beta, zf, zr)
        return cls(name, {"closed": 1 - start, "open": start}, [opening], ["open"], copies=copies)


def _as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


_VALENCES = {"Na": 1, "K": 1, "H": 1, "Li": 1, "Cs": 1, "Ca": 2, "Mg": 2, "Ba": 2, "Cl": -1}


class Pore(eqx.Module):
    """The way through an open channel for one ion, whose species are by default its name plus "i" and "e".

    Give the `permeability` (pL/s, GHK) or the `conductance` (nS, ohmic) with every channel open, or `kappa`
    (1/s) with its `law`. `modifiers` maps species to the powers of their concentrations that multiply a GHK
    pore's flux.
    """

    ion: str = eqx.field(static=True)
    permeability: float | None = None
    conductance: float | None = _number()
    kappa: float | None = _number()
    law: str = _static("ghk")
    inside: str = _static("")
    outside: str = _static("")
    valence: float = _static(0)
    modifiers: Any = eqx.field(static=True, default=(), kw_only=True, converter=lambda m: tuple(dict(m).items()))

    def __post_init__(self) -> None:
        self.inside = self.inside or f"{self.ion}i"
        self.outside = self.outside or f"{self.ion}e"
        self.valence = self.valence or _VALENCES.get(self.ion, 0)
        if self.conductance is not None:
            self.law = "linear"
        if not self.valence:
            raise InputError(f"The valence of {self.ion!r} is not known. Give it: Pore(..., valence=1).")
        if sum(value is not None for value in (self.permeability, self.conductance, self.kappa)) != 1:
            raise InputError(f"The {self.ion} pore needs exactly one of permeability, conductance and kappa.")


class Channel(eqx.Module):
    """`count` channels, each open when all its gates are. `scale` multiplies the flux through its pores.

    The channel's states are the product of its gates' states, and start at the product of their fractions.
    For another start, `start` gives the fraction in each state by name; the gates are then not lumped.
    """

    name: str = eqx.field(static=True)
    gates: Sequence[Gate] = eqx.field(converter=tuple)
    pores: Sequence[Pore] = eqx.field(converter=tuple)
    count: float = 1000.0
    scale: float = _number(1.0)
    start: Mapping[str, float] | None = _number()


Part = Species | Reaction | Equilibrium | Transporter | Membrane | Channel
