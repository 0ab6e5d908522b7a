"""Models written for other tools: CellML 1.0, 1.1 and 2.0, and Myokit's .mmt."""

from pathlib import Path

from jaxbg.errors import InputError, import_extra
from jaxbg.files import PathLike
from jaxbg.reduce.equations import EquationModel

__all__ = ["load_foreign"]


def load_foreign(path: PathLike, *, voltage: str | None = None, stimulus: str | None = None) -> EquationModel:
    """Read a CellML or .mmt file, with its own stimulus replaced by the protocol's.

    `voltage` and `stimulus` name the membrane potential and the stimulus current, as NAME or COMPONENT.NAME,
    where the file's annotations and names do not tell.
    """
    import_extra("myokit", "cellml")
    from jaxbg.io.foreign.assemble import assemble
    from jaxbg.io.foreign.cellml import read_cellml
    from jaxbg.io.foreign.mmt import read_mmt

    file = Path(path)
    try:
        document = read_mmt(file) if file.suffix.lower() == ".mmt" else read_cellml(file)
        return assemble(document, voltage, stimulus)
    except RecursionError as error:
        raise InputError(f"{file}: an expression is nested too deeply. Split it into parts.") from error
