"""One channel of a model at fixed concentrations, where its equations are linear in its gates' states."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.notation import Side
from jaxbg.network.rate_laws import rate_constant, turnover
from jaxbg.network.scheme import Scheme, Step, scheme_of
from jaxbg.network.structure import ChannelSpec, GateSpec, Structure
from jaxbg.solve.expression import ONE, ZERO, Expr, product
from jaxbg.solve.program import Program, namespace


class Transition(NamedTuple):
    """A gate's reaction, which goes forward at kf exp(zf u) and back at kr exp(zr u), in 1/s."""

    name: str
    source: int
    target: int
    law: str
    kf: Any
    kr: Any
    zf: Any
    zr: Any


class Kinetics:
    """The rates and the open current of a channel. Its methods work on numpy's arrays and under JAX."""

    def __init__(self, model: Model, channel: str) -> None:
        self.spec = find_channel(model, channel)
        self.constants = model.constants
        steps, program = _described(model.structure, self.spec)
        self.transitions: dict[str, list[Transition]] = {gate.name: [] for gate in self.spec.gates}
        self._pores: list[tuple[Any, ...]] = []  # the law, two constants and two charges
        gates = {gate.name: gate for gate in self.spec.gates}
        for step, numbers in zip(steps, program(model.values), strict=True):
            if step.pore:
                self._pores.append((step.law, *numbers))
                continue
            gate = gates[str(step.owner)]
            source, target = (
                next(gate.states.index(name) for name, _ in side if name in gate.states)
                for side in (step.forward, step.reverse)
            )
            self.transitions[gate.name].append(Transition(step.name, source, target, step.law, *numbers))

    def rates(self, gate: GateSpec, voltage: Any) -> list[list[Any]]:
        """`rates[i][j]` is that from state i to state j, in 1/s, at each voltage."""
        u = voltage / self.constants.thermal_voltage
        rates = [[0.0 * u for _ in gate.states] for _ in gate.states]
        for step in self.transitions[gate.name]:
            forward, reverse = _both_ways(step.law, step.kf, step.kr, step.zf, step.zr, u)
            rates[step.source][step.target] = rates[step.source][step.target] + forward
            rates[step.target][step.source] = rates[step.target][step.source] + reverse
        return rates

    def generator(self, gate: GateSpec, voltage: Any) -> Float[Array, "source target voltages"]:
        """The matrix Q of dx/dt = x Q, at each voltage."""
        return with_diagonal(jnp.array(self.rates(gate, voltage)))

    def steady_state(self, gate: GateSpec, voltage: Any) -> list[Any]:
        """Each state's fraction, by Grassmann, Taksar and Heyman's elimination, which never subtracts."""
        rates, count = self.rates(gate, voltage), len(gate.states)
        for last in range(count - 1, 0, -1):
            leaving = sum(rates[last][:last])
            for i in range(last):
                rates[i][last] = rates[i][last] / leaving
                for j in set(range(last)) - {i}:
                    rates[i][j] = rates[i][j] + rates[i][last] * rates[last][j]
        weights = [1.0 + 0.0 * voltage]
        for state in range(1, count):
            weights.append(sum(weights[i] * rates[i][state] for i in range(state)))
        return [weight / sum(weights) for weight in weights]

    def steady_open(self, gate: GateSpec, voltage: Any) -> Any:
        fractions = self.steady_state(gate, voltage)
        return sum(fractions[gate.states.index(state)] for state in gate.open)

    def time_constant(self, gate: GateSpec, voltage: Any) -> Any:
        """The slowest, in s."""
        if len(gate.states) == 2:
            rates = self.rates(gate, voltage)
            return 1 / (rates[0][1] + rates[1][0])
        eigenvalues = jnp.linalg.eigvals(jnp.moveaxis(self.generator(gate, voltage), -1, 0))
        return -1 / jnp.sort(eigenvalues.real, axis=-1)[:, -2]

    def open_current(self, voltage: Any) -> Any:
        """The outward current with every channel open, in nA."""
        u, current = voltage / self.constants.thermal_voltage, 0.0 * voltage
        for law, first, second, zf, zr in self._pores:
            if law == "linear":
                flux = first + (second - first) * u
            else:
                forward, reverse = _both_ways(law, first, second, zf, zr, u)
                flux = forward - reverse
            current = current + 1e-6 * self.constants.faraday * (zf - zr) * flux
        return current


def with_diagonal(matrices: Array) -> Array:
    """Matrices, on the first two axes, with the diagonal that makes each row sum to 0."""
    identity = np.eye(len(matrices))[..., None]
    others = matrices * (1 - identity)
    return others - identity * others.sum(axis=1, keepdims=True)


def find_channel(model: BaseModel, name: str | None) -> ChannelSpec:
    """The channel of that name, or the model's only one."""
    channels = {c.name: c for c in model.structure.channels} if isinstance(model, Model) else {}
    if not channels:
        raise InputError(f"{model.name} has no channel of gates and pores to fit. Describe one in a model file.")
    if name is None and len(channels) > 1:
        raise InputError(f"{model.name} has the channels {', '.join(channels)}. Name the one to fit (--channel).")
    if name is not None and name not in channels:
        raise unknown_name("channel", name, channels)
    return channels[name or next(iter(channels))]


def _both_ways(law: str, kf: Any, kr: Any, zf: Any, zr: Any, u: Any) -> tuple[Any, Any]:
    xp = namespace(kf, kr, zf, zr, u)
    factor = 1.0
    if law == "ghk":
        energy = (zf - zr) * u
        near_zero = xp.abs(energy) < 1e-6
        safe = xp.where(near_zero, 1.0, energy)
        factor = xp.where(near_zero, 1 - energy / 2, safe / xp.expm1(safe))
    return factor * kf * xp.exp(zf * u), factor * kr * xp.exp(zr * u)


@functools.lru_cache(maxsize=32)
def _described(structure: Structure, channel: ChannelSpec) -> tuple[list[Step], Program]:
    """The channel's steps, and a program that gives each one's two constants and two charges."""
    if not channel.lumpable:
        raise InputError(
            f"{channel.name} has a start for each of its states, but a fit begins in the steady state. "
            "Remove that start."
        )
    scheme = scheme_of(structure, lump=True)
    gates = {gate.name for gate in channel.gates}
    steps = [s for s in scheme.steps if s.owner in gates or (s.pore and s.owner == channel.name)]
    for step in steps:
        if not step.pore and step.law not in ("mass_action", "ghk"):
            raise InputError(f"{step.name} has the law {step.law!r}. To fit a gate, give it kf and kr.")
    numbers = [[*_constants(scheme, step, gates), step.zf, step.zr] for step in steps]
    return steps, Program([value_symbols(structure)], numbers)


def _constants(scheme: Scheme, step: Step, gates: set[str]) -> list[Expr]:
    """The rates each way at 0 mV; for an ohmic pore, its flux at 0 mV and at RT/F."""
    levels = {name: ONE if pool.owner in gates else pool.level for name, pool in scheme.pools.items()}
    amount = scheme.multipliers[step.owner] if step.pore else ONE
    if step.law == "linear":
        return [amount * turnover(scheme, step._replace(gating=()), levels, u, 1.0) for u in (ZERO, ONE)]

    def rate(side: Side) -> Expr:
        return amount * rate_constant(scheme, step, side) * product(levels[s] ** float(n) for s, n in side)

    return [rate(step.forward), rate(step.reverse)]
