"""Finding a file's own stimulus, reading off its pulses, and putting the protocol's in its place."""

import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import myokit
import numpy as np

from jaxbg.errors import InputError
from jaxbg.io.foreign.document import Pulses, Variable
from jaxbg.io.foreign.system import PACE, STIMULUS, TIME, FileSystem
from jaxbg.network.base import Stimulus
from jaxbg.reduce.equations import CARRIED, DRIVE
from jaxbg.solve.differentiate import push_forward
from jaxbg.solve.expression import ONE, ZERO, Expr, as_expr, depending_on, substitute, walk
from jaxbg.solve.program import Program

_NAME = re.compile(r"stim|^i_?(st|pulse|app|ext|inj)", re.IGNORECASE)
_MOST_TIMES = 16  # constants in a stimulus that are tried as its start, duration and period
_DEFAULT_PERIOD = 1.0  # s, for a file with one pulse


class Driven(NamedTuple):
    """Equations in the file's own units, of DRIVE and CARRIED."""

    rates: dict[Variable, Expr]
    values: dict[Variable, Expr]
    variable: Variable | None
    stimulus: Stimulus | None


def driven(system: FileSystem, name: str | None) -> Driven:
    document, voltage = system.document, system.voltage
    if voltage is None:
        if name is not None:
            raise InputError(f"{document.path}: no voltage was found to stimulate. Give --voltage-name too.")
        translation = system.translate({})
        return _with_pace(system, Driven(translation.rates, translation.values, None, None), None)

    variable = _find(system, name)
    translation = system.translate({variable: STIMULUS} if variable else {})
    paced = Driven(translation.rates, translation.values, variable, None)
    waveform = system.plain.values[variable] if variable else _inline(system, paced.rates[voltage])
    if variable is None and waveform is not None:
        paced = _substituted(paced, {waveform: STIMULUS})

    # A/F is mV/ms.
    per_drive = 1e3 * system.seconds / system.millivolts
    slopes = dict(zip(paced.rates, push_forward(list(paced.rates.values()), {STIMULUS: ONE}), strict=True))
    changing = depending_on(slopes.values(), [*system.symbols.values(), STIMULUS, TIME, PACE])
    gain = slopes[voltage] / per_drive
    if waveform is None or not np.isfinite(system.value(gain)) or system.value(gain) == 0:
        if variable is not None and name is not None:
            raise variable.problem(f"does not move {voltage.qualified}. Choose another with --stimulus-name.")
        paced = _substituted(paced, {STIMULUS: waveform or ZERO})._replace(variable=None)
        paced.rates[voltage] += per_drive * DRIVE
        return _with_pace(system, paced, None)

    rest, pulses = _shape(system, variable, waveform)
    injected = DRIVE / (system.value(gain) if slopes[voltage] in changing else gain)
    carriers = [s for s, slope in slopes.items() if not (s is voltage or slope is ZERO or slope in changing)]
    carried = substitute([paced.rates[state] for state in carriers], {STIMULUS: rest + CARRIED * injected})
    paced = _substituted(paced, {STIMULUS: rest + injected})
    paced.rates.update(zip(carriers, carried, strict=True))
    if pulses is None:
        return _with_pace(system, paced, None)
    stimulus = Stimulus(
        _rounded(pulses.level * system.value(gain)),
        _rounded(pulses.duration * system.seconds),
        _rounded(pulses.start * system.seconds),
        _rounded(pulses.period * system.seconds) if pulses.period else _DEFAULT_PERIOD,
    )
    level = DRIVE * (document.protocol.level / stimulus.amplitude) if document.protocol else None
    return _with_pace(system, paced._replace(stimulus=stimulus), level)


def _substituted(paced: Driven, replacements: Mapping[Expr, Expr]) -> Driven:
    new = iter(substitute([*paced.rates.values(), *paced.values.values()], replacements))
    return paced._replace(rates={v: next(new) for v in paced.rates}, values={v: next(new) for v in paced.values})


def _with_pace(system: FileSystem, paced: Driven, level: Expr | None) -> Driven:
    """An .mmt file may use its pacing input outside the stimulus too. With no stimulus, it is a parameter."""
    pace = system.document.pace
    if pace is None:
        return paced
    if level is None:
        level = ZERO
        if PACE in set(walk(paced.rates.values())):
            level = system.add(system.quantity(pace, "parameter", 0.0), 0.0)
            if system.document.protocol:
                warnings.warn(
                    f"{pace.place}: the protocol sets no stimulus current, so it is left out. "
                    f"{system.names[pace]} is a parameter, at 0.",
                    stacklevel=2,
                )
    return _substituted(paced, {PACE: level})


