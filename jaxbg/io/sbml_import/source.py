"""An SBML file, opened safely, and what each of its identifiers stands for."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

import libsbml

from jaxbg.errors import InputError
from jaxbg.files import PathLike
from jaxbg.io.sbml_import.formulae import TIME, Unreadable, translate
from jaxbg.io.sbml_import.units import unit_of
from jaxbg.network.assemble import MAX_REACTIONS, MAX_SPECIES
from jaxbg.solve.expression import ONE, ZERO, Expr, as_expr, symbol

# Faults that leave the mathematics in no doubt.
_HARMLESS = re.compile(
    r"<notes>|<annotation>|\bannotation\b|XHTML|sboTerm|metaid|[Pp]ackage '?(layout|render)"
    r"|attribute '(fast|reversible|constant)' is missing"
)


class NotABondGraph(InputError):
    """A valid SBML file whose network is not reversible mass action. Its stoichiometry can still be read."""


class Source:
    def __init__(self, path: PathLike, text: str) -> None:
        """`text` has been through `safe_xml.read_xml`."""
        self.path = path
        self.document = _document(path, text)
        self.model = model = self.document.getModel()
        self.name = model.getName() or model.getId() or Path(path).stem
        self.species = _by_id(self, model.getListOfSpecies())
        self.reactions = _by_id(self, model.getListOfReactions())
        self.functions = _by_id(self, model.getListOfFunctionDefinitions())
        self.references = {
            reference.getId(): reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId() and model.getLevel() > 2
        }
        others = (*model.getListOfCompartments(), *model.getListOfParameters())
        self.elements = _by_id(self, (*self.species.values(), *self.reactions.values(), *others))
        rules = list(model.getListOfRules())
        self.assigned = {rule.getVariable(): rule for rule in rules if rule.isAssignment()}
        self.integrated = {rule.getVariable(): rule for rule in rules if rule.isRate()}
        self.algebraic = [rule for rule in rules if rule.isAlgebraic()]
        self.initial_assignments = {a.getSymbol(): a for a in model.getListOfInitialAssignments()}
        self.switched = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.at_start = Scope(self, None)
        self.running = Scope(self, {*self.species, *self.integrated, *self.switched} - set(self.assigned))

    def place(self, element: Any) -> str:
        return f"{self.path}, line {element.getLine()}" if element.getLine() else str(self.path)

    def is_held(self, name: str) -> bool:
        return self.species[name].getBoundaryCondition() or self.species[name].getConstant()

    def is_amount(self, name: str) -> bool:
        """Whether a species stands for its amount in formulae, and not for its concentration."""
        species = self.species[name]
        compartment = self.compartment(species)
        return species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0

    def compartment(self, species: Any) -> Any:
        compartment = self.elements.get(species.getCompartment())
        if not isinstance(compartment, libsbml.Compartment):
            raise InputError(f"{self.place(species)}: {species.getId()} lies in no compartment of the file.")
        return compartment

    def size(self, name: str) -> float:
        """A species' amount for each unit of its value."""
        return 1.0 if self.is_amount(name) else self.at_start(self.species[name].getCompartment()).payload

    def unit(self, name: str) -> str:
        species = self.species[name]
        substance = unit_of(self.model, "substance", species.getSubstanceUnits())
        if self.is_amount(name):
            return str(substance)
        compartment = self.compartment(species)
        measure = {1: "length", 2: "area"}.get(compartment.getSpatialDimensionsAsDouble(), "volume")
        return substance.per(unit_of(self.model, measure, compartment.getUnits()))

    def conversion(self, name: str) -> float:
        """A species' change in amount for each unit of a reaction's extent."""
        factor = self.species[name].getConversionFactor() or self.model.getConversionFactor()
        return self.at_start(factor).payload if factor else 1.0

    def change(self, reaction: Any) -> dict[str, Fraction]:
        change: dict[str, Fraction] = defaultdict(Fraction)
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                name = reference.getSpecies()
                if name not in self.species:
                    raise Unreadable(f"has the species {name!r}, which the file does not declare")
                change[name] += sign * _fraction(self._coefficient(reference), name)
        return {name: count for name, count in change.items() if count}

    def _coefficient(self, reference: Any) -> Expr:
        if reference.isSetStoichiometryMath():
            return self.running.formula(reference.getStoichiometryMath().getMath())
        if reference.getId() in self.references:
            return self.running(reference.getId())
        return _stated_coefficient(reference)


