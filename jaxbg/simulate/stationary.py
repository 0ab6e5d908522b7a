"""Gates and transporters at rest, with the voltage and every concentration held.

Each is then a Markov chain. Its fractions come from the elimination of Grassmann, Taksar and Heyman, which
never subtracts, and so keeps every digit however far apart the rate constants lie.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from jaxbg.errors import InputError
from jaxbg.network.elimination import loops
from jaxbg.network.model import value_symbols
from jaxbg.network.rate_laws import turnover
from jaxbg.network.scheme import Scheme, Step, scheme_of, state_fractions
from jaxbg.network.structure import Structure
from jaxbg.reduce.equations import CARRIED, DRIVE
from jaxbg.reduce.outputs import network_outputs
from jaxbg.solve.expression import ONE, ZERO, Expr, as_expr, less, substitute, symbol, total, where
from jaxbg.solve.program import Program

# Added to each concentration, so that an empty species leaves no state without a way out.
_TRACE = 1e-30  # mM


class _Held:
    """Expressions of the model's values, of which "V" is the voltage."""

    def __init__(self, structure: Structure) -> None:
        # Independent gates come to rest as a product, whatever the channel started from.
        channels = tuple(channel._replace(lumpable=True) for channel in structure.channels)
        self.structure = dataclasses.replace(structure, channels=channels)
        self.scheme: Scheme = scheme_of(self.structure, lump=True)
        self.voltage = symbol("V") if structure.has_membrane else ZERO
        self.free = {name: p.level + _TRACE for name, p in self.scheme.pools.items() if p.owner is None}

    def steps(self, owner: str) -> list[Step]:
        return [step for step in self.scheme.steps if step.owner == owner and not step.pore]

    def ends(self, step: Step) -> tuple[str, ...]:
        """The state that a step leaves, and the one that it reaches."""
        return tuple(name for name, _ in step.forward + step.reverse if name not in self.free)

    def rates(self, step: Step) -> tuple[Expr, Expr]:
        """Forwards and backwards, in 1/s for each unit of a state's amount."""
        source, target = self.ends(step)
        pools, thermal = self.scheme.pools, self.structure.constants.thermal_voltage

        def leaving(full: str, empty: str) -> Expr:
            levels = self.free | {empty: ZERO, full: as_expr(1 / pools[full].volume)}
            return turnover(self.scheme, step, levels, self.voltage, thermal)

        return leaving(source, target), -leaving(target, source)

    def fractions(self, owner: str) -> dict[str, Expr]:
        states = [name for name, pool in self.scheme.pools.items() if pool.owner == owner]
        rates: dict[str, dict[str, Expr]] = {state: defaultdict(lambda: ZERO) for state in states}
        is_chain = not any(self.scheme.pools[state].chemostat for state in states)
        for step in self.steps(owner):
            source, target = self.ends(step)
            is_chain &= step.law in ("mass_action", "ghk")
            if source != target:
                forward, backward = self.rates(step)
                rates[source][target] += forward
                rates[target][source] += backward
        found = _stationary(states, rates) if is_chain else None
        if found is None:
            raise InputError(
                f"The states of {owner} are not one connected scheme of mass-action steps, so it has no "
                "single steady state to work out directly. Simulate it under a VoltageClamp instead."
            )
        return found

    def levels(self, owner: str) -> dict[str, Expr]:
        pools, fractions = self.scheme.pools, self.fractions(owner)
        if owner not in self.structure.transporters:
            return fractions
        amount = total(pools[state].level * pools[state].volume for state in fractions)
        return {state: amount * fraction / pools[state].volume for state, fraction in fractions.items()}


def _stationary(states: Sequence[str], rates: Mapping[str, dict[str, Expr]]) -> dict[str, Expr] | None:
    """None for a scheme that is not connected. Every transition has its reverse."""
    arrivals: dict[str, dict[str, Expr]] = {}
    for state in reversed(states[1:]):
        exits = rates[state]
        if not exits:
            return None
        leaving = total(exits.values())
        arrivals[state] = {source: rates[source].pop(state) / leaving for source in exits}
        for source, arrival in arrivals[state].items():
            for target in (target for target in exits if target != source):
                rates[source][target] += arrival * exits[target]
    weights = {states[0]: ONE}
    for state in states[1:]:
        weights[state] = total(weights[source] * arrival for source, arrival in arrivals[state].items())
    whole = total(weights.values())
    return {state: weight / whole for state, weight in weights.items()}


@functools.lru_cache(maxsize=32)
def resting_currents(structure: Structure, all_open: bool) -> tuple[tuple[str, ...], Program]:
    """The names of the currents, and the program from the model's values to them, in pA."""
    held = _Held(structure)
    levels = {name: held.scheme.pools[name].level for name in held.free}
    for name in structure.transporters:
        levels |= held.levels(name)
    for channel in held.structure.channels:
        for gate in channel.gates:
            opened = {state: as_expr((state in gate.open) / len(gate.open)) for state in gate.states}
            levels |= opened if all_open else held.levels(gate.name)
        levels |= state_fractions(channel, levels)
    currents = {
        name.removeprefix("current:"): output.expression
        for name, output in network_outputs(held.structure, levels, held.voltage).items()
        if name.startswith("current:") and name not in ("current:gating", "current:stimulus")
    }
    expressions = substitute(currents.values(), {DRIVE: ZERO, CARRIED: ZERO})
    return tuple(currents), Program([value_symbols(structure)], [expressions])


@functools.lru_cache(maxsize=32)
def resting_turnover(structure: Structure, transporter: str, reaction: str | None) -> Program:
    """From the model's values to a reaction's net turns for each transporter, in 1/s."""
    held = _Held(structure)
    steps, fractions = {step.name: step for step in held.steps(transporter)}, held.fractions(transporter)
    cycles = loops({name: dict(step.change) for name, step in steps.items()}, fractions)
    if not cycles or (reaction is None and len(cycles) > 1):
        raise InputError(
            f"{transporter} has {len(cycles)} independent cycles, and so no one cycling rate. Name the "
            f"reaction whose turns to count, with reaction=: {', '.join(list(steps)[:12])}."
            if cycles
            else f"The reactions of {transporter} form no cycle, so it has no cycling rate."
        )
    reaction = reaction or next(name for name in steps if name in cycles[0])

    # Steps in series carry one net flux. The slowest loses the fewest digits as a difference of two ways.
    estimates = []
    for name, step in steps.items():
        for sign in (1, -1):
            if all(cycle.get(name, 0) == sign * cycle.get(reaction, 0) for cycle in cycles):
                source, target = held.ends(step)
                thermal = structure.constants.thermal_voltage
                levels = held.free | {s: fractions[s] / held.scheme.pools[s].volume for s in (source, target)}
                net = turnover(held.scheme, step, levels, held.voltage, thermal)
                estimates.append((held.rates(step)[0] * fractions[source], sign * net))
    slowest, best = estimates[0]
    for one_way, net in estimates[1:]:
        is_slower = less(one_way, slowest)
        slowest, best = where(is_slower, one_way, slowest), where(is_slower, net, best)
    return Program([value_symbols(structure)], [[best]])
