"""Which of a channel's bond graph parameters a fit moves, and where its starts are drawn from."""

from collections.abc import Iterator

import numpy as np

from jaxbg.errors import InputError
from jaxbg.fit.gating import Kinetics
from jaxbg.fit.parameters import Parameter
from jaxbg.network.model import Model
from jaxbg.network.structure import GateSpec

_ODDS = 100.0  # At a start, a state is up to this much more or less likely at 0 mV than the gate's first.
_STEEPEST_START, _STEEPEST = 2.5, 10.0  # charges
_BEYOND = 1e6  # how far the bounds of a positive parameter lie outside its starts


def gate_parameters(
    model: Model, kinetics: Kinetics, gate: GateSpec, rates: tuple[float, float]
) -> Iterator[Parameter]:
    """Each transition's kappa and free charges, and the K of each state but the first.

    Starts have rates at 0 mV within `rates` (1/s). Of the model's own values, only the charges' signs count.
    """
    transitions = kinetics.transitions[gate.name]
    with np.errstate(all="ignore"):
        occupancy = np.array(kinetics.steady_state(gate, np.zeros(())))
        evening = occupancy / occupancy[0]  # the factors on K that make all states equally likely
    if not (np.isfinite(evening).all() and evening.all()):
        raise InputError(
            f"Some state of the gate {gate.name} cannot be reached from the others, or left. Join its "
            "states by reactions, and set the species that it binds above 0."
        )
    for state, factor in zip(gate.states[1:], evening[1:], strict=True):
        even = float(model[f"K:{state}"] * factor)
        yield positive(f"K:{state}", even / _ODDS, even * _ODDS)
    for step in transitions:
        unit_rate = float(model[f"kappa:{step.name}"] / (step.kf * evening[step.source]))
        yield positive(f"kappa:{step.name}", unit_rate * rates[0], unit_rate * rates[1])
        for name in (f"zf:{step.name}", f"zr:{step.name}"):
            if name in model.names:
                span = (0.0, _STEEPEST_START) if model[name] > 0 else (-_STEEPEST_START, 0.0)
                yield Parameter(name, -_STEEPEST, _STEEPEST, start_range=span)


def positive(name: str, low: float, high: float) -> Parameter:
    return Parameter(name, low / _BEYOND, high * _BEYOND, log=True, start_range=(low, high))


def with_gates_at_rest(model: Model, channel: str) -> Model:
    """A copy in which the channel starts in its steady state at the model's own voltage."""
    kinetics = Kinetics(model, channel)
    start: dict[str, float] = {}
    for gate in kinetics.spec.gates:
        fractions = dict(zip(gate.states, kinetics.steady_state(gate, np.asarray(model["V"])), strict=True))
        start |= {name: fractions[state] for state, name in gate.fractions.items()}
    return model.set(start)
