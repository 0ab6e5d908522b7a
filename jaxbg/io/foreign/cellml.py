"""CellML 1.0, 1.1 and 2.0, through Myokit's parsers.

Their variables are read as they stand. Myokit's own conversion to a model gives a variable with no value the
value 0, and leaves a derivative unconverted where a component keeps time in a unit of its own.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import myokit
from lxml import etree
from myokit.formats import cellml
from myokit.formats.cellml import v1, v2

from jaxbg.errors import InputError
from jaxbg.io.foreign.cellml_imports import flatten
from jaxbg.io.foreign.document import MAX_BYTES, Document, Variable
from jaxbg.io.safe_xml import read_xml

_PARSERS = {cellml.NS_CELLML_1_0: v1, cellml.NS_CELLML_1_1: v1, cellml.NS_CELLML_2_0: v2}
_MATHML, _RDF = f"{{{cellml.NS_MATHML}}}", f"{{{cellml.NS_RDF}}}"


def read_cellml(path: Path) -> Document:
    root = _root_of(path, read_xml(path, MAX_BYTES))
    annotations = _annotations(root)
    has_lines = root.find(_tag(root, "import")) is None
    if not has_lines:
        flat, texts = flatten(path)
        root = _root_of(path, flat)
        for text in texts[1:]:
            annotations = _annotations(_root_of(path, text)) | annotations

    def place(element: Any) -> str:
        return f"{path}, line {element.sourceline}" if has_lines else f"{path}, with its imports"

    _refuse_unsupported(root, place)
    model = _parse(path, root, has_lines)
    variables: dict[Any, Variable] = {}
    time = None
    for element in root.iterchildren(_tag(root, "component")):
        component = model.component(element.get("name"))
        for child in element.iterchildren(_tag(root, "variable")):
            original = component.variable(child.get("name"))
            identifier = child.get(f"{{{cellml.NS_CMETA}}}id") or child.get("id")
            variables[original] = Variable(
                original.name(),
                f"{component.name()}.{original.name()}",
                original.units().myokit_unit(),
                place(child),
                tags={identifier, *annotations.get(identifier, ())} if identifier else set(),
            )
        for derivative in element.iterfind(f"{_MATHML}math//{_MATHML}diff/.."):
            names = derivative.findtext("{*}bvar/{*}ci"), derivative.findtext("{*}ci")
            if all(names):
                time, state = (variables[component.variable(name.strip())] for name in names)
                state.time_unit = time.unit
    if time is None:
        raise InputError(f"{path} has no differential equation, so there is nothing to simulate.")
    for original, variable in variables.items():
        _define(variable, original, variables)
    return Document(path, model.name(), variables, time.origin)


def _root_of(path: Path, text: str) -> Any:
    parser = etree.XMLParser(remove_comments=True, remove_pis=True, resolve_entities=False)
    try:
        root = etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path} is not well-formed XML: {error.msg}.") from error
    name = etree.QName(root)
    if name.namespace not in _PARSERS or name.localname != "model":
        raise InputError(
            f"{path} is not CellML 1.0, 1.1 or 2.0: its root element is <{name.localname}> in the namespace "
            f"{name.namespace!r}. Give a CellML model, or a Myokit model that ends in .mmt."
        )
    return root


def _tag(root: Any, name: str) -> str:
    return f"{{{etree.QName(root).namespace}}}{name}"


def _refuse_unsupported(root: Any, place: Any) -> None:
    for construct in ("reset", "reaction"):
        for element in root.iter(_tag(root, construct)):
            raise InputError(
                f"{place(element)}: the component {element.getparent().get('name')!r} has a <{construct}>, "
                f"and {construct}s are not supported. Write it as differential equations."
            )


def _parse(path: Path, root: Any, has_lines: bool) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of missing values, which are errors here if they are used
            return _PARSERS[etree.QName(root).namespace].CellMLParser().parse(root)
    except (myokit.MyokitError, ArithmeticError, ValueError, KeyError, AttributeError) as error:
        line, text = re.match(r"(?:Error on line (\d+)\. )?(.*)", str(error), re.DOTALL).groups()  # type: ignore[union-attr]
        if "left-hand side of an equation" in text:
            text = "Implicit equations are not supported. Write this one as x = ... or dx/dt = ..."
        text = re.sub(r'Variable\[@name="(\w+)"\] in Component\[@name="(\w+)"\]', r"\2.\1", text)
        raise InputError(f"{path}{f', line {line}' if line and has_lines else ''}: {text}") from error


def _define(variable: Variable, original: Any, variables: dict[Any, Variable]) -> None:
    """Give a variable its equation, or the variable that it takes its value from."""
    if isinstance(original, v1.Variable):
        source = original.value_source()
    else:
        connected = sorted([original, *original.connected_variables()], key=lambda v: variables[v].qualified)
        source = original.rhs_variable() or connected[0]
    if source is not original:
        variable.source = variables[source]
        variable.source.tags |= variable.tags
    elif original.is_state():
        variable.formula, variable.initial = original.rhs(), original.initial_value()
        if variable.initial is None:
            raise variable.problem("is a state with no initial value. Give it an initial_value.")
    else:
        variable.formula = original.initial_value() if original.rhs() is None else original.rhs()


def _annotations(root: Any) -> dict[str, set[str]]:
    """The terms of the Oxford ontology that the RDF gives to each id, wherever in the file it stands."""
    terms: dict[str, set[str]] = {}
    for description in root.iter(f"{_RDF}Description"):
        identifier = description.get(f"{_RDF}about", "").rpartition("#")[2]
        for statement in description.iterchildren("{*}is", "{*}isVersionOf"):
            ontology, _, term = statement.get(f"{_RDF}resource", "").rpartition("#")
            if ontology.endswith("oxford-metadata"):
                terms.setdefault(identifier, set()).add(term)
    return terms
