"""jaxbg reproduce"""

from pathlib import Path
from typing import Annotated

import typer

from jaxbg.cardiac.paper_checks import paper_checks
from jaxbg.cardiac.paper_runs import BEATS, paper_runs
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table, progress
from jaxbg.errors import ComputationError, InputError
from jaxbg.files import replacing
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.solvers import SOLVERS, chosen_solver


def command(
    out: OutFolder = None,
    beats: Annotated[int, typer.Option(help="Of each long run. The paper paced for 30 minutes.")] = BEATS,
    fits: Annotated[bool, typer.Option(help="Redo the appendix's fits for the report.")] = True,
    ncx_data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The exchanger's recordings, as for `jaxbg fit luo-rudy`."),
    ] = None,
    solver: Annotated[str, typer.Option(metavar="|".join(SOLVERS))] = "rodas4",
    as_json: JsonFlag = False,
) -> None:
    """Compute the paper's figures and tables afresh, and check its numbers. --out writes the report."""
    chosen_solver(solver, None)
    Pacing(beats=beats)
    if ncx_data and not (fits and out):
        raise InputError("--ncx-data is for the report's fits. Give --out DIR, and leave out --no-fits.")
    if out:
        # Find out now, and not after the runs, whether the folder can be written.
        with replacing(probe := out / ".writable") as scratch:
            scratch.touch()
        probe.unlink()
    sections = []
    if out and fits:
        from jaxbg.cardiac.fit_study import fit_luo_rudy
        from jaxbg.report.fit_sections import report_sections

        with progress("Fitting") as report:
            sections = report_sections(fit_luo_rudy(ncx_data, progress=report))
    with progress("Pacing") as report:
        runs = paper_runs(beats, report, solver=solver)
    checks = paper_checks(runs)
    page = None
    if out:
        from jaxbg.report.reproduction import write_reproduction

        page = write_reproduction(out, runs, checks, sections)

    differing = [check for check in checks if not check.holds]
    if as_json:
        print_json({"checks": [check._asdict() for check in checks], "report": page and str(page)})
    else:
        print(f"{len(checks) - len(differing)} of {len(checks)} checks against Pan et al. hold.")
        rows = [(check.name, check.paper, check.ours, check.note) for check in differing]
        print_table("What differs", ["name", "paper", "ours", "why"], rows)
        print(f"The report is {page}." if page else "For the report and its figures, add --out DIR.")
    if unexplained := [check.name for check in differing if not check.note]:
        raise ComputationError(f"These differ from the paper for no known reason: {'; '.join(unexplained)}.")
