"""jaxbg fit luo-rudy"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table, progress
from jaxbg.errors import ComputationError
from jaxbg.files import write_csv

if TYPE_CHECKING:
    from jaxbg.cardiac.fit_study import Fits
    from jaxbg.report.fit_sections import Paced


def command(
    ncx_data: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder with Kimura_Nae.csv, Kimura_Cae.csv and BW_Cai.csv. "
            "Without it, the exchanger is fitted to Luo and Rudy's equation.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the random starts.")] = 0,
    beats: Annotated[int, typer.Option(min=1, help="How long to pace the refitted and the published cell.")] = 10,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Redo every fit of Pan et al., then build the cell from them and pace it."""
    from jaxbg.cardiac.fit_study import fit_luo_rudy
    from jaxbg.fit import Fit
    from jaxbg.report.fit_sections import cell_section, exchanger_caution, loss_section, pace_both

    with progress("Fitting") as report:
        fits = fit_luo_rudy(ncx_data, seed=seed, progress=report)
    searched = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    if out:
        for name, fit in searched.items():
            fit.save(out / "fits" / f"{name}.json")
    with progress("Pacing"):
        paced = pace_both(fits, beats)
    if out:
        _write(fits, paced, out)
    notes = [
        exchanger_caution(fits),
        *(f"{name}: {note}" for name, fit in searched.items() for note in fit.notes),
    ]
    if as_json:
        summaries = {name: fit.summary() for name, fit in fits.items()}
        print_json({"fits": summaries, "cell": paced.summary(), "seed": seed, "notes": notes})
    else:
        for section in (loss_section(fits), cell_section(paced)):
            print_table(section.title, section.columns, section.rows)
            print(f"{section.caption}\n")
        print("\n".join(notes))
        if out:
            print(f"The fits, tables and figures are in {out}.")
    if unfinished := [name for name, fit in searched.items() if not fit.converged]:
        raise ComputationError(f"Did not converge: {', '.join(unfinished)}. Try another --seed.")


def _write(fits: "Fits", paced: "Paced", folder: Path) -> None:
    import pandas as pd

    from jaxbg.report.figures import save_figure
    from jaxbg.report.fit_sections import report_sections

    for section in report_sections(fits, paced):
        if section.rows:
            write_csv(folder / f"{section.name}.csv", pd.DataFrame(section.rows, columns=list(section.columns)))
        if section.figure is not None:
            save_figure(section.figure, folder / f"{section.name}.png")
