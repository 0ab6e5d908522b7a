"""From the MODEL on a command line to a model."""

from pathlib import Path

from jaxbg.errors import InputError, unknown_name
from jaxbg.io.built_in import BUILT_IN, built_in_model
from jaxbg.io.formats import FOREIGN_ENDINGS, load_model
from jaxbg.network.base import BaseModel


def find_model(
    source: str, cell_options: dict[str, object], foreign_options: dict[str, str], rebalance: bool = False
) -> BaseModel:
    """The dicts hold the options that were given, for the cardiac cell and for a CellML or Myokit file."""
    path = Path(source)
    is_foreign = path.suffix.lower() in FOREIGN_ENDINGS
    if source not in BUILT_IN and not path.suffix and path.name == source:
        error = unknown_name("model", source, BUILT_IN)
        raise InputError(f"{error} A file needs its ending, such as .yaml, .xml or .cellml.")
    if cell_options and source != "cardiac":
        raise InputError(
            f"--{next(iter(cell_options)).replace('_', '-')} applies to the cardiac cell alone. Leave it out."
        )
    if foreign_options and not is_foreign:
        raise InputError(
            f"--{next(iter(foreign_options))}-name applies to CellML and Myokit files alone. Leave it out."
        )
    if source in BUILT_IN:
        return built_in_model(source, **cell_options)
    if foreign_options:
        from jaxbg.io.foreign import load_foreign

        return load_foreign(path, **foreign_options)
    return load_model(path, rebalance=rebalance)
