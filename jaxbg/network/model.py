"""The bond graph model, seen as its full network: every state of every channel, and every reaction."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.assemble import assemble
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.network.disassemble import disassemble
from jaxbg.network.parts import Channel, Constants, Membrane, Part, Species
from jaxbg.network.rate_laws import rate_constant, turnover
from jaxbg.network.scheme import Scheme, scheme_of
from jaxbg.network.structure import Structure
from jaxbg.solve.expression import ZERO, Expr, symbol, symbols
from jaxbg.solve.program import AnyArray, Program, is_traced


class Stoichiometry(NamedTuple):
    """Species by reactions, chemostats included. `charge` is zr - zf, so that dq/dt = F charge @ v."""

    forward: np.ndarray
    reverse: np.ndarray
    charge: AnyArray

    @property
    def net(self) -> np.ndarray:
        return self.reverse - self.forward


class Model(BaseModel):
    """A thermodynamically consistent model, held in bond graph parameters.

    Parts may come singly or in lists. Kinetic constants that break detailed balance are refused, unless
    `rebalance` asks for the nearest consistent set.
    """

    def __init__(
        self,
        *parts: Part | Iterable[Part],
        name: str = "model",
        constants: Constants = Constants(),  # noqa: B008
        rebalance: bool = False,
    ) -> None:
        self.structure, self.values = assemble(_flatten(parts), name, constants, rebalance)

    @property
    def constants(self) -> Constants:
        return self.structure.constants

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self._scheme.pools)

    @property
    def reactions(self) -> tuple[str, ...]:
        return tuple(step.name for step in self._scheme.steps)

    @property
    def components(self) -> tuple[str, ...]:
        """For each reaction, the channel, transporter or other component that it belongs to."""
        return tuple(step.component for step in self._scheme.steps)

    @property
    def chemostats(self) -> tuple[str, ...]:
        return tuple(pool.name for pool in self._scheme.pools.values() if pool.chemostat)

    @property
    def stoichiometry(self) -> Stoichiometry:
        row = {name: index for index, name in enumerate(self.species)}
        matrices = np.zeros((2, len(row), len(self.reactions)))
        for column, step in enumerate(self._scheme.steps):
            for matrix, side in zip(matrices, (step.forward, step.reverse), strict=True):
                for name, coefficient in side:
                    matrix[row[name], column] = coefficient
        return Stoichiometry(matrices[0], matrices[1], self.zr - self.zf)

    @property
    def amounts(self) -> AnyArray:
        """Each species' amount at the start, in fmol."""
        return self._derived("amounts")

    @property
    def charge(self) -> AnyArray:
        """The membrane's charge at the start, in fC."""
        return self["Cm"] * self["V"] / 1e3 if self.structure.has_membrane else 0.0

    @property
    def K(self) -> AnyArray:
        """Each species' thermodynamic constant, in 1/fmol."""
        return self._derived("K")

    @property
    def kappa(self) -> AnyArray:
        """Each reaction's rate constant, in fmol/s."""
        return self._derived("kappa")

    @property
    def zf(self) -> AnyArray:
        return self._derived("zf")

    @property
    def zr(self) -> AnyArray:
        return self._derived("zr")

    @property
    def kf(self) -> AnyArray:
        """Each reaction's forward kinetic constant, in mM and s."""
        return self._derived("kf")

    @property
    def kr(self) -> AnyArray:
        return self._derived("kr")

    def flux(self, amounts: AnyArray, charge: AnyArray = 0.0) -> AnyArray:
        """Each reaction's flux in fmol/s, from amounts in fmol and the charge in fC. Compiled by JAX."""
        return _flux_function(self.structure)(self.values, amounts, jnp.asarray(charge)[..., None])[0]

    def parts(self) -> list[Part]:
        """The model as parts again, in bond graph parameters and with the present values."""
        if is_traced(self.values):
            raise InputError(
                "A model's structure cannot change under jit, grad or vmap. Build it outside, and use set."
            )
        return disassemble(self.structure, dict(zip(self.names, np.asarray(self.values).tolist(), strict=True)))

    def add(self, *parts: Part | Iterable[Part]) -> "Model":
        return self._rebuilt([*self.parts(), *_flatten(parts)])

    def remove(self, *names: str) -> "Model":
        """A copy without the named channels, transporters, reactions or species."""
        self._require(names, object, "part")
        return self._rebuilt(part for part in self.parts() if getattr(part, "name", None) not in names)

    def replace(self, *parts: Part) -> "Model":
        """A copy in which each of `parts` stands for the part of the same kind and name."""
        for part in parts:
            if not isinstance(part, Membrane):
                self._require([getattr(part, "name", "")], type(part), type(part).__name__.lower())
        new = {_identity(part): part for part in parts}
        return self._rebuilt(new.get(_identity(part), part) for part in self.parts())

    def with_chemostats(self, *names: str) -> "Model":
        """A copy in which exactly these species are held constant."""
        self._require(names, Species, "species")
        return self._edited(Species, lambda species: {"chemostat": species.name in names})

    def with_stimulus(self, stimulus: Stimulus) -> "Model":
        """A copy with another stimulus of its own, for instance one that another ion carries."""
        if not self.structure.has_membrane:
            raise InputError(f"{self.name} has no membrane to stimulate. Add a Membrane.")
        return self._edited(Membrane, lambda _: {"stimulus": stimulus})

    def with_channel_start(self, channel: str, fractions: Mapping[str, float]) -> "Model":
        """A copy in which a channel starts with these fractions in its states, and none in the others."""
        self._require([channel], Channel, "channel")
        return self._edited(Channel, lambda part: {"start": dict(fractions)} if part.name == channel else {})

    def set(self, changes: Mapping[str, Any] | None = None, /, **by_keyword: Any) -> "Model":
        model = super().set(changes, **by_keyword)
        if not is_traced(model.values):
            for gate in (gate for channel in self.structure.channels if channel.lumpable for gate in channel.gates):
                names = list(gate.fractions.values())
                if len(names) > 1 and np.any(sum(model[name] for name in names) > 1 + 1e-5):
                    raise InputError(f"{' and '.join(names)} sum to more than 1. Set them together.")
        return model

    def position(self, name: str) -> int:
        if name not in self.structure.index and (pool := self._scheme.pools.get(name)):
            raise InputError(
                f"{name} is a state of the channel {pool.owner}, which starts as the product of its gates. Set a "
                f"gate's fraction (the names start with '{pool.owner}.'), or use Model.with_channel_start."
            )
        return super().position(name)

    @property
    def _scheme(self) -> Scheme:
        return scheme_of(self.structure, lump=False)

    def _derived(self, what: str) -> AnyArray:
        return _derived_program(self.structure, what)(self.values)[0]

    def _require(self, names: Iterable[str], kind: type, label: str) -> None:
        known = [part.name for part in self.parts() if isinstance(part, kind) and hasattr(part, "name")]
        for name in set(names) - set(known):
            raise unknown_name(label, name, known)

    def _edited(self, kind: type, changes: Callable[[Any], dict[str, Any]]) -> "Model":
        return self._rebuilt(
            dataclasses.replace(part, **changes(part)) if isinstance(part, kind) else part for part in self.parts()
        )

    def _rebuilt(self, parts: Iterable[Part]) -> "Model":
        return Model(parts, name=self.name, constants=self.constants)


