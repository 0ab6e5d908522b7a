"""The model file inside jaxbg's own SBML, since SBML has no gates, channels or thermodynamic constants.

A digest ties it to the mathematics beside it, so that it is not believed once either has been edited.
"""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

NAMESPACE = "urn:jaxbg:sbml:1"
_COMMENTARY = ("notes", "annotation")


class Stored(NamedTuple):
    text: str
    is_current: bool


def annotated(sbml: str, model_text: str) -> str:
    """`sbml` is libsbml's output, in which the model's start tag has a line of its own."""
    digest = _digest(ElementTree.fromstring(sbml), model_text)
    stored = f'<model xmlns="{NAMESPACE}" digest="{digest}">\n{escape(model_text)}</model>'
    end = sbml.index(">\n", sbml.index("<model ")) + 2
    return f"{sbml[:end]}    <annotation>\n      {stored}\n    </annotation>\n{sbml[end:]}"


def stored_model(sbml: str) -> Stored | None:
    """`sbml` has been through `safe_xml.read_xml`."""
    if NAMESPACE not in sbml:
        return None
    root = ElementTree.fromstring(sbml)
    element = root.find(f"{{*}}model/{{*}}annotation/{{{NAMESPACE}}}model")
    if element is None:
        return None
    text = element.text or ""
    return Stored(text, element.get("digest") == _digest(root, text))


def _digest(root: ElementTree.Element, model_text: str) -> str:
    """The same for any layout, order of attributes, spelling of numbers and commentary."""
    return hashlib.sha256("\0".join([model_text.strip(), *_tokens(root)]).encode()).hexdigest()


def _tokens(element: ElementTree.Element) -> Iterator[str]:
    if element.tag.rpartition("}")[2] in _COMMENTARY:
        return
    yield f"<{element.tag}"
    for key, value in sorted(element.items()):
        if key not in ("metaid", "sboTerm"):
            yield f"{key}={_plain(value)}"
    yield _plain(element.text)
    for child in element:
        yield from _tokens(child)
    yield f">{_plain(element.tail)}"


def _plain(text: str | None) -> str:
    try:
        return repr(float(text or ""))
    except ValueError:
        return (text or "").strip()
