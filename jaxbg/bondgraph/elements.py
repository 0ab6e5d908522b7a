"""The components and junctions of a bond graph.

An electrical bond carries mV and pA, and a chemical bond J/mol and fmol/s.
"""

from dataclasses import KW_ONLY, dataclass

from jaxbg.errors import InputError
from jaxbg.network.base import Quantity, Stimulus, checked


@dataclass(frozen=True)
class Element:
    name: str


@dataclass(frozen=True)
class Store(Element):
    """An element that sets its own effort. Several bonds may meet at it, as at a 0 junction."""


@dataclass(frozen=True)
class C(Store):
    """A capacitor, in fF, with its first voltage in mV. `stimulus` and `calcium` are those of `Membrane`."""

    capacitance: float
    voltage: float = 0.0
    _: KW_ONLY
    stimulus: Stimulus | None = None
    calcium: str | None = None


@dataclass(frozen=True)
class Ce(Store):
    """A species, whose effort is RT ln(K x), with x = concentration * volume in fmol and K in 1/fmol."""

    concentration: float
    K: float = 1.0
    _: KW_ONLY
    volume: float = 1.0
    chemostat: bool = False


@dataclass(frozen=True)
class Se(Store):
    """A constant effort: a `voltage` in mV, or a chemical `potential` in J/mol."""

    _: KW_ONLY
    voltage: float | None = None
    potential: float | None = None

    def __post_init__(self) -> None:
        _require_one(self, "voltage", "potential")


@dataclass(frozen=True)
class Load(Element):
    """An element that sets its own flow. Currents and energies are summed by `component`, or by its name."""

    _: KW_ONLY
    component: str | None = None


@dataclass(frozen=True)
class R(Load):
    """A linear resistor: in GOhm on an electrical bond, and in (J/mol)/(fmol/s) on a chemical one."""

    resistance: float


@dataclass(frozen=True)
class Re(Load):
    """A reaction, with the flow kappa (exp(Af/RT) - exp(Ar/RT)) in fmol/s.

    The bond that points into it brings Af, and the bond that points out of it Ar.
    """

    kappa: float


@dataclass(frozen=True)
class Re_GHK(Re):
    """An Re whose flow is multiplied by m / (exp(m) - 1), with m = Am/RT.

    Am is the electrical part of Af - Ar. A bond into "NAME.modulator" may show it, and carries no flow.
    """


@dataclass(frozen=True)
class Sf(Load):
    """A constant flow along its bond: a `current` in pA, or a `flux` in fmol/s."""

    _: KW_ONLY
    current: float | None = None
    flux: float | None = None

    def __post_init__(self) -> None:
        _require_one(self, "current", "flux")


@dataclass(frozen=True)
class TF(Element):
    """A transformer, which conserves power. Give one of:

    - `ratio`: the effort on the side of the reaction or resistor, over that on the side of the stores;
    - `z`: it joins an electrical bond to a chemical one, whose effort is zF times the voltage.
    """

    ratio: float | None = None
    _: KW_ONLY
    z: float | None = None

    def __post_init__(self) -> None:
        _require_one(self, "ratio", "z")


@dataclass(frozen=True)
class Zero(Element):
    """A 0 junction: its bonds have one effort, and the flows in equal the flows out."""


@dataclass(frozen=True)
class One(Element):
    """A 1 junction: its bonds have one flow, and the efforts in equal the efforts out."""


def label(element: Element) -> str:
    """As a bond graph writes it, such as "Ce:A"."""
    kind = {Zero: "0", One: "1"}.get(type(element), type(element).__name__)
    return f"{kind}:{element.name}"


def number(element: Element, field: str, domain: str = "real") -> float:
    return checked(Quantity(f"The {field} of {label(element)}", "", "parameter", domain), getattr(element, field))


def _require_one(element: Element, first: str, second: str) -> None:
    if (getattr(element, first) is None) == (getattr(element, second) is None):
        raise InputError(f"{label(element)} needs exactly one of {first} and {second}.")
