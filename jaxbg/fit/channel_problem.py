"""A channel and its measurements as a least-squares problem."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.fit.channel_parameters import gate_parameters, positive
from jaxbg.fit.clamp import Waveform, clamp_current, waveform
from jaxbg.fit.gating import Kinetics
from jaxbg.fit.measurements import Curve, Recording
from jaxbg.fit.parameters import Parameter
from jaxbg.fit.problem import Problem, Series
from jaxbg.network.model import Model
from jaxbg.network.structure import ChannelSpec, GateSpec

Measurement = Recording | Curve
THINNED_SAMPLES = 2000  # evenly spaced; those where the voltage moves or has just stepped come on top
_THINNED_MOVE = 8.0  # mV
_USUAL_RATES = (0.1, 1000.0)  # 1/s


class Target(NamedTuple):
    """What to work out for one measurement."""

    kind: str
    at: Any  # a Waveform, or voltages
    gate: str | None
    per_capacitance: bool


def named_apart(data: Measurement | Iterable[Measurement]) -> list[Measurement]:
    measurements = list(data) if isinstance(data, Iterable) else [data]
    if not measurements or not all(isinstance(m, Recording | Curve) for m in measurements):
        raise InputError("A channel's data are Recordings and Curves. For a file, use read_channel_data.")
    seen: collections.Counter[str] = collections.Counter()
    for index, measurement in enumerate(measurements):
        seen[measurement.name] += 1
        if (count := seen[measurement.name]) > 1:
            measurements[index] = dataclasses.replace(measurement, name=f"{measurement.name} ({count})")
    return measurements


def predict(model: Model, data: tuple[str, Sequence[Target]]) -> list[Any]:
    channel, targets = data
    kinetics = Kinetics(model, channel)
    gates = {gate.name: gate for gate in kinetics.spec.gates}
    predictions = []
    for kind, at, gate, per_capacitance in targets:
        if isinstance(at, Waveform):
            value = clamp_current(kinetics, at)
        elif kind == "time_constant":
            value = 1e3 * kinetics.time_constant(gates[str(gate)], at)
        elif gate:
            value = kinetics.steady_open(gates[gate], at)
        else:
            value = math.prod((kinetics.steady_open(g, at) ** g.copies for g in gates.values()), start=1 + 0 * at)
            value = value * kinetics.open_current(at) if kind == "current" else value
        predictions.append(value * 1e6 / model["Cm"] if per_capacitance else value)
    return predictions


def compared(
    channel: ChannelSpec, measurement: Measurement, blank: float, thinned: bool = False
) -> tuple[Series, Target]:
    """Each measurement weighs alike: it adds its mean square error over its range squared."""
    name, in_density = measurement.name, measurement.unit == "A/F"
    current_label = f"current ({measurement.unit})"
    if isinstance(measurement, Recording):
        chosen: Any = _thinned(measurement) if thinned else slice(None)
        wave = waveform(measurement, channel, chosen, 2 * _THINNED_MOVE) if thinned else waveform(measurement, channel)
        kept, current = measurement.kept(blank), measurement.current
        if not np.ptp(current[kept]):
            raise InputError(f"{name}: the current never changes outside the blanked times, so it says nothing.")
        weight = kept[chosen] / (np.count_nonzero(kept[chosen]) * np.ptp(current[kept]) ** 2)
        times = measurement.elapsed[chosen]
        series = Series(name, times, current[chosen], weight=weight, x_label="time (s)", y_label=current_label)
        return series, Target("current", wave, None, in_density)
    kind, values, is_time = measurement.kind, measurement.values, measurement.kind == "time_constant"
    spread = np.ptp(values) or np.abs(values).max() or 1.0 if kind == "current" else 1.0
    series = Series(
        name,
        measurement.voltage,
        1e3 * values if is_time else values,
        weight=1 / (len(values) * spread**2),
        log=is_time,
        x_label="V (mV)",
        y_label={"time_constant": "time constant (ms)", "steady_state": "open fraction"}.get(kind, current_label),
    )
    gate = _gate_of(channel, measurement)
    return series, Target(kind, measurement.voltage, gate and gate.name, in_density and kind == "current")


def channel_problem(
    model: Model,
    channel: ChannelSpec,
    measurements: Sequence[Measurement],
    parameters: Sequence[Parameter],
    fixed: Mapping[str, float],
    blank: float,
    thinned: bool = False,
) -> Problem:
    series, targets = zip(*(compared(channel, m, blank, thinned) for m in measurements), strict=True)
    return Problem(
        predict, parameters, series, data=(channel.name, targets), fixed=fixed, model=model, name=channel.name
    )


def free_parameters(model: Model, channel: ChannelSpec, measurements: Sequence[Measurement]) -> list[Parameter]:
    """Those of each gate that the measurements bear on, and the channel's scale if a current was measured."""
    kinetics, parameters = Kinetics(model, channel.name), []
    for gate in channel.gates:
        own = [m for m in measurements if isinstance(m, Recording) or _gate_of(channel, m) in (gate, None)]
        if not own:
            continue
        rates = _visible_rates(own)
        found = list(gate_parameters(model, kinetics, gate, rates or _USUAL_RATES))
        # Steady states say nothing of how fast a gate is.
        parameters += [p for p in found if rates or not p.name.startswith("kappa:")]
    currents = [m for m in measurements if isinstance(m, Recording) or m.kind == "current"]
    if currents:
        scale = f"scale:{channel.name}"
        least = max(_least_scale(model.set({scale: 1.0}), channel, m) for m in currents)
        parameters.append(positive(scale, least, 10 * least))
    return parameters


