"""Loading and saving a model, in the format that the file's ending names."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxbg.errors import InputError, unknown_name
from jaxbg.files import PathLike
from jaxbg.network.base import BaseModel

if TYPE_CHECKING:
    from jaxbg.simulate.pacing import Pacing

MODEL_FILE_ENDINGS = (".yaml", ".yml")
SBML_ENDINGS = (".xml", ".sbml")
FOREIGN_ENDINGS = (".cellml", ".mmt")
_READ = (*MODEL_FILE_ENDINGS, *SBML_ENDINGS, *FOREIGN_ENDINGS)
_WRITTEN = (*MODEL_FILE_ENDINGS, *SBML_ENDINGS, ".cellml")


def load_model(path: PathLike, *, rebalance: bool = False) -> BaseModel:
    """A model file (.yaml, .yml) or SBML (.xml, .sbml) as a bond graph; CellML or .mmt as equations.

    With `rebalance`, rate constants that break detailed balance give way to the nearest consistent set.
    """
    ending = _ending(path, _READ)
    if ending in MODEL_FILE_ENDINGS:
        from jaxbg.io.model_file import read_model_file

        return read_model_file(path, rebalance=rebalance)
    if ending in SBML_ENDINGS:
        from jaxbg.io.sbml_import import read_sbml

        return read_sbml(path, rebalance=rebalance)
    if rebalance:
        raise InputError(f"{path} holds equations, so it has no rate constants to rebalance. Leave that out.")
    from jaxbg.io.foreign import load_foreign

    return load_foreign(path)


def save_model(model: BaseModel, path: PathLike, *, pacing: "Pacing | None" = None) -> None:
    """Write a model file (.yaml, .yml), SBML (.xml, .sbml) or CellML (.cellml).

    The file holds the model's own stimulus, with the settings of `pacing` in place of its own.
    """
    if not isinstance(model, BaseModel):
        raise InputError("save_model takes a model and then a path. For a run's last state, save run.end.")
    if model.values.ndim != 1:
        raise InputError("This model holds a batch of values, and a file holds one model. Save each in turn.")
    ending = _ending(path, _WRITTEN)
    if ending in MODEL_FILE_ENDINGS:
        from jaxbg.io.model_file import write_model_file

        write_model_file(model, path, pacing)
    elif ending in SBML_ENDINGS:
        from jaxbg.io.sbml_export import write_sbml

        write_sbml(model, path, pacing)
    else:
        from jaxbg.io.cellml_export import write_cellml

        write_cellml(model, path, pacing)


def _ending(path: PathLike, known: tuple[str, ...]) -> str:
    ending = Path(path).suffix.lower()
    if ending in (".toml", ".json"):
        raise InputError(
            f"{path}: a model file is YAML, not {ending[1:].upper()}. Use the ending .yaml; "
            "`jaxbg export cell.yaml` writes an example."
        )
    if ending not in known:
        raise unknown_name("ending", ending, known, str(path))
    return ending
