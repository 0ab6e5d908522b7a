"""jaxbg sweep"""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxbg.cli.options import Setup, assignments, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_table, progress
from jaxbg.errors import ComputationError, InputError
from jaxbg.files import write_csv
from jaxbg.simulate.biomarkers import STANDARD_KEYS
from jaxbg.simulate.protocol import Protocol, Unpaced
from jaxbg.sweep.job import FINAL, INPUT, MOIETY, sweepable
from jaxbg.sweep.members import MAX_MEMBERS, Members, as_members

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_BEATS = 10
_MOST_ROWS, _MOST_RESULTS, _MOST_FAILURES = 20, 6, 5


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


@runs_model
def command(
    setup: Setup,
    table: Annotated[Path | None, _option("Members", "A row for each member.", metavar="FILE")] = None,
    grid: Annotated[
        list[str] | None, _option("Members", "An axis: Ke=4,5.4,8 or Ke=4:8:5.", metavar="NAME=VALUES")
    ] = None,
    ranges: Annotated[
        list[str] | None,
        _option("Members", "To sample: Ke=4:8, or scale:K=0.5:2:log.", "--range", metavar="NAME=LOW:HIGH"),
    ] = None,
    random: Annotated[int | None, _option("Members", "Draw N from the ranges.", metavar="N")] = None,
    latin: Annotated[int | None, _option("Members", "A Latin hypercube of N.", metavar="N")] = None,
    sobol: Annotated[int | None, _option("Members", "Sobol indices, from N (ranges + 2) members.", metavar="N")] = None,
    seed: Annotated[int, _option("Members", "Of the sample. Default: 0.")] = 0,
    beats: Annotated[int | None, typer.Option(help=f"How many beats to pace. Default: {_DEFAULT_BEATS}.")] = None,
    steady: Annotated[bool, typer.Option("--steady", help="Find each member's steady state.")] = False,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="Run this long, unpaced.")] = None,
    of: Annotated[str | None, typer.Option(help="The result to plot, and to take Sobol indices of.")] = None,
    max_steps: Annotated[int | None, _option("Solver", "In one beat, before a member fails.")] = None,
    lanes: Annotated[int | None, _option("Running", "Members that move in lockstep.")] = None,
    workers: Annotated[int | None, _option("Running", "Threads. Default: all cores and devices.")] = None,
    scheduler: Annotated[
        str | None, _option("Running", "Run on Dask: its address, or its scheduler file.", metavar="ADDRESS")
    ] = None,
    chunk: Annotated[int | None, _option("Running", "Members in each piece of work.")] = None,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Run many members of a model. With --out, the same command resumes a sweep that was cut short."""
    from jaxbg.sweep.api import sweep
    from jaxbg.sweep.results import result_named

    protocol = _protocol(setup, beats, steady, duration)
    source = _members(table, grid, ranges, {"random": random, "latin": latin, "sobol": sobol}, seed)
    members = as_members(source, sweepable(setup.model, protocol))
    if of or sobol:
        # A member without values is refused at once, and shows the columns before any work is done.
        blank = sweep(setup.model, protocol, dict.fromkeys(members.names, np.nan), steady=steady, **setup.solving)
        of = result_named(blank, of or "apd90_ms")
    running: dict[str, Any] = {
        "max_steps": max_steps,
        "lanes": lanes,
        "workers": workers,
        "scheduler": scheduler,
        "chunk": chunk,
    }
    with progress("Sweeping") as report:
        results = sweep(
            setup.model,
            protocol,
            members,
            steady=steady,
            out=out,
            progress=report,
            **running,
            **setup.solving,
        )
    with results:
        failed = np.flatnonzero(results["status"].values != "ok")
        any_ok = len(failed) < results.sizes["member"]
        indices = _analyse(results, of, sobol is not None, out) if any_ok else None
        if as_json:
            _print_json(results, indices)
        else:
            _print_tables(results, failed, indices)
        if not any_ok:
            raise ComputationError(f"Every member failed. The first: {results['reason'][0].item()}")
    if out and not as_json:
        print(f"The data and the figure are in {out}.")


def _protocol(setup: Setup, beats: int | None, steady: bool, duration: float | None) -> Protocol:
    if (beats is not None) + steady + (duration is not None) > 1:
        raise InputError("Give one of --beats, --steady and --duration.")
    if duration is not None:
        return Unpaced(duration)
    if steady and setup.model.structure.stimulus is None and "amplitude" not in setup.pulse:
        return Unpaced(1.0)
    return setup.pacing(_DEFAULT_BEATS if beats is None else beats)


def _members(
    table: Path | None,
    grid: list[str] | None,
    ranges: list[str] | None,
    counts: dict[str, int | None],
    seed: int,
) -> Members | Path:
    counts = {design: count for design, count in counts.items() if count is not None}
    if (table is not None) + bool(grid) + len(counts) != 1 or bool(ranges) != bool(counts):
        raise InputError(
            "Choose the members in one way: --table FILE, --grid NAME=VALUES, or --range NAME=LOW:HIGH "
            "with one of --random N, --latin N and --sobol N."
        )
    if table is not None:
        return table
    if grid:
        return Members.grid({name: _axis(name, text) for name, text in assignments("--grid", grid).items()})
    texts = assignments("--range", ranges)
    ends = {name: _numbers(f"--range {name}={text}", text.removesuffix(":log"), ":") for name, text in texts.items()}
    ((design, count),) = counts.items()
    sample: Any = {"random": Members.random, "latin": Members.latin_hypercube, "sobol": Members.sobol}[design]
    return sample(ends, count, seed=seed, log=[name for name, text in texts.items() if text.endswith(":log")])


def _numbers(option: str, text: str, separator: str) -> list[float]:
    try:
        return np.asarray_chkfinite([float(part) for part in text.split(separator)]).tolist()
    except ValueError:
        raise InputError(
            f"Cannot read {option}. Write finite numbers with decimal points, as in --grid Ke=4,5.4,8, "
            "--grid Ke=4:8:5 or --range Ke=4:8."
        ) from None


def _axis(name: str, text: str) -> Any:
    option, is_log = f"--grid {name}={text}", text.endswith(":log")
    if ":" not in text:
        return _numbers(option, text, ",")
    *ends, count = _numbers(option, text.removesuffix(":log"), ":")
    if len(ends) != 2 or count % 1 or not 2 <= count <= MAX_MEMBERS or (is_log and min(ends) <= 0):
        raise InputError(
            f"Cannot read {option}. Write FIRST:LAST:COUNT, with a count from 2 to {MAX_MEMBERS:,}. "
            "With :log after it, both ends lie above 0."
        )
    return (np.geomspace if is_log else np.linspace)(ends[0], ends[1], int(count))


def _analyse(results: "xr.Dataset", of: str | None, is_sobol: bool, out: Path | None) -> "xr.Dataset | None":
    """Write the figures, and give the Sobol indices if they were asked for."""
    from jaxbg.sweep.folder import FIGURE
    from jaxbg.sweep.sobol import sobol_indices

    if out:
        from jaxbg.report.figures import save_figure
        from jaxbg.report.sweep import plot_sobol, plot_sweep

        save_figure(plot_sweep(results, of), out / FIGURE)
    if not (is_sobol and of):
        return None
    indices = sobol_indices(results, of)
    if out:
        write_csv(out / "sobol.csv", indices.to_dataframe().reset_index())
        save_figure(plot_sobol(indices), out / "sobol.png")
    return indices


def _records(results: "xr.Dataset") -> Iterator[dict[str, Any]]:
    from jaxbg.sweep.results import tables, with_role

    groups = {
        "inputs": {name: name.removeprefix(INPUT) for name in with_role(results, "start", "setting")},
        "moieties": {name: name.removeprefix(MOIETY) for name in with_role(results, "total")},
        "final": {name: name.removeprefix(FINAL) for name in with_role(results, "result") if name.startswith(FINAL)},
    }
    always = dict.fromkeys(("beat", *STANDARD_KEYS) if "apd90_ms" in results else ())
    for block in tables(results):
        known = block.notna() & ~block.isin([np.inf, -np.inf, ""])
        for row in block.astype(object).where(known, None).itertuples(index=False, name=None):
            flat = dict(zip(block.columns, row, strict=True))
            nested = {group: {key: flat.pop(name) for name, key in keys.items()} for group, keys in groups.items()}
            yield flat | {key: flat.get(key) for key in always} | nested


def _print_json(results: "xr.Dataset", indices: "xr.Dataset | None") -> None:
    """A member at a time, so that memory does not grow with them."""
    print('{"members": [', end="")
    for index, record in enumerate(_records(results)):
        print(", " * bool(index) + json.dumps(record, allow_nan=False), end="")
    print("]" + ("" if indices is None else f', "sobol": {json.dumps(indices.to_dataframe().to_dict())}') + "}")


def _print_tables(results: "xr.Dataset", failed: np.ndarray, indices: "xr.Dataset | None") -> None:
    from jaxbg.sweep.results import CLASS, with_role

    count = results.sizes["member"]
    names = ["member", *with_role(results, "start", "setting")[:_MOST_RESULTS], "status"]
    names += [*with_role(results, "result")[:_MOST_RESULTS], CLASS]
    title = f"{results.attrs['model']}: {count:,} members" + f", the first {_MOST_ROWS}" * (count > _MOST_ROWS)
    print_table(title, names, zip(*(results[name][:_MOST_ROWS].values for name in names), strict=True))
    for member in failed[:_MOST_FAILURES]:
        print(f"Member {member} failed. {results['reason'][member].item()}")
    if len(failed) > _MOST_FAILURES:
        print(f"In all, {len(failed):,} of the {count:,} members failed.")
    if "apd90_missing" in results:
        for reason, number in Counter(np.delete(results["apd90_missing"].values, failed)).items():
            if reason:
                print(f"No APD90 in {number:,} of the {count:,} members: {reason}.")
    if indices is not None:
        ranked = indices.sortby("total_order", ascending=False).to_dataframe().reset_index()
        print_table(f"Sobol indices of {indices.attrs['of']}", list(ranked.columns), ranked.values)