def _least_scale(model: Model, channel: ChannelSpec, measurement: Measurement) -> float:
    """About the scale at which wide open channels would carry the largest currents that were measured."""
    current = measurement.current if isinstance(measurement, Recording) else measurement.values
    current = current * model["Cm"] / 1e6 if measurement.unit == "A/F" else current
    through_open = np.abs(Kinetics(model, channel.name).open_current(measurement.voltage)).max()
    if not through_open:
        raise InputError(f"{channel.name} carries no current. Give it a pore, and its ions' concentrations.")
    if not current.any():
        raise InputError(f"{measurement.name}: the current is 0 throughout, so it says nothing.")
    return float((np.quantile(np.abs(current), 0.99) or np.abs(current).max()) / through_open)


def _visible_rates(measurements: Sequence[Measurement]) -> tuple[float, float] | None:
    """The slowest and fastest rates that the measurements can show, in 1/s."""
    times: list[float] = []
    for measurement in measurements:
        if isinstance(measurement, Recording):
            elapsed = measurement.elapsed
            sweep = np.ptp(elapsed) / (1 + np.count_nonzero(measurement.new_sweeps))
            times += [sweep, min(30 * np.median(np.diff(elapsed)), sweep / 10)]
        elif measurement.kind == "time_constant":
            times += [10 * measurement.values.max(), measurement.values.min()]
    return (1 / max(times), 1 / min(times)) if times else None


def _gate_of(channel: ChannelSpec, curve: Curve) -> GateSpec | None:
    gates = {gate.name.removeprefix(f"{channel.name}."): gate for gate in channel.gates}
    if curve.kind == "current" or (curve.gate is None and curve.kind == "steady_state"):
        return None
    if curve.gate is None and len(gates) != 1:
        raise InputError(
            f"{curve.name}: {channel.name} has the gates {', '.join(gates) or '(none)'}. Say whose "
            f"time constant this is, as in the column 'tau_{next(iter(gates), 'm')} (ms)'."
        )
    name = (curve.gate or next(iter(gates))).removeprefix(f"{channel.name}.")
    matches = [name] if name in gates else [known for known in gates if known.lower() == name.lower()]
    if len(matches) != 1:
        raise unknown_name("gate", name, gates, curve.name)
    return gates[matches[0]]


def _thinned(recording: Recording) -> np.ndarray:
    count = len(recording.time)
    stride = max(1, count // THINNED_SAMPLES)
    travelled = np.cumsum(np.abs(np.diff(recording.voltage))) // _THINNED_MOVE
    edges = np.append(recording.steps, np.flatnonzero(recording.new_sweeps) + 1)
    # The fastest gates show only just after a step.
    offsets = np.concatenate([[-1, 0], np.geomspace(1, 8 * stride, 24).astype(int)])
    parts = [
        np.arange(0, count, stride),
        np.flatnonzero(np.diff(travelled)) + 2,
        np.add.outer(edges, offsets).ravel(),
    ]
    return np.unique(np.concatenate(parts).clip(0, count - 1))