class Scope:
    """Identifiers as expressions of those in `varying`. With None, all are as at the start."""

    def __init__(self, source: Source, varying: Iterable[str] | None) -> None:
        self._source, self._is_start = source, varying is None
        self._known = {name: symbol(name) for name in varying or ()}
        self._known[TIME] = ZERO if self._is_start else symbol(TIME)
        self._pending: set[str] = set()

    def __call__(self, name: str) -> Expr:
        if name not in self._known:
            if name in self._pending:
                raise Unreadable(f"uses {name}, which is defined in terms of itself")
            self._pending.add(name)
            try:
                self._known[name] = self._meaning(name)
            except RecursionError:
                raise Unreadable(f"uses {name}, whose definition is nested too deeply") from None
            finally:
                self._pending.discard(name)
        return self._known[name]

    def formula(self, tree: Any, local: dict[str, Any] | None = None) -> Expr:
        def lookup(name: str) -> Expr:
            return _stated(local[name], "Value") if local and name in local else self(name)

        return translate(tree, lookup, self._source.functions)

    def _meaning(self, name: str) -> Expr:
        source = self._source
        element = source.elements.get(name) or source.references.get(name)
        if element is None:
            raise Unreadable(f"uses {name!r}, which the file does not declare")
        if name in source.assigned:
            return self.formula(source.assigned[name].getMath())
        if name in source.reactions:
            if (law := element.getKineticLaw()) is None:
                raise Unreadable("has no kinetic law")
            local = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
            return self.formula(law.getMath(), {parameter.getId(): parameter for parameter in local})
        if not self._is_start:
            return source.at_start(name)
        if name in source.initial_assignments and source.initial_assignments[name].isSetMath():
            return self.formula(source.initial_assignments[name].getMath())
        if name in source.species:
            return self._species(name, element)
        if name in source.references:
            return _stated_coefficient(element)
        if isinstance(element, libsbml.Compartment):
            return as_expr(element.getSize()) if element.isSetSize() else ONE  # as other simulators take it
        return _stated(element, "Value")

    def _species(self, name: str, species: Any) -> Expr:
        is_amount = self._source.is_amount(name)
        if species.isSetInitialAmount():
            return as_expr(species.getInitialAmount()) / (1 if is_amount else self(species.getCompartment()))
        return _stated(species, "InitialConcentration") * (self(species.getCompartment()) if is_amount else 1)


def _stated(element: Any, attribute: str) -> Expr:
    if not getattr(element, f"isSet{attribute}")():
        raise Unreadable(f"needs a value for {element.getId()}, and the file gives none")
    return as_expr(getattr(element, f"get{attribute}")())


def _stated_coefficient(reference: Any) -> Expr:
    value = reference.getStoichiometry() / reference.getDenominator()
    return ONE if math.isnan(value) and not reference.isSetStoichiometry() else as_expr(value)


def _fraction(coefficient: Expr, species: str) -> Fraction:
    if coefficient.operation != "constant" or not math.isfinite(coefficient.payload):
        raise Unreadable(f"has a coefficient of {species} that is not a constant")
    return rational(coefficient.payload)


def rational(number: float) -> Fraction:
    """1/3 for 0.333333333333333, and otherwise the decimal as it is written."""
    simple = Fraction(number).limit_denominator(10_000)
    return simple if math.isclose(simple, number, rel_tol=1e-12) else Fraction(f"{number:.15g}")


def _by_id(source: Source, elements: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for element in elements:
        if found.setdefault(element.getId(), element) is not element:
            raise InputError(f"{source.place(element)}: the id {element.getId()!r} is used twice. Rename one.")
    return found


def _document(path: PathLike, text: str) -> Any:
    if not re.match(r"<\?xml[^>]*>\s*<([\w.-]+:)?sbml[\s>]", text):
        raise InputError(f"{path} is not SBML, whose root element is <sbml>. A CellML file must end in .cellml.")
    for tag, limit in (("species", MAX_SPECIES), ("reaction", MAX_REACTIONS)):
        if len(re.findall(rf"<{tag}\s", text)) > limit:
            raise InputError(f"{path} has more than {limit} <{tag}> elements, which is the limit. Split it.")
    document = libsbml.readSBMLFromString(text)
    _refuse_errors(path, document)
    if document.getModel() is None:
        raise InputError(f"{path} holds no <model>. Give an SBML file that does.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins() if document.getLevel() > 2 else 0)):
        name = plugin.getPackageName()
        if name not in ("comp", "l3v2extendedmath", "distrib") and document.getPackageRequired(name):
            raise InputError(f"{path} needs the SBML package {name!r}, which is not supported.")
    if document.isPackageEnabled("comp"):
        _flatten(path, document)
    return document


def _refuse_errors(path: PathLike, document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        # The last line of a message is what is wrong here; those before it quote the specification.
        lines = [line.strip() for line in error.getMessage().splitlines() if line.strip()]
        detail = next((line for line in reversed(lines) if not line.startswith("Reference:")), "")
        is_harmless = error.getPackage() not in ("core", "comp", "") or _HARMLESS.search(detail)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_harmless:
            raise InputError(f"{path}, line {error.getLine()}: this is not valid SBML. {detail}")


def _flatten(path: PathLike, document: Any) -> None:
    plugin = document.getPlugin("comp")
    if plugin.getNumExternalModelDefinitions():
        raise InputError(
            f"{path} takes a submodel from {plugin.getExternalModelDefinition(0).getSource()!r}, and "
            "other files are never opened. Flatten the model in the tool that wrote it."
        )
    sizes: dict[str, int] = {}

    def size(model: Any, above: tuple[str, ...]) -> int:
        if model is None or model.getId() in above or len(above) > 50:
            raise InputError(f"{path}: a submodel is missing, or holds itself. Mend it, or flatten the model.")
        if model.getId() not in sizes:
            inner = (plugin.getModelDefinition(s.getModelRef()) for s in model.getPlugin("comp").getListOfSubmodels())
            own = 1 + model.getListOfAllElements().getSize()
            sizes[model.getId()] = own + sum(size(part, (*above, model.getId())) for part in inner)
        return sizes[model.getId()]

    if size(document.getModel(), ()) > MAX_REACTIONS:
        raise InputError(f"{path}: its submodels multiply to more than {MAX_REACTIONS} elements. Flatten it.")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _refuse_errors(path, document)
        raise InputError(f"{path}: its submodels do not fit together. Flatten it in the tool that wrote it.")
