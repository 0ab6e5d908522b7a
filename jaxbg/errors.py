"""The errors that jaxbg raises on purpose. The command line turns each into one message and an exit status."""

import difflib
import importlib
import sys
from collections.abc import Iterable
from types import ModuleType


class JaxbgError(Exception):
    """The base of jaxbg's errors."""


class InputError(JaxbgError, ValueError):
    """Bad input. The message names the cause and the remedy. Exit status 2."""


class ComputationError(JaxbgError, RuntimeError):
    """Good input on which a computation failed. Exit status 1."""


def unknown_name(kind: str, name: object, known: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not in `known`, with the nearest one that is."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in reversed(names)}
    nearest = difflib.get_close_matches(str(name).lower()[:200], by_lower_case, n=1, cutoff=0.4)
    message = f"{where}: unknown" if where else "Unknown"
    message += f" {kind} {name!r}."
    if nearest:
        message += f" Did you mean {by_lower_case[nearest[0]]!r}?"
    if names and (not nearest or len(names) <= 8):
        message += f" The choices are {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
    return InputError(message)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.split('.')[0]!r}, which did not load ({error}). "
            f"In jaxbg's source folder, run: {sys.executable} -m pip install '.[{extra}]'"
        ) from error
