"""jaxbg export"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, print_json
from jaxbg.errors import InputError
from jaxbg.io.formats import save_model
from jaxbg.report import diagram


def _place_arguments(options: dict[str, Any]) -> None:
    """MODEL may be left out, and then the one argument is the file."""
    if options["file"] is None:
        if options["model"] == "cardiac":
            raise InputError("Name the file to write: jaxbg export [MODEL] FILE.")
        options["model"], options["file"] = "cardiac", Path(options["model"])


def _export(
    setup: Setup,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="Its ending gives the format.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a model as SBML (.xml, .sbml), CellML (.cellml), a model file, or a bond graph diagram (.dot, .svg)."""
    assert file is not None
    if file.suffix.lower() in diagram.ENDINGS:
        diagram.write_diagram(setup.model, file)
    else:
        is_paced = setup.model.structure.stimulus is not None or "amplitude" in setup.pulse
        save_model(setup.model, file, pacing=setup.pacing() if is_paced else None)
    if as_json:
        print_json({"file": str(file)})
    else:
        print(f"Wrote {file}.")


command = runs_model(_export, _place_arguments)
