"""jaxbg energy"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jaxbg.analysis.energy import Energy, energy
from jaxbg.analysis.power import bond_graph_of
from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table, progress
from jaxbg.errors import InputError
from jaxbg.files import write_csv
from jaxbg.simulate.protocol import Unpaced

_DEFAULT_BEAT = 2


@runs_model
def command(
    setup: Setup,
    beat: Annotated[int | None, typer.Option(help=f"The beat to measure. Default: {_DEFAULT_BEAT}.")] = None,
    whole_beat: Annotated[
        bool, typer.Option("--whole-beat", help="Measure the whole beat, not from the stimulus to APD90.")
    ] = False,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="Run this long, unpaced.")] = None,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Report the energy that a beat dissipates, component by component."""
    bond_graph_of(setup.model)
    if duration is not None and (beat is not None or whole_beat):
        raise InputError("Give --beat to pace the model or --duration to run it unpaced, not both.")
    protocol = setup.pacing(_DEFAULT_BEAT if beat is None else beat) if duration is None else Unpaced(duration)
    with progress("Simulating") as report:
        found = energy(setup.model, protocol, over="beat" if whole_beat else None, progress=report, **setup.solving)
    missing = found.run.beats.reasons[-1] if np.isnan(found.total) else None
    if out:
        _write(found, out)
    if as_json:
        print_json(
            {
                "total_pJ": found.total,
                "by_component_pJ": found.by_component,
                "by_reaction_pJ": found.by_reaction,
                "supplied_pJ": found.by_supplier,
                "stored_pJ": found.stored,
                "imbalance_pJ": found.imbalance,
                "start_s": found.start,
                "end_s": found.end,
                "missing": missing,
            }
        )
        return
    if missing:
        print(f"There is no APD90 to measure up to: {missing}. Use --whole-beat.")
    else:
        _print(found)
    if out:
        print(f"The data and the figure are in {out}.")


def _print(found: Energy) -> None:
    print(f"{found.run.model.name} dissipates {found.total:.5g} pJ from {found.start:g} s to {found.end:g} s.")
    shares = sorted(found.by_component.items(), key=lambda item: -item[1])
    rows = [(name, pj, f"{pj / found.total:.1%}" if found.total > 0 else None) for name, pj in shares]
    print_table("Dissipated", ["component", "pJ", "share"], rows)
    budget = [
        *((f"supplied by the {name}", pj) for name, pj in found.by_supplier.items() if pj),
        ("taken from the store", -found.stored),
        ("dissipated", found.total),
        ("numerical imbalance", found.imbalance),
    ]
    print_table("Budget", ["", "pJ"], budget)


def _write(found: Energy, folder: Path) -> None:
    import pandas as pd

    from jaxbg.report.figures import save_figure

    traces, model = found.power, found.run.model
    components = dict(zip(found.by_reaction, model.components, strict=True))  # type: ignore[attr-defined]
    rows = [(name, components[name], float(pj)) for name, pj in found.by_reaction.items()]
    write_csv(folder / "energy.csv", pd.DataFrame(rows, columns=["reaction", "component", "energy_pJ"]))
    tables = {
        "power": {"total_pW": traces.total} | {f"{name}_pW": p for name, p in traces.by_component.items()},
        "affinities": {f"{name}_J_per_mol": traces.affinity(name) for name in found.by_reaction},
        "potentials": {f"{name}_J_per_mol": traces.potential(name) for name in model.species},  # type: ignore[attr-defined]
    }
    for name, columns in tables.items():
        write_csv(folder / f"{name}.csv", pd.DataFrame({"time_s": traces.t, **columns}))
    save_figure(found.plot(), folder / "energy.png")
