"""Capacitors in parallel and resistors in series, each made one element before efforts are assigned."""

import dataclasses

from jaxbg.bondgraph.elements import C, One, R, Zero, label, number
from jaxbg.bondgraph.wiring import Bond, Wiring
from jaxbg.errors import InputError


def merge_capacitors(wiring: Wiring) -> tuple[Wiring, dict[str, str]]:
    """Also gives, for each capacitor, the one that now stands for it."""
    elements = dict(wiring.elements)
    merged_into: dict[str, str] = {}
    for first in (name for name, element in wiring.elements.items() if isinstance(element, C)):
        if first in merged_into:
            continue
        group = [c for name in _same_effort(wiring, first) if isinstance(c := elements[name], C)]
        if len({number(capacitor, "voltage") for capacitor in group}) > 1:
            raise InputError(
                f"{', '.join(map(label, group))} lie in parallel but start at different voltages. Give them "
                "one voltage, or put an R between them."
            )
        merged_into |= {capacitor.name: first for capacitor in group}
        whole = sum(number(capacitor, "capacitance", "positive") for capacitor in group)
        elements[first] = dataclasses.replace(group[0], capacitance=whole)
    renamed = (
        Bond(merged_into.get(tail, tail), merged_into.get(head, head), modulates)
        for tail, head, modulates in wiring.bonds
    )
    kept = {name: element for name, element in elements.items() if merged_into.get(name, name) == name}
    return Wiring(kept, [bond for bond in renamed if bond.tail != bond.head]), merged_into


def _same_effort(wiring: Wiring, first: str) -> list[str]:
    """The capacitors and 0 junctions that are joined to `first` through each other."""
    found, seen = [first], {first}
    for name in found:
        for other in wiring.neighbours(name):
            if other not in seen and isinstance(wiring.elements[other], C | Zero):
                seen.add(other)
                found.append(other)
    return found


def merge_resistors(wiring: Wiring) -> Wiring:
    """The resistors a and b on one 1 junction become a_b, whose flow has the direction of a's."""
    elements, renamed = dict(wiring.elements), {}
    for junction in (name for name, element in wiring.elements.items() if isinstance(element, One)):
        ends = [wiring.elements[name] for name in wiring.neighbours(junction)]
        series = [end for end in ends if isinstance(end, R) and len(wiring.attached[end.name]) == 1]
        name = "_".join(resistor.name for resistor in series)
        if len(series) < 2 or name in elements:
            continue
        whole = sum(number(resistor, "resistance", "positive") for resistor in series)
        for resistor in series:
            del elements[resistor.name]
        elements[name] = dataclasses.replace(series[0], name=name, resistance=whole)
        renamed[series[0].name] = name
    bonds = (Bond(renamed.get(tail, tail), renamed.get(head, head), m) for tail, head, m in wiring.bonds)
    return Wiring(elements, [bond for bond in bonds if bond.tail in elements and bond.head in elements])
