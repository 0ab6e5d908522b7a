"""jaxbg simulate"""

from pathlib import Path
from typing import Annotated

import typer

from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table, progress
from jaxbg.errors import InputError
from jaxbg.files import write_csv
from jaxbg.simulate.api import simulate
from jaxbg.simulate.biomarkers import STANDARD_KEYS, Beats
from jaxbg.simulate.changes import Change
from jaxbg.simulate.clamps import CurrentClamp, VoltageClamp
from jaxbg.simulate.protocol import Protocol, Unpaced
from jaxbg.simulate.solution import Solution

_DEFAULT_BEATS = 10
_MOST_ROWS = 20


@runs_model
def command(
    setup: Setup,
    beats: Annotated[int | None, typer.Option(help=f"How many beats to pace. Default: {_DEFAULT_BEATS}.")] = None,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="Run this long, unpaced.")] = None,
    clamp: Annotated[
        list[str] | None,
        typer.Option(metavar="SECONDS:MV[:MV]", help="A step of a voltage clamp, or a ramp. Repeatable."),
    ] = None,
    inject: Annotated[
        list[str] | None, typer.Option(metavar="SECONDS:A/F", help="A step of a current clamp. Repeatable.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="SECONDS:NAME=VALUE", help="A timed change: 5:Ke=8, or 5:scale:K=0.5. Repeatable."),
    ] = None,
    traces: Annotated[str | None, typer.Option(help="Beats whose traces --out keeps: last, all, or 1,2,10.")] = None,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Pace a model and report each beat, clamp it, or run it unpaced."""
    protocol = _protocol(setup, beats, duration, clamp, inject)
    changes = [_change(text) for text in at or ()]
    kept = _kept(traces)
    with progress("Simulating") as report:
        run = simulate(
            setup.model,
            protocol,
            changes=changes,
            traces=kept if out else None,
            progress=report,
            **setup.solving,
        )
    if out:
        _write(run, out)
    if run.paced is None and as_json:
        print_json({"final": run.final, "units": {name: run.unit(name) for name in run.final}})
    elif run.paced is None:
        rows = [(name, value, run.unit(name)) for name, value in run.final.items()]
        print_table(f"{run.model.name} after {run.last_time:g} s", ["name", "value", "unit"], rows)
    elif as_json:
        print_json({"beats": run.beats.records(), "apd90_baseline": run.beats.baseline})
    else:
        print_beats(run.model.name, run.beats)
    if out and not as_json:
        print(f"The data and the figure are in {out}.")


def print_beats(title: str, beats: Beats) -> None:
    records = beats.records()
    keys = ["beat", *(key for key in STANDARD_KEYS if key in beats.columns)]
    stride = -(-len(records) // _MOST_ROWS)
    shown = [record for index, record in enumerate(records, 1) if index in (1, len(records)) or index % stride == 0]
    print_table(
        f"{title} (APD90 with the {beats.baseline} baseline)",
        keys,
        [[row[key] for key in keys] for row in shown],
    )
    missing: dict[str, list[int]] = {}
    for record in records:
        missing.setdefault(record["apd90_missing"], []).append(record["beat"])
    for reason, numbers in missing.items():
        if reason:
            print(f"No APD90 in {len(numbers)} of {len(records)} beats, first in beat {numbers[0]}: {reason}.")


def _protocol(
    setup: Setup, beats: int | None, duration: float | None, clamp: list[str] | None, inject: list[str] | None
) -> Protocol:
    options = {"--beats": beats, "--duration": duration, "--clamp": clamp or None, "--inject": inject or None}
    given = [flag for flag, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(
            "Give --beats to pace the model, --duration to run it unpaced, or --clamp or --inject to clamp "
            f"it, not both {given[0]} and {given[1]}."
        )
    if clamp:
        return VoltageClamp([_step("--clamp", text, (2, 3), "0.5:-80, or 0.2:-120:40 for a ramp") for text in clamp])
    if inject:
        steps = [_step("--inject", text, (2,), "0.002:30") for text in inject]
        return CurrentClamp(steps, stimulus=setup.pulse["stimulus"])
    return setup.pacing(_DEFAULT_BEATS if beats is None else beats) if duration is None else Unpaced(duration)


def _step(flag: str, text: str, widths: tuple[int, ...], example: str) -> list[str]:
    if len(numbers := text.split(":")) not in widths:
        raise InputError(f"Cannot read {flag} {text!r}. Give the seconds and the level, such as {example}.")
    return numbers


def _change(text: str) -> Change:
    time, _, assignment = text.partition(":")
    name, _, value = (part.strip() for part in assignment.partition("="))
    if not (name and value):
        raise InputError(f"Cannot read --at {text!r}. Write it as SECONDS:NAME=VALUE, such as 5:Ke=8 or 5:scale:K=0.5.")
    return Change(time, {name: value})


def _kept(text: str | None) -> str | list[int]:
    if text in (None, "last", "all"):
        return text or "last"
    try:
        return [int(number) for number in str(text).split(",")]
    except ValueError:
        raise InputError(f"Cannot read --traces {text!r}. Give last, all, or beat numbers such as 1,2,10.") from None


def _write(run: Solution, folder: Path) -> None:
    from jaxbg.report.figures import save_figure

    figure = run.plot()
    if run.paced is not None:
        write_csv(folder / "beats.csv", run.beats.to_dataframe())
    run.save(folder / "traces.csv")
    run.save(folder / "results.nc")
    save_figure(figure, folder / "simulation.png")
