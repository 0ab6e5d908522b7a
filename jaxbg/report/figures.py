"""What all figures share."""

from pathlib import Path

from matplotlib.figure import Figure

from jaxbg.files import PathLike, replacing


def literal(text: str) -> str:
    """A user's name as a label: matplotlib would read $...$ as mathematics and hide a leading underscore."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:], dpi=130)
