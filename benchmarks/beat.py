"""One cell on one core: the time for a beat of variant B, at equal accuracy."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import diffrax

import jaxbg
from benchmarks import PROJECT
from benchmarks.accuracy import BEATS, Trial, best_time, best_times, last_beat, loosest, miss, tighten, timed
from benchmarks.peers import ATOL_OVER_RTOL, FORMS, PEERS
from jaxbg.errors import ComputationError
from jaxbg.simulate.solvers import DEFAULT_SOLVER, SOLVERS

_STOCK_BEATS = 2  # each takes seconds
_STOCK_SOLVERS = (diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5)
_TIGHTER = 4  # half decades past the first pass, for the work-precision plot


def run(options: argparse.Namespace) -> dict[str, Any]:
    cell = jaxbg.cardiac.cell("B")
    curves: dict[str, list[Trial]] = {}
    chosen: dict[str, tuple[Trial, Any]] = {}

    def enter(name: str, pace: Any) -> None:
        """Keep the way of running a simulator that passes soonest."""
        trials = tighten(pace, beyond=_TIGHTER if options.out else 0)
        passed = loosest(trials)
        print(f"{name}: {passed}", file=sys.stderr)
        if passed and (name not in chosen or passed.seconds < chosen[name][0].seconds):
            curves[name], chosen[name] = trials, (passed, functools.partial(pace, passed.rtol))

    for solver in SOLVERS:
        at_default = functools.partial(last_beat, cell, BEATS, solver=solver)
        error = miss(at_default())
        chosen[f"jaxbg, {solver}, default"] = Trial(SOLVERS[solver].default_rtol, 0.0, error), at_default
        enter(f"jaxbg, {solver}", lambda rtol, pace=at_default: pace(rtol=rtol))
    for peer in (kind(cell, form) for kind in PEERS for form in FORMS):
        for ratio in ATOL_OVER_RTOL[peer.form]:
            enter(str(peer), lambda rtol, peer=peer, ratio=ratio: peer.pace(BEATS, rtol, ratio * rtol))

    seconds = best_times({name: pace for name, (_, pace) in chosen.items()}, rounds=5)
    ms = {name: 1e3 * seconds[name] / BEATS for name in chosen}
    rows: list[dict[str, Any]] = [
        {"simulator": name, "rtol": trial.rtol, "ms_per_beat": ms[name], "error_in_margins": trial.miss}
        for name, (trial, _) in chosen.items()
    ]
    rows.append(_stock(cell))
    if options.out:
        _plot(curves, options.out / "work-precision.png")

    def fastest(*prefixes: str) -> float:
        return min(ms[name] for name, (trial, _) in chosen.items() if name.startswith(prefixes) and trial.miss <= 1)

    peer_ms, best, kvaerno = (
        fastest(*(kind.name for kind in PEERS)),
        fastest("jaxbg"),
        fastest("jaxbg, kvaerno"),
    )
    ratios = {
        "best_vs_fastest_peer": peer_ms / best,
        "kvaerno_vs_fastest_peer": peer_ms / kvaerno,
        "best_vs_myokit_full": fastest("Myokit, full") / best,
        "kvaerno_vs_stock_diffrax": rows[-1]["ms_per_beat"] / kvaerno,
        "rodas4_at_default_vs_fastest_peer": peer_ms / ms["jaxbg, rodas4, default"],
        "default_vs_fastest_peer": peer_ms / ms[f"jaxbg, {DEFAULT_SOLVER}, default"],
    }
    return {"simulators": rows, "command": _whole_command(), "ratios": ratios}


def _stock(cell: jaxbg.Model) -> dict[str, Any]:
    """diffrax's own Kvaerno solvers on the lumped equations. They are judged on the second beat, which is kinder."""
    reference = last_beat(cell, _STOCK_BEATS, solver="rodas4", rtol=1e-8)
    rows: list[dict[str, Any]] = []
    for kind in _STOCK_SOLVERS:
        pace = functools.partial(last_beat, cell, _STOCK_BEATS, solver=kind(), max_steps=2**14)
        if passed := loosest(tighten(lambda rtol, pace=pace: pace(rtol=rtol), reference)):  # type: ignore[misc]
            ms = 1e3 * best_time(functools.partial(pace, rtol=passed.rtol), 1) / _STOCK_BEATS
            name = f"stock diffrax, {kind.__name__}"
            rows.append({"simulator": name, "rtol": passed.rtol, "ms_per_beat": ms, "error_in_margins": passed.miss})
    if not rows:
        raise ComputationError("No stock diffrax solver met the margins at any tolerance.")
    return min(rows, key=lambda row: row["ms_per_beat"])


def _whole_command() -> dict[str, float]:
    """`jaxbg simulate` in a process of its own, with an empty cache and then a warm one."""
    script = (
        "import atexit; from benchmarks.memory import peak_megabytes; from jaxbg.cli.main import main;"
        "atexit.register(lambda: print(peak_megabytes())); main()"
    )
    with tempfile.TemporaryDirectory() as cache:

        def command(beats: int) -> tuple[float, float]:
            line = [sys.executable, "-c", script, "simulate", "--json", "--beats", str(beats)]
            environment = os.environ | {"JAXBG_CACHE": cache}
            seconds, output = timed(lambda: subprocess.check_output(line, cwd=PROJECT, env=environment, text=True))
            return seconds, float(output.splitlines()[-1])

        return {
            "10_beats_cold_s": command(10)[0],
            "10_beats_warm_s": min(command(10)[0] for _ in range(3)),
            "180_beats_peak_MB": command(180)[1],
            "1800_beats_peak_MB": command(1800)[1],
        }


def _plot(curves: dict[str, list[Trial]], path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxbg.report.figures import save_figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, trials in curves.items():
        points = [(trial.miss, 1e3 * trial.seconds / BEATS) for trial in trials if trial.miss < 1e3]
        axes.loglog(*zip(*points, strict=True), "o-" if name.startswith("jaxbg") else "s--", label=name, ms=4, lw=1)
    axes.axvline(1, color="black", lw=0.8)
    axes.set(xlabel=f"largest error at beat {BEATS}, in margins", ylabel="ms for each beat")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    save_figure(figure, path)
