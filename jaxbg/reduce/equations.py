"""Differential equations with names: what `simulate` needs of any model, bond graph or not."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxbg.network.base import BaseModel, Quantity, Stimulus
from jaxbg.solve.expression import Expr, symbols, walk

# The protocol's input: the depolarising stimulus in A/F, or under a voltage clamp the slope in mV/s.
# CARRIED is 1 where the stimulus moves its carrier ion, and 0 where it moves charge alone.
DRIVE, CARRIED = symbols("protocol", 2)


class Output(NamedTuple):
    expression: Expr
    unit: str


class State(NamedTuple):
    """A variable of the equations. Its error is held below rtol * (|value| + floor)."""

    name: str
    symbol: Expr
    initial: Expr  # of the model's values
    rate: Expr  # per second; of the states, the values, DRIVE and CARRIED
    floor: Expr  # of the model's values


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """An autonomous system in seconds. The model's value `name` appears in it as `symbol(name)`.

    A state's own symbol differs from that of its initial value: take it from `symbols("y", n)`.
    """

    states: tuple[State, ...]
    # Everything that a solution gives by name, of the states and the values.
    # Fluxes are named "flux:NAME" and currents "current:NAME".
    outputs: Mapping[str, Output]
    # For each initial value of the model, the expression that makes a new run go on from a state.
    restart: Mapping[str, Expr]
    voltage: int | None = None  # the state that is the membrane potential, in mV
    calcium: int | None = None  # the state whose peak is reported, in mM
    fixed_calcium: Expr | None = None  # its value, where it is no state because it cannot change
    # The outputs that are reported at the end of each beat, by the key to report them under.
    reported: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # Quantities that are not states but whose error matters, each with its floor.
    guarded: tuple[tuple[Expr, Expr], ...] = ()
    # Conserved quantities that are still among the states, by name. A steady state keeps their values.
    invariants: Mapping[str, Expr] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class EquationStructure:
    """The static half of an `EquationModel`. Those with the same names and expressions are equal."""

    name: str
    quantities: tuple[Quantity, ...]
    stimulus: Stimulus | None
    equations: Equations

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {quantity.name: position for position, quantity in enumerate(self.quantities)}

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return _hashable(self)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, EquationStructure) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        # With each expression after its arguments, pickle does not recurse to the depth of the equations.
        rates = walk(state.rate for state in self.equations.states)
        return list(rates), {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        vars(self).update(state[1])


def _hashable(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return tuple(_hashable(getattr(value, field.name)) for field in dataclasses.fields(value))
    return tuple(value.items()) if isinstance(value, Mapping) else value


class EquationModel(BaseModel):
    """A model that is given as equations and has no stoichiometry, such as one read from CellML."""
