"""Expressions as content MathML."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from jaxbg.solve.expression import COMPARISONS, Expr, walk

_NAMESPACES = 'xmlns="http://www.w3.org/1998/Math/MathML" xmlns:sbml="http://www.sbml.org/sbml/level3/version2/core"'
_ELEMENTS = {
    **{"add": "plus", "subtract": "minus", "negative": "minus", "multiply": "times"},
    **{"log": "ln", "sqrt": "root", "ceil": "ceiling"},
    **{"less": "lt", "less_equal": "leq", "equal": "eq", "greater": "gt"},
}


class Identifiers:
    """Unique identifiers in plain ASCII, as close to the names as the formats allow."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = set(reserved)

    def new(self, name: str) -> str:
        stem = re.sub(r"\W", "_", "".join(map(_spelled, name)), flags=re.ASCII)
        identifier = stem = stem if stem[:1].isalpha() else f"x{stem}"
        copies = 1
        while identifier in self._taken:
            copies += 1
            identifier = f"{stem}_{copies}"
        self._taken.add(identifier)
        return identifier


def _spelled(character: str) -> str:
    """A Greek letter by its name, and an accented one without its accent."""
    words = unicodedata.name(character, "?").split()
    return words[-1].lower() if words[0] == "GREEK" else unicodedata.normalize("NFKD", character)[0]


def shared_parts(roots: Sequence[Expr]) -> list[Expr]:
    """The numeric expressions that are used more than once, each after its own parts. They deserve names."""
    nodes = list(walk(roots))
    uses = Counter([*roots, *(argument for node in nodes for argument in node.arguments)])
    return [node for node in nodes if uses[node] > 1 and node.arguments and node.operation not in COMPARISONS]


def mathml(expression: Expr, identifiers: Mapping[Expr, str], unit: str | None = None) -> str:
    """A `math` element, in which whatever has an identifier is written as that. Numbers have `unit`."""
    cn = f'cn sbml:units="{unit}"' if unit else "cn"

    def number(node: Expr) -> str:
        if node in identifiers:
            return f"<ci>{identifiers[node]}</ci>"
        if node.operation == "constant":
            mantissa, _, exponent = repr(node.payload).partition("e")
            return (
                f'<{cn} type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>'
                if exponent
                else f"<{cn}>{mantissa}</cn>"
            )
        if node.operation in COMPARISONS:
            return choice(node, f"<{cn}>1</cn>", f"<{cn}>0</cn>")
        if node.operation == "where":
            return choice(node.arguments[0], *map(number, node.arguments[1:]))
        if node.operation == "expm1":
            return f"<apply><minus/><apply><exp/>{number(node.arguments[0])}</apply><{cn}>1</cn></apply>"
        return application(node)

    def application(node: Expr) -> str:
        element = _ELEMENTS.get(node.operation, node.operation)
        return f"<apply><{element}/>{''.join(map(number, node.arguments))}</apply>"

    def choice(condition: Expr, if_true: str, if_false: str) -> str:
        is_test = condition.operation in COMPARISONS
        test = application(condition) if is_test else f"<apply><neq/>{number(condition)}<{cn}>0</cn></apply>"
        return f"<piecewise><piece>{if_true}{test}</piece><otherwise>{if_false}</otherwise></piecewise>"

    return f"<math {_NAMESPACES}>{number(expression)}</math>"