def _identity(part: Part) -> tuple[type, str | None]:
    return type(part), getattr(part, "name", None)


def _flatten(parts: Iterable[Any]) -> Iterable[Part]:
    for part in parts:
        if isinstance(part, Iterable) and not isinstance(part, str):
            yield from _flatten(part)
        else:
            yield part


def value_symbols(structure: Any) -> Sequence[Expr]:
    return [symbol(name) for name in structure.index]


@functools.lru_cache(maxsize=128)
def _derived_program(structure: Structure, what: str) -> Program:
    scheme = scheme_of(structure, lump=False)
    if what == "amounts":
        expressions = [scheme.weight(pool.name) * pool.level for pool in scheme.pools.values()]
    elif what == "K":
        expressions = [pool.K for pool in scheme.pools.values()]
    elif what in ("kf", "kr"):
        expressions = [rate_constant(scheme, s, s.forward if what == "kf" else s.reverse) for s in scheme.steps]
    else:
        expressions = [getattr(step, what) for step in scheme.steps]
    return Program([value_symbols(structure)], [expressions])


@functools.lru_cache(maxsize=32)
def _flux_function(structure: Structure) -> Callable[..., list[AnyArray]]:
    scheme = scheme_of(structure, lump=False)
    amounts, (charge,) = symbols("amount", len(scheme.pools)), symbols("charge", 1)
    # Each law is of first order in its owner's states, so amounts may stand for levels without the multiplier.
    levels = {pool.name: x / pool.volume for pool, x in zip(scheme.pools.values(), amounts, strict=True)}
    voltage = 1e3 * charge / symbol("Cm") if structure.has_membrane else ZERO
    fluxes = [turnover(scheme, step, levels, voltage, structure.constants.thermal_voltage) for step in scheme.steps]
    return jax.jit(Program([value_symbols(structure), amounts, [charge]], [fluxes]).__call__)
