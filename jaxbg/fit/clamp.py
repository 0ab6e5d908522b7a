"""A channel's current under a sampled voltage, with no solver.

Each interval is spent half at the voltage where it begins and half at the one where it ends, and each half is
solved exactly. That is exact for steps, of second order for waveforms, and stable however fast the gates are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbg.fit.gating import Kinetics, with_diagonal
from jaxbg.fit.measurements import Recording
from jaxbg.network.structure import ChannelSpec, GateSpec

LARGEST_MOVE = 1.0  # mV in one interval; a steeper one is divided
_GRID = 0.25  # mV, between the voltages at which a Markov scheme's transition matrices are worked out
_MOST_SQUARINGS = 64


class Lookup(NamedTuple):
    """The transition matrices that a Markov scheme needs, and which two of them each half interval mixes."""

    voltage: Any
    duration: Any
    entries: Any  # intervals, halves, (below, above)
    share: Any  # of the one above
    first_voltages: Any  # of the sweeps
    sweep: Any  # of each interval's end, from 0


class Waveform(NamedTuple):
    voltage: Any  # mV, at each node
    halves: Any  # s: for each interval, the time at its first voltage and at its last
    new_sweep: Any  # for each interval
    samples: Any  # the node of each sample, or None if every node is one
    lookup: Lookup | None


def waveform(
    recording: Recording, channel: ChannelSpec, chosen: Any = slice(None), largest_move: float = LARGEST_MOVE
) -> Waveform:
    """The recording's voltage at the `chosen` samples, which must hold both sides of each step and sweep."""
    is_step, is_new = np.zeros(len(recording.time), bool), np.append(False, recording.new_sweeps)
    is_step[recording.steps] = True
    voltage, is_step, is_new = recording.voltage[chosen], is_step[chosen][1:], is_new[chosen][1:]
    pieces = np.where(is_step | is_new, 1, np.ceil(np.abs(np.diff(voltage)) / largest_move).clip(1)).astype(int)
    samples = np.append(0, np.cumsum(pieces))
    voltage = np.interp(np.arange(samples[-1] + 1), samples, voltage)
    lengths = np.repeat(np.where(is_new, 0.0, np.diff(recording.time[chosen])) / pieces, pieces)
    # A step happens at the first sample that has the new voltage.
    halves = lengths * np.where(np.repeat(is_step, pieces), [[1.0], [0.0]], 0.5)
    new_sweep = np.repeat(is_new, pieces)
    markov = any(len(gate.states) != 2 for gate in channel.gates)
    lookup = _lookup(voltage, halves, new_sweep) if markov else None
    return Waveform(voltage, halves, new_sweep, samples if pieces.max() > 1 else None, lookup)


def clamp_current(kinetics: Kinetics, wave: Waveform) -> Float[Array, " samples"]:
    """The current through the pores at each sample, in nA."""
    current = kinetics.open_current(wave.voltage)
    for gate in kinetics.spec.gates:
        current *= (_two_states if len(gate.states) == 2 else _markov)(kinetics, gate, wave) ** gate.copies
    return current if wave.samples is None else current[wave.samples]


def _two_states(kinetics: Kinetics, gate: GateSpec, wave: Waveform) -> Array:
    rates = kinetics.rates(gate, wave.voltage)
    total = rates[0][1] + rates[1][0]
    target = sum(rates[1 - i][i] for i, state in enumerate(gate.states) if state in gate.open) / total
    first = jnp.exp(-total[:-1] * wave.halves[0])
    second = jnp.where(wave.new_sweep, 0.0, jnp.exp(-total[1:] * wave.halves[1]))
    gained = target[1:] * (1 - second) + target[:-1] * (1 - first) * second

    def advance(fraction: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        fraction = interval[0] * fraction + interval[1]
        return fraction, fraction

    return jnp.append(target[0], jax.lax.scan(advance, target[0], (first * second, gained))[1])


def _markov(kinetics: Kinetics, gate: GateSpec, wave: Waveform) -> Array:
    lookup = wave.lookup
    assert lookup is not None
    changes = jnp.moveaxis(_exponential_less_one(kinetics.generator(gate, lookup.voltage) * lookup.duration), -1, 0)
    starts = jnp.stack(kinetics.steady_state(gate, lookup.first_voltages), axis=1)
    is_open = np.isin(gate.states, gate.open)

    def advance(state: Array, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        entries, share, new_sweep, sweep = interval
        for half in (0, 1):
            change = (1 - share[half]) * changes[entries[half, 0]] + share[half] * changes[entries[half, 1]]
            state = state + jnp.sum(state[:, None] * change, axis=0)
        state = jnp.where(new_sweep, starts[sweep], state)
        return state, state

    _, states = jax.lax.scan(advance, starts[0], (lookup.entries, lookup.share, wave.new_sweep, lookup.sweep))
    return jnp.sum(jnp.vstack([starts[0], states]) * is_open, axis=1)


def _exponential_less_one(generators: Array) -> Array:
    """exp(Q) - 1 by scaling and squaring, on the first two axes. The 1 would swamp slow rates."""

    def times(left: Array, right: Array) -> Array:
        return jnp.sum(left[:, :, None] * right[None], axis=1)

    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(generators)))
    squarings = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(largest)) + 7), 0, _MOST_SQUARINGS)
    small = generators / 2**squarings
    change = small + times(small, small / 2 + times(small, small) / 6)
    return jax.lax.fori_loop(0, squarings.astype(int), lambda _, x: with_diagonal(2 * x + times(x, x)), change)


def _lookup(voltage: np.ndarray, halves: np.ndarray, new_sweep: np.ndarray) -> Lookup:
    position = np.stack([voltage[:-1], voltage[1:]], axis=1) / _GRID
    levels = np.stack([np.floor(position), np.ceil(position)], axis=-1)
    # Differences of times that are evenly spaced differ by their rounding.
    mantissa, exponent = np.frexp(halves.T[..., None])
    durations = np.ldexp(np.round(mantissa * 2**20) / 2**20, exponent)
    table, entries = np.unique(levels + 1j * durations, return_inverse=True)
    return Lookup(
        table.real * _GRID,
        table.imag,
        entries.reshape(levels.shape).astype(np.int32),
        position - levels[..., 0],
        voltage[np.append(True, new_sweep)],
        np.cumsum(new_sweep),
    )
