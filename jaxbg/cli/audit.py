"""jaxbg audit"""

import json

from jaxbg.analysis.audit import audit
from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json
from jaxbg.files import write_text


@runs_model
def command(setup: Setup, out: OutFolder = None, as_json: JsonFlag = False) -> None:
    """Search a CellML or Myokit file for hidden conservation laws, and for drift."""
    report = audit(setup.model, setup.pacing(), solver=setup.solving["solver"], rtol=setup.solving["rtol"])
    if out:
        write_text(out / "audit.txt", f"{report}\n")
        write_text(out / "audit.json", json.dumps(report.to_dict(), indent=2))
    if as_json:
        print_json(report.to_dict())
    else:
        print(report)
