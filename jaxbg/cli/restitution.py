"""jaxbg restitution"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbg.analysis.restitution import Restitution, diastolic_threshold, dynamic_restitution, s1s2_restitution
from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table, progress
from jaxbg.errors import InputError, unknown_name
from jaxbg.files import write_csv

MEASURES = ("dynamic", "s1s2", "threshold")


@runs_model
def command(
    setup: Setup,
    only: Annotated[
        list[str] | None, typer.Option(metavar="|".join(MEASURES), help="Measure this alone. Repeatable.")
    ] = None,
    periods: Annotated[
        str | None,
        typer.Option(metavar="SECONDS,...", help="Of the dynamic curve, in the order to pace them."),
    ] = None,
    intervals: Annotated[str | None, typer.Option(metavar="SECONDS,...", help="From S1 to S2.")] = None,
    beats: Annotated[int | None, typer.Option(help="Pace this many beats in place of each steady state.")] = None,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure dynamic and S1-S2 restitution, and the diastolic threshold of the stimulus."""
    chosen = [name.lower().replace("-", "") for name in only or MEASURES]
    for name in set(chosen) - set(MEASURES):
        raise unknown_name("measure", name, MEASURES)
    model, pacing, options = setup.model, setup.pacing(), {"beats": beats, **setup.solving}
    times = _seconds("--periods", periods), _seconds("--intervals", intervals)
    curves: dict[str, Restitution] = {}
    with progress("Pacing") as report:
        if "dynamic" in chosen:
            curves["dynamic"] = dynamic_restitution(model, times[0], pacing, progress=report, **options)
        if "s1s2" in chosen:
            curves["s1s2"] = s1s2_restitution(model, times[1], pacing, **options)
        threshold = diastolic_threshold(model, pacing, **options) if "threshold" in chosen else None
    pulse = pacing.resolved(model)
    result: dict[str, Any] = {name: {"points": c.records(), "max_slope": c.max_slope} for name, c in curves.items()}
    if threshold is not None:
        result["threshold"] = {
            "amplitude_A_per_F": threshold,
            "duration_s": float(pulse.duration),
            "period_s": float(pulse.period),
        }
    if out:
        _write(curves, result.get("threshold"), out)
    if as_json:
        print_json(result)
        return
    for curve in curves.values():
        rows = curve.records()
        print_table(f"{curve.protocol} restitution", list(rows[0]), [list(row.values()) for row in rows])
        print(f"The steepest slope is {curve.max_slope:.3g}.\n")
    if threshold is not None:
        print(
            f"The diastolic threshold of a {1e3 * pulse.duration:g} ms pulse is {threshold:.4g} A/F. "
            f"The stimulus is {pulse.amplitude / threshold:.3g} times that."
        )
    if out:
        print(f"The results are in {out}.")


def _seconds(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"Cannot read {flag} {text!r}. Give seconds between commas, such as 1,0.5,0.3.") from None


def _write(curves: dict[str, Restitution], threshold: dict[str, float] | None, folder: Path) -> None:
    import pandas as pd

    from jaxbg.report.figures import save_figure
    from jaxbg.report.restitution import plot_restitution

    for name, curve in curves.items():
        write_csv(folder / f"{name}.csv", curve.to_dataframe())
    if threshold:
        write_csv(folder / "threshold.csv", pd.DataFrame([threshold]))
    if curves:
        save_figure(plot_restitution(list(curves.values())), folder / "restitution.png")
