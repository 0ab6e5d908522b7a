"""A graph with no modules left in it, and the efforts that its stores impose on every bond."""

from collections import deque
from fractions import Fraction
from typing import NamedTuple

from jaxbg.bondgraph.elements import TF, C, Element, Load, One, Re, Re_GHK, Se, Store, Zero, label
from jaxbg.errors import InputError
from jaxbg.network.base import Quantity, checked
from jaxbg.network.notation import Side, exact, join_sides


class Bond(NamedTuple):
    """Power is positive from `tail` to `head`."""

    tail: str
    head: str
    modulates: bool = False


class Effort(NamedTuple):
    """Multiples of the stores' efforts. A term from the other domain is also multiplied or divided by F."""

    terms: Side
    is_electrical: bool

    def times(self, factor: Fraction | int) -> Side:
        return join_sides(tuple((name, factor * weight) for name, weight in self.terms))


class Wiring:
    def __init__(self, elements: dict[str, Element], bonds: list[Bond]) -> None:
        self.elements, self.bonds = elements, bonds
        self.attached: dict[str, list[int]] = {name: [] for name in elements}
        for index, bond in enumerate(bonds):
            self.attached[bond.tail].append(index)
            self.attached[bond.head].append(index)

    def neighbours(self, name: str) -> list[str]:
        bonds = (self.bonds[index] for index in self.attached[name])
        return [bond.head if bond.tail == name else bond.tail for bond in bonds]

    def efforts(self) -> dict[int, Effort]:
        """For each bond. As the junctions conserve power, the stores' flows follow by transposition."""
        for element in self.elements.values():
            self._check_bonds(element)
        efforts: dict[int, Effort] = {}
        waiting = deque(name for name, element in self.elements.items() if isinstance(element, Store))
        # The bonds on which each element was given an effort by its neighbour.
        given: dict[str, list[int]] = {name: [] for name in self.elements}
        done: set[str] = set()
        while waiting:
            name = waiting.popleft()
            passed = {} if name in done else self._passed_on(name, given[name], efforts)
            if passed:
                done.add(name)
            for index, effort in passed.items():
                if index in efforts:
                    self._require_same(name, efforts[index], effort)
                    continue
                efforts[index] = effort
                tail, head, _ = self.bonds[index]
                neighbour = head if tail == name else tail
                given[neighbour].append(index)
                waiting.append(neighbour)
        unknown = {end for index, bond in enumerate(self.bonds) if index not in efforts for end in bond[:2]}
        if unknown:
            stuck = [element for name, element in self.elements.items() if name in unknown]
            loads = [element for element in stuck if isinstance(element, Load)] or stuck
            raise InputError(
                f"No store or effort source sets the effort on {', '.join(map(label, loads[:6]))}. "
                "Resistors, reactions or flow sources in series make an algebraic loop, which is not "
                "supported. Combine them into one, or put a Ce or a C between them."
            )
        return efforts

    def _passed_on(self, name: str, given: list[int], efforts: dict[int, Effort]) -> dict[int, Effort]:
        """The efforts that an element sets, once it has been given enough of them."""
        element, bonds = self.elements[name], self.attached[name]
        if isinstance(element, Store):
            is_electrical = isinstance(element, C) or (isinstance(element, Se) and element.potential is None)
            return dict.fromkeys(bonds, Effort(((name, Fraction(1)),), is_electrical))
        if isinstance(element, Zero):
            return dict.fromkeys(bonds, efforts[given[0]])
        if isinstance(element, Load) or len(given) < len(bonds) - 1:
            return {}
        known = given[: len(bonds) - 1]
        (last,) = set(bonds) - set(known)
        if isinstance(element, TF):
            return {last: _transformed(element, efforts[known[0]])}
        if len({efforts[index].is_electrical for index in known}) > 1:
            raise InputError(
                f"{label(element)} joins electrical and chemical bonds. Put a TF(name, z=valence) between them."
            )
        points_in = {index: self.bonds[index].head == name for index in bonds}
        terms = (efforts[index].times(1 if points_in[index] != points_in[last] else -1) for index in known)
        return {last: Effort(join_sides(*terms), efforts[known[0]].is_electrical)}

    def _require_same(self, name: str, one: Effort, other: Effort) -> None:
        if one.is_electrical == other.is_electrical and dict(one.terms) == dict(other.terms):
            return
        stores = [label(self.elements[store]) for store in dict(one.terms + other.terms)]
        raise InputError(
            f"The efforts of {', '.join(stores[:6])} are tied to each other at {label(self.elements[name])} "
            "(derivative causality), which is not supported. Merge stores that lie in parallel, or put an R "
            "or an Re between them. To hold the voltage of a C, simulate with a VoltageClamp."
        )

    def _check_bonds(self, element: Element) -> None:
        bonds = [self.bonds[index] for index in self.attached[element.name]]
        signals = sum(bond.modulates and bond.head == element.name for bond in bonds)
        outward = sum(bond.tail == element.name for bond in bonds)
        inward = len(bonds) - outward - signals
        if isinstance(element, Re | TF):
            fits, wanted = inward == outward == 1, "one bond in and one out"
        elif isinstance(element, Load):
            fits, wanted = inward + outward == 1, "one bond"
        else:
            fits, wanted = not isinstance(element, Zero | One) or len(bonds) > 1, "two bonds or more"
        if signals > isinstance(element, Re_GHK):
            raise InputError(f"{label(element)} has {signals} modulators. Only an Re_GHK takes one.")
        if not fits:
            raise InputError(
                f"{label(element)} needs {wanted}, but has {inward} in and {outward} out. "
                "Add what is missing, or gather several bonds at a junction."
            )


def _transformed(transformer: TF, effort: Effort) -> Effort:
    given = transformer.ratio if transformer.z is None else transformer.z
    factor = exact(checked(Quantity(f"The ratio of {label(transformer)}", "", "parameter"), given))
    if transformer.z is None:
        return Effort(effort.times(factor), effort.is_electrical)
    if not (factor or effort.is_electrical):
        raise InputError(f"{label(transformer)} cannot turn a chemical potential into a voltage with z = 0.")
    return Effort(effort.times(factor if effort.is_electrical else 1 / factor), not effort.is_electrical)
