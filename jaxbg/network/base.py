"""What every kind of model has: one vector of named numbers, which is all that JAX sees of it."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.solve.program import AnyArray, is_traced, namespace


class Quantity(NamedTuple):
    """One of a model's numbers."""

    name: str
    unit: str
    kind: str  # "initial", "chemostat", "parameter" or "scale"
    domain: str = "real"  # or "positive", "nonnegative" or "fraction"


class Stimulus(NamedTuple):
    """A model's own stimulus, which `Pacing` uses unless told otherwise."""

    amplitude: float  # depolarising when positive, in A/F (which is mV/ms)
    duration: float  # s
    start: float = 0.3  # s, of the first pulse
    period: float = 1.0  # s
    baseline: str = "diastolic"  # of APD90; or "end"
    carrier: tuple[str, str] | None = None  # the species that the current moves (inside, outside)
    valence: float = 1.0  # of the carrier


class Layout(Protocol):
    """The static half of a model. It is hashable and can be pickled."""

    @property
    def name(self) -> str: ...
    @property
    def quantities(self) -> tuple[Quantity, ...]: ...
    @property
    def index(self) -> Mapping[str, int]: ...
    @property
    def stimulus(self) -> Stimulus | None: ...


_DOMAINS = {
    "real": (-np.inf, np.inf, "a finite number"),
    "positive": (np.finfo(float).tiny, np.inf, "a finite number above 0"),
    "nonnegative": (0.0, np.inf, "a finite number, 0 or more"),
    "fraction": (0.0, 1.0, "between 0 and 1"),
}


def checked(quantity: Quantity, value: Any) -> float:
    """`value` as a float, if it suits the quantity."""
    low, high, wanted = _DOMAINS[quantity.domain]
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not (np.isfinite(number) and low <= number <= high):
        unit = f" (in {quantity.unit})" if quantity.unit else ""
        raise InputError(f"{quantity.name} is {value}, but must be {wanted}{unit}.")
    return number


@functools.lru_cache(maxsize=64)
def bounds(structure: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest of each value that a run accepts. An earlier run's end may overstep a little."""
    low, high = np.array([_DOMAINS[quantity.domain][:2] for quantity in structure.quantities]).T
    slack = np.array([quantity.kind == "initial" for quantity in structure.quantities]) * 1e-5
    return low - slack, high + slack


class BaseModel(eqx.Module):
    """An immutable model. Its gradient is a model too, so `gradient["Ke"]` reads a derivative by name."""

    values: AnyArray
    structure: Any = eqx.field(static=True)  # a Layout

    # Equinox would build a new module for each method that is looked up, which costs more than a beat.
    __getattribute__ = object.__getattribute__

    @property
    def name(self) -> str:
        return self.structure.name

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return self.structure.quantities

    @property
    def names(self) -> tuple[str, ...]:
        """The names that `set` takes, in the order of `values`."""
        return tuple(self.structure.index)

    def position(self, name: str) -> int:
        if name not in self.structure.index:
            raise unknown_name("species or parameter", name, self.names)
        return self.structure.index[name]

    def __getitem__(self, name: str) -> AnyArray:
        return self.values[..., self.position(name)]

    def with_values(self, values: AnyArray) -> Self:
        """The same structure with another vector, unchecked. It may have leading axes, for `jax.vmap`."""
        model = copy.copy(self)
        object.__setattr__(model, "values", values)
        return model

    def set(self, changes: Mapping[str, Any] | None = None, /, **by_keyword: Any) -> Self:
        """A copy with some numbers changed, each in its own unit. Nothing compiles again."""
        changes = {**(changes or {}), **by_keyword}
        positions = np.array([self.position(name) for name in changes], dtype=int)
        numbers = [
            value if is_traced(value) else checked(self.quantities[position], value)
            for position, value in zip(positions, changes.values(), strict=True)
        ]
        if namespace(self.values, numbers) is jnp:
            return self.with_values(jnp.asarray(self.values).at[positions].set(jnp.array(numbers, dtype=float)))
        values = np.array(self.values, dtype=float)
        values[..., positions] = numbers
        values.flags.writeable = False
        return self.with_values(values)

    def scale(self, factors: Mapping[str, Any] | None = None, /, **by_keyword: Any) -> Self:
        """A copy with channels' permeabilities or transporters' amounts at a multiple of the original."""
        factors = {**(factors or {}), **by_keyword}
        scalable = [q.name.removeprefix("scale:") for q in self.quantities if q.kind == "scale"]
        for name in factors:
            if name not in scalable:
                raise unknown_name("channel or transporter", name, scalable)
        return self.set({f"scale:{name}": factor for name, factor in factors.items()})
