"""jaxbg sensitivity"""

import fnmatch
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbg.analysis.sensitivity import by_totals, sensitivity, trace_sensitivity
from jaxbg.analysis.sensitivity_result import Sensitivity, TraceSensitivity
from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table
from jaxbg.cli.steady import UnpacedFlag, pacing_unless
from jaxbg.errors import InputError, unknown_name
from jaxbg.files import write_csv
from jaxbg.simulate.protocol import Protocol, Unpaced

_DEFAULT_BEAT = 2  # the first that starts from rest


@runs_model
def command(
    setup: Setup,
    of: Annotated[
        str | None, typer.Option(metavar="NAME", help="A biomarker, a species or a state. Default: apd90_ms.")
    ] = None,
    beat: Annotated[int | None, typer.Option(help=f"At this beat. Default: {_DEFAULT_BEAT}.")] = None,
    steady: Annotated[bool, typer.Option("--steady", help="At the steady state, and by each moiety too.")] = False,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="After this long, unpaced.")] = None,
    unpaced: UnpacedFlag = False,
    trace: Annotated[str | None, typer.Option(metavar="NAME", help="Of this trace over time, such as V.")] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this input, or a pattern such as 'scale:*'."),
    ] = None,
    top: Annotated[int, typer.Option(min=1, help="How many inputs the table and the figure show.")] = 20,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Rank a model's numbers by how much an output depends on them."""
    protocol, where = _protocol(setup, beat, steady, duration, unpaced)
    if trace and of:
        raise InputError("Give --of for one number or --trace for a trace over time, not both.")
    if trace:
        names = _matching(by, setup.model.names) if by else None
        over_time = trace_sensitivity(setup.model, protocol, trace, names, steady=steady, **setup.solving)  # type: ignore[arg-type]
        _show_trace(over_time, where, top, out, as_json)
    else:
        is_paced = not isinstance(protocol, Unpaced | None)
        if of is None and not is_paced:
            raise InputError("An unpaced model has no APD90. Name a species or a state with --of.")
        pulse = [f"pacing:{name}" for name in ("period", "amplitude", "duration") if is_paced]
        names = _matching(by, [*setup.model.names, *pulse]) if by else None
        table = sensitivity(setup.model, protocol, of or "apd90_ms", steady=steady, **setup.solving)
        totals = by_totals(setup.model, table) if steady else None
        _show(table.only(names or table.names), totals, where, top, out, as_json)
    if out and not as_json:
        print(f"The data and the figures are in {out}.")


def _protocol(
    setup: Setup, beat: int | None, steady: bool, duration: float | None, unpaced: bool
) -> tuple[Protocol | None, str]:
    if (beat is not None) + steady + (duration is not None) > 1:
        raise InputError("Give one of --beat, --steady and --duration.")
    pacing = pacing_unless(setup, unpaced or duration is not None)
    if steady:
        return pacing, "at the steady state" if pacing else "at rest"
    if duration is not None:
        return Unpaced(duration), f"after {duration:g} s"
    if pacing is None:
        raise InputError("An unpaced model has no beats. Give --duration SECONDS, or --steady.")
    beat = _DEFAULT_BEAT if beat is None else beat
    return setup.pacing(beat), f"at beat {beat}"


def _matching(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    chosen = []
    for pattern in patterns:
        found = [pattern] if pattern in names else [n for n in names if fnmatch.fnmatchcase(n, pattern)]
        if not found:
            raise unknown_name("input", pattern, names)
        chosen += found
    return chosen


def _show(
    table: Sensitivity, totals: Sensitivity | None, where: str, top: int, out: Path | None, as_json: bool
) -> None:
    if out:
        _write(table, top, out, "elasticities")
        if totals and totals.names:
            _write(totals, top, out, "moieties")
    if as_json:
        ranked = table.elasticities
        pulse = {name: ranked.pop(name) for name in table.names if name.startswith("pacing:")}
        result: dict[str, Any] = {
            "of": table.of,
            "value": table.value,
            "unit": table.unit,
            "elasticities": ranked,
        }
        result["pacing_elasticities"] = {name.removeprefix("pacing:"): value for name, value in pulse.items()}
        result["derivatives"] = dict(zip(table.names, table.derivatives, strict=True))
        if totals:
            result["moieties"] = totals.to_dataframe().rename(columns={"input": "name"}).to_dict("records")
        print_json(result)
        return
    print(f"{table.of} is {f'{table.value:.6g} {table.unit}'.strip()} {where}.")
    shown = f"The {top} largest of {len(table.names)} elasticities" if len(table.names) > top else "Elasticities"
    for title, part in ((shown, table), ("By each conserved total, with the others fixed", totals)):
        if part and part.names:
            rows = part.to_dataframe().head(top)
            print_table(title, list(rows.columns), rows.itertuples(index=False))


def _show_trace(table: TraceSensitivity, where: str, top: int, out: Path | None, as_json: bool) -> None:
    if out:
        _write(table, min(top, 10), out, "trace_sensitivities")
    if as_json:
        changes = {name: table[name] for name in table.root_mean_squares}
        print_json(
            {
                "of": table.of,
                "unit": table.unit,
                "time_s": table.t,
                "trace": table.trace,
                "sensitivities": changes,
            }
        )
        return
    peaks = {name: abs(table[name]).argmax() for name in table.names}
    rows = [
        (name, size, table[name][peaks[name]], table.t[peaks[name]]) for name, size in table.root_mean_squares.items()
    ]
    title = f"d {table.of} / d ln(input) {where}" + (f", in {table.unit}" if table.unit else "")
    print_table(title, ["input", "root mean square", "largest", "at (s)"], rows[:top])


def _write(table: Sensitivity | TraceSensitivity, top: int, folder: Path, stem: str) -> None:
    from jaxbg.report.figures import save_figure

    write_csv(folder / f"{stem}.csv", table.to_dataframe())
    save_figure(table.plot(top), folder / f"{stem}.png")
