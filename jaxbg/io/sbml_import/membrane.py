"""The voltage and the stimulus of a file that jaxbg wrote, as its mathematics now stands."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import libsbml

from jaxbg.io.sbml_import.formulae import Unreadable
from jaxbg.io.sbml_import.monomials import expand
from jaxbg.io.sbml_import.source import Scope, Source
from jaxbg.network.base import Stimulus
from jaxbg.solve.expression import ZERO, symbol

CARRIER = "stimulus_carrier"
# For each event, its trigger and its assignments.
_EVENTS = {
    "stimulus_on": (
        "stimulus_next_on <= time",
        {"stimulus": "stimulus_amplitude", "stimulus_next_on": "stimulus_next_on + stimulus_period"},
    ),
    "stimulus_off": (
        "stimulus_next_off <= time",
        {"stimulus": "stimulus_rest", "stimulus_next_off": "stimulus_next_off + stimulus_period"},
    ),
}


class Circuit(NamedTuple):
    voltage: float  # mV, at the start
    thermal_voltage: float  # mV
    millivolts_per_fmol: float
    charges: dict[str, float]  # that each flux carries into the cell
    stimulus: Stimulus | None
    events: tuple[str, ...]  # those that the stimulus accounts for


def has_membrane(source: Source) -> bool:
    return "V" in source.integrated and {"V", "RT_over_F", "F_over_Cm", "stimulus"} <= set(source.elements)


def read_circuit(source: Source) -> Circuit:
    """The rate rule of V must be a sum of charges times fluxes, plus the stimulus."""
    value = {name: source.at_start(name).payload for name in ("V", "RT_over_F", "F_over_Cm", "stimulus")}
    if not (value["RT_over_F"] > 0 and value["F_over_Cm"] > 0 and value["stimulus"] == 0):
        raise Unreadable("needs RT_over_F and F_over_Cm above 0, and a stimulus that starts at 0")
    # A resistor or a current source changes no species, so it is a parameter with a rule and no reaction.
    currents = [name for name in source.assigned if _unit(source, name) == "fmol_per_s"]
    fluxes = {symbol(name): name for name in (*source.reactions, *currents)}
    scope = Scope(source, {*fluxes.values(), *source.species, *source.integrated, *source.switched, "stimulus"})
    terms = expand(scope.formula(source.integrated["V"].getMath()))
    gain = terms.pop(frozenset([(symbol("stimulus"), 1.0)]), 0.0) / 1e3
    charges = {}
    for monomial, weight in terms.items():
        match list(monomial):
            case [(flux, 1.0)] if flux in fluxes:
                charges[fluxes[flux]] = weight / value["F_over_Cm"]
            case _:
                raise Unreadable("is not a sum of charges times fluxes, plus the stimulus")
    events = {event.getId(): _described(event) for event in source.model.getListOfEvents()}
    is_paced = all(events.get(name) == form for name, form in _EVENTS.items())
    stimulus = _stimulus(source, gain, value["F_over_Cm"]) if is_paced else None
    return Circuit(value["V"], value["RT_over_F"], value["F_over_Cm"], charges, stimulus, tuple(_EVENTS) * is_paced)


def _unit(source: Source, name: str) -> str:
    return source.elements[name].getUnits() if name in source.elements else ""


def _described(event: Any) -> tuple[str, Mapping[str, str]] | None:
    if event.isSetDelay() or not event.isSetTrigger():
        return None
    text = libsbml.formulaToL3String
    assignments = {a.getVariable(): text(a.getMath()) for a in event.getListOfEventAssignments()}
    return text(event.getTrigger().getMath()), assignments


def _stimulus(source: Source, gain: float, millivolts_per_fmol: float) -> Stimulus:
    amplitude, period = (source.running(f"stimulus_{name}") for name in ("amplitude", "period"))
    on, off = (source.at_start(f"stimulus_next_{name}").payload for name in ("on", "off"))
    is_fixed = {amplitude.operation, period.operation} == {"constant"} and source.running("stimulus_rest") is ZERO
    if not is_fixed or not 0 <= on < off <= on + period.payload:
        raise Unreadable("has a stimulus that is no train of equal pulses")
    stimulus = Stimulus(gain * amplitude.payload, float(f"{off - on:.10g}"), on, period.payload)
    if CARRIER not in source.reactions:
        return stimulus
    change = source.change(source.reactions[CARRIER])
    terms = expand(source.running(CARRIER))
    weight = terms.pop(frozenset([(symbol("stimulus"), 1.0)]), 0.0)
    if terms or not weight or not math.isfinite(weight) or sorted(change.values()) != [-1, 1]:
        raise Unreadable(f"has a stimulus that {CARRIER} does not carry as one ion")
    outside, inside = sorted(change, key=change.__getitem__)
    valence = float(f"{1e3 * gain / (millivolts_per_fmol * weight):.12g}")
    return stimulus._replace(carrier=(inside, outside), valence=valence)
