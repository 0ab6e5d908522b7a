"""The models that have a name, for a command line or a model file's `base`."""

import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbg.errors import unknown_name
from jaxbg.network.model import Model


class BuiltIn(NamedTuple):
    builder: str  # by name, since the models are built on top of this package
    options: dict[str, Callable[[str], Any]]  # each with what reads it from text


BUILT_IN = {
    "cardiac": BuiltIn(
        "jaxbg.cardiac.whole_cell:cell",
        {
            "variant": str.upper,
            "ic": lambda text: int(text) if text in ("1", "2", "3") else text,
            "calcium_inactivation": str,
        },
    ),
    "herg": BuiltIn("jaxbg.cardiac.herg:herg", {"temperature_c": float}),
}


def built_in_model(name: str, **options: Any) -> Model:
    if name not in BUILT_IN:
        raise unknown_name("built-in model", name, BUILT_IN)
    return pkgutil.resolve_name(BUILT_IN[name].builder)(**options)
