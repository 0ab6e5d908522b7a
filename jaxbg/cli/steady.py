"""jaxbg steady"""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxbg.analysis.steady import steady_state
from jaxbg.analysis.steady_cost import beat_equivalents
from jaxbg.analysis.steady_result import SteadyState
from jaxbg.cli.options import Setup, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table
from jaxbg.cli.simulate import print_beats
from jaxbg.errors import InputError
from jaxbg.files import write_csv
from jaxbg.simulate.pacing import Pacing

UnpacedFlag = Annotated[bool, typer.Option("--unpaced", help="No stimulus. A model that has none needs no flag.")]


@runs_model
def command(
    setup: Setup,
    unpaced: UnpacedFlag = False,
    max_period_beats: Annotated[int, typer.Option(help="The longest rhythm to look for.")] = 4,
    max_beats: Annotated[int, typer.Option(help="The most beats that the search may take.")] = 5000,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the state that endless pacing leads to, or that an unpaced model comes to rest in."""
    pacing = pacing_unless(setup, unpaced)
    options = {"max_period_beats": max_period_beats, "max_beats": max_beats, **setup.solving}
    steady = steady_state(setup.model, pacing, **options)
    final = {"final": steady.final, "units": {name: steady.unit(name) for name in steady.final}}
    summary = {"slowest_time_constant_s": steady.slowest_time_constant, **final}
    if pacing:
        cost = beat_equivalents(lambda: steady_state(setup.model, pacing, **options))
        summary = _cycle(steady) | {"beat_equivalents": cost} | summary
    if out:
        _write(steady, out)
    if as_json:
        print_json(summary)
        return
    if pacing:
        _print_cycle(steady, summary["beat_equivalents"])
    else:
        rows = [(name, value, steady.unit(name)) for name, value in steady.final.items()]
        print_table(f"{setup.model.name} at rest", ["name", "value", "unit"], rows)
    print(f"The slowest disturbance dies away with a time constant of {steady.slowest_time_constant:.3g} s.")
    if out:
        print(f"The results are in {out}.")


def pacing_unless(setup: Setup, unpaced: bool) -> Pacing | None:
    """The pacing, unless the user wants none, or the model has no stimulus and no option gives it one."""
    asks_for_pacing = set(setup.pulse) != {"stimulus"}
    if unpaced and asks_for_pacing:
        raise InputError("--unpaced leaves no use for the options of the pacing. Leave one or the other out.")
    is_paced = asks_for_pacing or (setup.model.structure.stimulus is not None and not unpaced)
    return setup.pacing() if is_paced else None


def _cycle(steady: SteadyState) -> dict[str, Any]:
    beats, multipliers = steady.beats.records(), steady.multipliers
    return {
        "beat": beats[0],
        "beats": beats,
        "period_beats": steady.period_beats,
        "apd90_baseline": steady.beats.baseline,
        "multipliers": np.abs(multipliers),
        "multiplier_angles_degrees": np.angle(multipliers, deg=True),
    }


def _print_cycle(steady: SteadyState, cost: float) -> None:
    rhythm = "steady state" if steady.period_beats == 1 else f"steady cycle of {steady.period_beats} beats"
    print_beats(f"{steady.start.name}: the {rhythm}", steady.beats)
    shown = (f"{value:.5g}" if value.imag else f"{value.real:.5g}" for value in steady.multipliers)
    print(f"Floquet multipliers, without those of conserved quantities: {', '.join(shown)}.")
    print(f"The search took as long as {cost:.0f} beats.")


def _write(steady: SteadyState, folder: Path) -> None:
    import pandas as pd

    from jaxbg.report.figures import save_figure

    rows = [(name, float(value), steady.unit(name)) for name, value in steady.final.items()]
    write_csv(folder / "state.csv", pd.DataFrame(rows, columns=["name", "value", "unit"]))
    if steady.pacing:
        run = steady.simulate()
        write_csv(folder / "beats.csv", steady.beats.to_dataframe())
        run.save(folder / "traces.csv")
        save_figure(run.plot(), folder / "steady.png")