def _find(system: FileSystem, name: str | None) -> Variable | None:
    """The variable through which time, or an .mmt file's protocol, reaches the voltage."""
    document, values = system.document, system.plain.values
    chosen = document.tagged("membrane_stimulus_current", "stimulus_current") if name is None else document.named(name)
    if chosen in values and chosen not in system.varying and chosen is not document.time:
        return chosen
    if chosen is not None and name is not None:
        raise chosen.problem("is no function of time and constants alone, so it cannot be the stimulus.")
    timed = depending_on(values.values(), [TIME, PACE])
    found = [v for v in _inputs(system) if values[v] in timed and v is not document.time]
    if len(found) > 1:
        found = [variable for variable in found if _NAME.search(variable.name)] or found
    if len(found) > 1:
        names = ", ".join(variable.qualified for variable in found[:6])
        raise found[0].problem(f"is one of several inputs ({names}). Choose one with --stimulus-name.")
    return found[0] if found else None


def _inputs(system: FileSystem) -> list[Variable]:
    """The variables nearest to the voltage's equation that do not change with the states."""
    pending = [system.voltage] if system.voltage in system.states else list(system.states)
    seen = set(system.states)
    inputs: list[Variable] = []
    while pending:
        for name in pending.pop().formula.walk(myokit.Name):  # type: ignore[union-attr]
            variable = system.document.referred_to(name).origin
            if variable not in seen:
                seen.add(variable)
                (pending if variable in system.varying else inputs).append(variable)
    return inputs


def _inline(system: FileSystem, rate: Expr) -> Expr | None:
    """A piecewise function of time that is written into the voltage's equation, with no name of its own."""
    timed = depending_on([rate], [TIME]) - depending_on([rate], system.symbols.values())
    outermost_first = reversed(list(walk([rate])))
    return next((node for node in outermost_first if node in timed and node.operation == "where"), None)


def _shape(system: FileSystem, variable: Variable | None, waveform: Expr) -> tuple[Expr, Pulses | None]:
    """What the stimulus is between pulses, and the pulses on top of that."""
    if {TIME, PACE}.isdisjoint(walk([waveform])):
        return waveform, None
    constants = {node: value for node, value in system.point.items() if node not in (TIME, PACE)}
    shape = _read_pulses(waveform, constants, system.document.protocol)
    if shape is None:
        where = f"{variable.place}: {variable.qualified}" if variable else f"{system.document.path}: the stimulus"
        warnings.warn(
            f"{where} is no train of rectangular pulses, so it stays in the equations and acts in every run.",
            stacklevel=2,
        )
        return waveform, None
    return as_expr(shape[0]), shape[1]


def _read_pulses(
    waveform: Expr, constants: Mapping[Expr, float], protocol: Pulses | None
) -> tuple[float, Pulses | None] | None:
    """The level between pulses, and the pulses above it. None if the waveform has another shape."""
    program = Program([[TIME], [PACE], list(constants)], [[waveform]])

    def level(time: np.ndarray, pace: np.ndarray) -> np.ndarray:
        return program(time[:, None], pace[:, None], np.array(list(constants.values())))[0][:, 0]

    if PACE in set(walk([waveform])):
        rest, top = level(np.zeros(2), np.array([0.0, protocol.level if protocol else 0.0]))
        if protocol is None or top == rest:
            return rest, None
        return rest, Pulses(top - rest, protocol.start, protocol.duration, protocol.period)

    edges = _possible_edges(waveform, constants)
    levels = level((edges[:-1] + edges[1:]) / 2, np.zeros(1))
    kinds = np.unique(levels)
    if len(kinds) > 2 or not np.isfinite(kinds).all():
        return None
    if len(kinds) == 1:
        return kinds[0], None
    rest, top = sorted(kinds, key=abs)
    switches = edges[np.flatnonzero(np.diff(levels == top, prepend=False, append=False))]
    period = _rounded(switches[2] - switches[0]) if len(switches) > 2 else None
    return rest, Pulses(top - rest, switches[0], _rounded(switches[1] - switches[0]), period)


def _possible_edges(waveform: Expr, constants: Mapping[Expr, float]) -> np.ndarray:
    """Times from 0 that include where the first two pulses start and end, whatever part each constant plays.

    A grid would miss a short pulse that comes late, and would give its edges only roughly.
    """
    timed = depending_on([waveform], [TIME])
    fixed = list({a: None for node in walk([waveform]) if node in timed for a in node.arguments if a not in timed})
    (numbers,) = Program([list(constants)], [fixed])(np.array(list(constants.values())))
    times = np.unique(np.abs([0.0, *numbers[np.isfinite(numbers)][:_MOST_TIMES]]))
    sums = np.unique(times[:, None, None] + times[:, None] + times)
    # The stimulus's component may keep time in a unit of its own.
    edges = np.unique([_rounded(edge) for edge in np.concatenate([sums, 1e3 * sums, 1e-3 * sums])])
    edges = edges[edges < 1e9]  # past which a pulse is lost in rounding
    return np.append(edges, 2 * edges[-1] + 1)


def _rounded(time: float) -> float:
    return float(f"{time:.11g}")
