"""A model's reaction network in expressions of its values, with each channel as its gates or as all its states."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from jaxbg.network.notation import Side, join_sides, net_change
from jaxbg.network.structure import Affine, ChannelSpec, GateSpec, ReactionSpec, Structure
from jaxbg.solve.expression import ONE, Expr, product, symbol, total

Level = tuple[int, ...]


class Pool(NamedTuple):
    """A species. Its amount is its `level` times its volume times its owner's multiplier."""

    name: str
    volume: float
    chemostat: bool
    owner: str | None
    K: Expr
    level: Expr  # at the start


class Step(NamedTuple):
    """A reaction. Its flux is its rate law on the levels, times `gating`, times its owner's multiplier."""

    name: str
    forward: Side
    reverse: Side
    law: str
    component: str
    owner: str | None
    kappa: Expr
    zf: Expr
    zr: Expr
    pore: str | None = None  # the pore that this step is, or is a share of
    gating: tuple[tuple[tuple[str, ...], int], ...] = ()  # sums of levels, each raised to a power

    @property
    def change(self) -> Side:
        return net_change(self.forward, self.reverse)


@dataclasses.dataclass(frozen=True, eq=False)
class Scheme:
    pools: dict[str, Pool]
    steps: list[Step]
    # A transporter's scale, and the amount of a channel or of all copies of a gate. Keeping it out of the
    # levels lets a transporter be scaled to zero.
    multipliers: dict[str | None, Expr]

    def weight(self, name: str) -> Expr:
        """The amount of a species at level 1, in fmol."""
        return self.multipliers[self.pools[name].owner] * self.pools[name].volume


@functools.lru_cache(maxsize=64)
def scheme_of(structure: Structure, lump: bool) -> Scheme:
    """With `lump`, channels that start as a product of their gates are held as those gates."""
    scheme = Scheme({}, [], {None: ONE} | {name: symbol(f"scale:{name}") for name in structure.transporters})
    for spec in structure.species:
        if spec.owner in scheme.multipliers:
            scheme.pools[spec.name] = Pool(*spec[:4], symbol(f"K:{spec.name}"), symbol(spec.name))
    for channel in structure.channels:
        amount = symbol(f"count:{channel.name}") * (1e15 / structure.constants.avogadro)
        scheme.multipliers[channel.name] = amount
        gates = {gate.name for gate in channel.gates}
        own = [r for r in structure.reactions if r.owner in gates or (r.pore and r.component == channel.name)]
        (_add_gates if lump and channel.lumpable else _add_states)(scheme, channel, list(map(_step, own)))
    loose = (None, *structure.transporters)
    scheme.steps.extend(_step(spec) for spec in structure.reactions if spec.owner in loose and not spec.pore)
    return scheme


def affine_expression(affine: Affine) -> Expr:
    return total(symbol(name) * weight if name else weight for name, weight in affine)


def gate_start(gate: GateSpec) -> dict[str, Expr]:
    given = {state: symbol(name) for state, name in gate.fractions.items()}
    return {gate.states[0]: 1 - total(given.values()), **given}


def state_fractions(channel: ChannelSpec, gate_levels: Mapping[str, Expr]) -> dict[str, Expr]:
    """The fraction of a channel in each of its states, when its gates are independent."""
    return {
        name: product(
            _arrangements(level) * product(gate_levels[s] ** n for s, n in zip(gate.states, level, strict=True))
            for gate, level in zip(channel.gates, levels, strict=True)
        )
        for levels, name in channel.states.items()
    }


def gate_fractions(channel: ChannelSpec, state_levels: Mapping[str, Expr]) -> dict[str, Expr]:
    """The fraction of each gate's copies in each of its states."""
    states = channel.states
    return {
        state: total(state_levels[name] * (levels[g][s] / gate.copies) for levels, name in states.items())
        for g, gate in enumerate(channel.gates)
        for s, state in enumerate(gate.states)
    }


def _arrangements(level: Level) -> int:
    return math.factorial(sum(level)) // math.prod(map(math.factorial, level))


def _step(spec: ReactionSpec) -> Step:
    step = Step(*spec[:6], symbol(f"kappa:{spec.name}"), affine_expression(spec.zf), affine_expression(spec.zr))
    if not spec.pore:
        return step
    return step._replace(kappa=step.kappa * symbol(f"scale:{spec.component}"), owner=spec.component, pore=spec.name)


def _add_gates(scheme: Scheme, channel: ChannelSpec, steps: list[Step]) -> None:
    for gate in channel.gates:
        scheme.multipliers[gate.name] = gate.copies * scheme.multipliers[channel.name]
        for state, level in gate_start(gate).items():
            scheme.pools[state] = Pool(state, 1.0, False, gate.name, symbol(f"K:{state}"), level)
    gating = tuple((gate.open, gate.copies) for gate in channel.gates)
    scheme.steps.extend(step._replace(gating=gating) if step.pore else step for step in steps)


def _add_states(scheme: Scheme, channel: ChannelSpec, steps: list[Step]) -> None:
    states = channel.states
    if channel.lumpable:
        start = state_fractions(channel, {s: v for gate in channel.gates for s, v in gate_start(gate).items()})
    else:
        start = {name: symbol(name) for name in states.values()}
    for levels, name in states.items():
        constant = product(
            product(symbol(f"K:{s}") ** n for s, n in zip(gate.states, level, strict=True)) / _arrangements(level)
            for gate, level in zip(channel.gates, levels, strict=True)
        )
        scheme.pools[name] = Pool(name, 1.0, False, channel.name, constant, start[name])
    for step in steps:
        scheme.steps.extend((_open_pores if step.pore else _transitions)(scheme, channel, step))


def _open_pores(scheme: Scheme, channel: ChannelSpec, pore: Step) -> Iterator[Step]:
    """The pore once for each open state, with that state on both sides."""
    open_states = [
        name
        for levels, name in channel.states.items()
        if all(
            state in gate.open or not count
            for gate, level in zip(channel.gates, levels, strict=True)
            for state, count in zip(gate.states, level, strict=True)
        )
    ]
    for name in open_states:
        state = ((name, Fraction(1)),)
        yield pore._replace(
            name=pore.name if len(open_states) == 1 else f"{pore.name}.{name.removeprefix(f'{channel.name}_')}",
            forward=join_sides(pore.forward, state),
            reverse=join_sides(pore.reverse, state),
            kappa=pore.kappa / scheme.pools[name].K,
        )


def _transitions(scheme: Scheme, channel: ChannelSpec, step: Step) -> Iterator[Step]:
    """A gate's reaction once for each state of the channel that it can leave."""
    g, gate = next((g, gate) for g, gate in enumerate(channel.gates) if gate.name == step.owner)
    source, target = (next(s for s, _ in side if s in gate.states) for side in (step.forward, step.reverse))
    states = channel.states
    for levels, name in states.items():
        counts = dict(zip(gate.states, levels[g], strict=True))
        if not (movable := counts[source]):
            continue
        counts[source] -= 1
        counts[target] += 1
        reached = states[(*levels[:g], tuple(counts.values()), *levels[g + 1 :])]
        yield step._replace(
            name=f"{step.name}.{name.removeprefix(f'{channel.name}_')}",
            forward=tuple((name if s == source else s, n) for s, n in step.forward),
            reverse=tuple((reached if s == target else s, n) for s, n in step.reverse),
            owner=channel.name,
            kappa=movable * step.kappa * symbol(f"K:{source}") / scheme.pools[name].K,
        )
