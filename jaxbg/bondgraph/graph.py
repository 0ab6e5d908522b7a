"""A bond graph, which may hold others as modules."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from jaxbg.bondgraph.elements import C, Element, Store, label
from jaxbg.bondgraph.translate import Translation
from jaxbg.bondgraph.wiring import Bond, Wiring
from jaxbg.errors import InputError, unknown_name
from jaxbg.network.model import Model
from jaxbg.network.notation import checked_name
from jaxbg.network.parts import Constants, Membrane, Part, Species

_MODULATOR = ".modulator"


class BondGraph:
    """Elements and modules, singly or in lists, and the `bonds` between them.

    Each of `bonds` is a chain of names, such as "A -> r -> B", with the arrows along positive power. An
    element of a module is "MODULE.NAME", except for the stores that the module lists as `shared`. Those keep
    their names in the graph around it, where all of one name are the same store.
    """

    def __init__(
        self, name: str, *elements: Any, bonds: str | Iterable[str] = (), shared: str | Iterable[str] = ()
    ) -> None:
        self.name = checked_name(name, "bond graph")
        self.shared = _as_tuple(shared)
        self._elements: dict[str, Element] = {}
        self._bonds: list[Bond] = []
        self._mergeable: set[str] = set()
        self._modules: set[str] = set()
        for element in _flatten(elements):
            if isinstance(element, BondGraph):
                self._add_module(element)
            elif isinstance(element, Element):
                self._add(element, is_shared=False)
            else:
                raise InputError(
                    f"A {type(element).__name__} is not an element of a bond graph. The elements are C, Ce, "
                    "R, Re, Re_GHK, TF, Se, Sf, Zero, One and other graphs; bonds go in bonds=[...]."
                )
        for chain in _as_tuple(bonds):
            self._add_chain(chain)
        stores = [name for name, element in self._elements.items() if isinstance(element, Store)]
        for store in set(self.shared) - set(stores):
            raise unknown_name("store to share", store, stores, f"Bond graph {self.name}")

    def renamed(self, name: str) -> "BondGraph":
        """The same graph under another name, to use it as a module more than once."""
        twin = copy.copy(self)
        twin.name = checked_name(name, "bond graph")
        return twin

    @property
    def wiring(self) -> Wiring:
        """The elements and bonds of the graph and of all its modules."""
        return Wiring(dict(self._elements), list(self._bonds))

    def parts(self, constants: Constants = Constants()) -> list[Part]:  # noqa: B008
        """The same system as species, reactions and a membrane, to which other parts can be added."""
        return Translation(self.wiring).parts(constants)

    def compile(self, constants: Constants = Constants()) -> Model:  # noqa: B008
        return Model(self.parts(constants), name=self.name, constants=constants)

    def added_to(self, model: Model) -> Model:
        """`model` with this graph as a module. The shared stores are the model's, and must have its K."""
        own = []
        for part in BondGraph(self.name, self).parts(model.constants):
            if isinstance(part, Species) and part.name in self.shared:
                _require_same_species(part, model)
            elif not (isinstance(part, Membrane) and self._shares_membrane()):
                own.append(part)
        return model.add(own)

    def voltages(self, voltage: Any) -> dict[str, Any]:
        """Each capacitor's voltage in mV, from the compiled model's, such as `run["V"]`."""
        translation = Translation(self.wiring)
        if not translation.capacitors:
            return {}
        membrane = translation.membrane()
        moved = membrane.capacitance * (voltage - membrane.voltage)
        merged = {
            name: capacitor.voltage + float(translation.weights[name]) * moved / capacitor.capacitance
            for name, capacitor in translation.capacitors.items()
        }
        return {name: merged[target] for name, target in translation.merged_into.items()}

    def __repr__(self) -> str:
        return f"BondGraph({self.name!r}, {len(self._elements)} elements, {len(self._bonds)} bonds)"

    def _shares_membrane(self) -> bool:
        capacitors = [name for name, element in self._elements.items() if isinstance(element, C)]
        return len(capacitors) == 1 and capacitors[0] in self.shared

    def _add(self, element: Element, is_shared: bool) -> None:
        name = checked_name(element.name, "bond graph element")
        if name in self._elements and not (is_shared or name in self._mergeable):
            raise InputError(f"The name {name!r} is used twice in {self.name}. Rename one of the two.")
        if self._elements.get(name, element) != element:
            raise InputError(
                f"{label(element)} is shared in {self.name}, but is given in two ways: "
                f"{self._elements[name]} and {element}. Make them equal, or pass one object to both."
            )
        if not is_shared:
            self._mergeable.discard(name)
        elif name not in self._elements:
            self._mergeable.add(name)
        self._elements[name] = element

    def _add_module(self, module: "BondGraph") -> None:
        if module.name in self._modules:
            raise InputError(f"Two modules of {self.name} are named {module.name!r}. Use module.renamed(...).")
        self._modules.add(module.name)
        outer = {name: name if name in module.shared else f"{module.name}.{name}" for name in module._elements}
        for name, element in module._elements.items():
            changes: dict[str, Any] = {"name": outer[name]}
            if isinstance(element, C) and element.calcium in outer:
                changes["calcium"] = outer[element.calcium]
            if isinstance(element, C) and element.stimulus and element.stimulus.carrier:
                carrier: Any = tuple(outer.get(ion, ion) for ion in element.stimulus.carrier)
                changes["stimulus"] = element.stimulus._replace(carrier=carrier)
            self._add(dataclasses.replace(element, **changes), name in module.shared)
        self._bonds += [Bond(outer[bond.tail], outer[bond.head], bond.modulates) for bond in module._bonds]

    def _add_chain(self, chain: str) -> None:
        names = [name.strip() for name in chain.split("->")] if isinstance(chain, str) else []
        if len(names) < 2 or not all(names):
            raise InputError(f"Cannot read the bonds {chain!r}. Write them as a chain of names: 'A -> r -> B'.")
        modulates = names[-1].endswith(_MODULATOR) and names[-1] not in self._elements
        names[-1] = names[-1].removesuffix(_MODULATOR) if modulates else names[-1]
        for name in (name for name in names if name not in self._elements):
            raise unknown_name("element", name, self._elements, f"Bond graph {self.name}")
        for tail, head in itertools.pairwise(names):
            if tail == head:
                raise InputError(f"The bonds {chain!r} join {tail} to itself. Remove that one.")
            self._bonds.append(Bond(tail, head))
        self._bonds[-1] = self._bonds[-1]._replace(modulates=modulates)


def _require_same_species(species: Species, model: Model) -> None:
    volumes = {spec.name: spec.volume for spec in model.structure.species}
    if species.name not in volumes:
        raise unknown_name("shared species", species.name, volumes, model.name)
    constant, volume = float(model[f"K:{species.name}"]), volumes[species.name]
    if not math.isclose((species.K or 0) * species.volume, constant * volume, rel_tol=1e-9):
        raise InputError(
            f"{species.name} has another potential in {model.name} than in the graph, which would change the "
            f"graph's rates. Give its Ce K=model['K:{species.name}'] and volume={volume:g}."
        )


def _as_tuple(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _flatten(elements: Iterable[Any]) -> Iterator[Any]:
    for element in elements:
        yield from _flatten(element) if isinstance(element, list | tuple | Iterator) else [element]
