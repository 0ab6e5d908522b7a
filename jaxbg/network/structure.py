"""The static half of a bond graph model: who reacts with whom, and no number that a user may change.

It is held gate by gate. A gate's states are species and its transitions are reactions, so that no change of a
parameter can make two gates of a channel depend on each other.
"""

import dataclasses
import functools
import hashlib
import itertools
import math
from typing import NamedTuple

from jaxbg.network.base import Quantity, Stimulus
from jaxbg.network.notation import Side, net_change
from jaxbg.network.parts import Constants

# A constant plus multiples of the model's values. The constant's key is "".
Affine = tuple[tuple[str, float], ...]


class SpeciesSpec(NamedTuple):
    name: str
    volume: float
    chemostat: bool
    owner: str | None  # the transporter or gate whose state it is
    unit: str = ""


def default_unit(owner: str | None, volume: float) -> str:
    return "fmol" if owner and volume == 1 else "mM"


class ReactionSpec(NamedTuple):
    name: str
    forward: Side
    reverse: Side
    law: str
    component: str
    owner: str | None  # the transporter or gate whose states it moves
    pore: bool = False  # of the channel `component`
    zf: Affine = ()
    zr: Affine = ()

    @property
    def change(self) -> Side:
        return net_change(self.forward, self.reverse)


class GateSpec(NamedTuple):
    name: str
    states: tuple[str, ...]
    open: tuple[str, ...]
    copies: int

    @property
    def fractions(self) -> dict[str, str]:
        """For each state but the first, which holds the rest, the name of the value that gives its start."""
        if self.states == (f"{self.name}.closed", f"{self.name}.open"):
            return {self.states[1]: self.name}
        return {state: state for state in self.states[1:]}

    @property
    def level_count(self) -> int:
        return math.comb(len(self.states) + self.copies - 1, self.copies)

    @property
    def levels(self) -> list[tuple[int, ...]]:
        """The ways to share the copies among the states, as the number of copies in each."""
        choices = itertools.combinations_with_replacement(range(len(self.states)), self.copies)
        return [tuple(map(choice.count, range(len(self.states)))) for choice in choices]


class ChannelSpec(NamedTuple):
    name: str
    gates: tuple[GateSpec, ...]
    lumpable: bool

    @property
    def states(self) -> dict[tuple[tuple[int, ...], ...], str]:
        """The name of each combination of the gates' levels: Na_S311 is m at level 3, h at 1 and j at 1."""
        separator = "_" if any(gate.level_count > 10 for gate in self.gates) else ""
        return {
            tuple(level for _, level in choice): f"{self.name}_S{separator.join(str(n) for n, _ in choice)}"
            for choice in itertools.product(*(list(enumerate(gate.levels)) for gate in self.gates))
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    name: str
    constants: Constants
    species: tuple[SpeciesSpec, ...]
    reactions: tuple[ReactionSpec, ...]
    channels: tuple[ChannelSpec, ...]
    transporters: tuple[str, ...]
    has_membrane: bool
    stimulus: Stimulus | None
    calcium: str | None
    quantities: tuple[Quantity, ...]
    conserves_charge: bool
    # Species by falling initial amount. A moiety's largest member loses the fewest digits as a remainder.
    by_abundance: tuple[str, ...]

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {quantity.name: position for position, quantity in enumerate(self.quantities)}

    @functools.cached_property
    def digest(self) -> str:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return hashlib.sha256(repr(fields).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Structure({self.name!r})"
