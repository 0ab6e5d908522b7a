"""From the MODEL on a command line to a model."""

from pathlib import Path

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel

BUILT_IN = ("cardiac",)
FOREIGN_ENDINGS = (".cellml", ".mmt")


def find_model(source: str, cell_options: dict[str, object], foreign_options: dict[str, str]) -> BaseModel:
    """The two dicts hold the options that were given, for the cardiac cell and for a CellML or Myokit file."""
    path = Path(source)
    is_foreign = path.suffix.lower() in FOREIGN_ENDINGS
    if cell_options and source != "cardiac":
        raise InputError(
            f"--{next(iter(cell_options)).replace('_', '-')} applies to the cardiac cell alone. Leave it out."
        )
    if foreign_options and not is_foreign:
        raise InputError(
            f"--{next(iter(foreign_options))}-name applies to CellML and Myokit files alone. Leave it out."
        )
    if source == "cardiac":
        from jaxbg.cardiac.whole_cell import cell

        return cell(**cell_options)  # type: ignore[arg-type]
    if is_foreign:
        from jaxbg.io.foreign import load_foreign

        return load_foreign(path, **foreign_options)
    raise unknown_name("model", source, BUILT_IN)
