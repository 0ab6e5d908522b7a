"""Published CellML models, beside Myokit on one core: a beat, a batch, and the way to the steady state.

Each simulator gets the loosest tolerance at which its biomarkers are within `accuracy.MARGINS` of Myokit's at
a tight one. Compiling is timed apart for both. Myokit logs nothing while it is timed, and is stopped as
soon as it is within the margins of the steady state, which a user could not know. jaxbg measures every beat,
and its time to the steady state includes the search for conservation laws.
"""

import argparse
import functools
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbg
from benchmarks.accuracy import MARGINS, TOLERANCES, Biomarkers, best_time, best_times, last_beat, timed
from benchmarks.cellml_peer import MyokitOnFile
from jaxbg.analysis.audit_laws import forget_laws
from jaxbg.errors import ComputationError, InputError, JaxbgError
from jaxbg.io.foreign import load_foreign
from jaxbg.reduce.equations import EquationModel

SOLVER = "rodas4"
BEATS = 30
MEMBERS, BATCH_BEATS = 64, 10
CHECKED = 4  # Myokit runs members one after another, so it is timed on these alone
HEADLINE = ("ten_?tusscher.*2006", "ohara.*2011")  # the models that the ratios are of
_Setting = tuple[float, float]  # Myokit's rtol and atol
_ROUNDS = 15
_TIGHT = (1e-10, 1e-12)
_ATOL_OVER_RTOL = (1.0, 1e-2, 1e-4)
_MOST_BEATS, _STRIDE = 3000, 10  # of Myokit's pacing to the steady state, and between its checks


def run(options: argparse.Namespace) -> dict[str, Any]:
    if options.folder is None or not options.folder.is_dir():
        raise InputError("Name a folder of CellML files: python -m benchmarks cellml FOLDER.")
    paths = sorted(path for path in options.folder.iterdir() if path.suffix.lower() in (".cellml", ".mmt"))
    if not paths:
        raise InputError(f"{options.folder} has no .cellml or .mmt file.")
    rows: dict[str, list[dict[str, Any]]] = {"beat": [], "batch": [], "steady": [], "skipped": []}
    named = [path.stem for path in paths if any(re.search(name, path.stem, re.I) for name in HEADLINE)]
    for path in paths:
        print(path.name, file=sys.stderr)
        task = "beat"
        try:
            comparison = _Comparison(path)
            # The other two take long to compile, so other models get them only where these are absent.
            for task in ("beat", "batch", "steady") if path.stem in named or not named else ("beat",):
                rows[task].append({"model": path.stem, **getattr(comparison, task)()})
        except JaxbgError as error:
            rows["skipped"].append({"model": path.stem, "from": task, "reason": str(error)})

    ratios = {}
    for task in ("beat", "batch", "steady"):
        found = {row["model"]: row["ratio"] for row in rows[task]}
        ratios[f"{task}_vs_myokit"] = np.min([found.get(name, np.nan) for name in named or found] or np.nan)
    slower = [f"{row['model']} ({task})" for task in rows for row in rows[task] if row.get("ratio", 1) < 1]
    return {
        "ratios": ratios,
        "ratios_are_the_lowest_of": ", ".join(named) or "all the models",
        "jaxbg_is_slower_on": ", ".join(slower) or "none, once both have compiled",
        **rows,
    }


def _agree(found: Sequence[Biomarkers], reference: Sequence[Biomarkers]) -> bool:
    pairs = zip(found, reference, strict=True)
    return all(abs(ours[key] - value) <= MARGINS[key] for ours, theirs in pairs for key, value in theirs.items())


def _loosest(results: Callable[[float], Sequence[Biomarkers]], reference: Sequence[Biomarkers]) -> float:
    for rtol in TOLERANCES.tolist():
        if _agree(results(rtol), reference):
            return rtol
    raise ComputationError("No tolerance gives the reference's biomarkers.")


def _row(unit: str, ours: float, rtol: float, theirs: float, setting: _Setting) -> dict[str, Any]:
    return {
        "ratio": theirs / ours,
        f"jaxbg_{unit}": 1e3 * ours,
        f"myokit_{unit}": 1e3 * theirs,
        "jaxbg_rtol": rtol,
        "myokit_rtol": setting[0],
        "myokit_atol": setting[1],
    }


class _Comparison:
    def __init__(self, path: Path) -> None:
        self.model: EquationModel = load_foreign(path)
        if self.model.structure.stimulus is None or "current:stimulus" not in self.model.structure.equations.outputs:
            raise InputError("It has no stimulus to pace it with.")
        self.peer_build, self.peer = timed(lambda: MyokitOnFile(path, self.model))
        self.peer_setting = _TIGHT

    def _peer_results(self, setting: _Setting, members: Sequence[dict], beats: int) -> list[Biomarkers]:
        results: list[Biomarkers] = []
        for constants in members:
            self.peer.restart(*setting, constants)
            results.append(self.peer.measure(beats - 1))
        return results

    def _peer_settings(self, members: Sequence[dict], beats: int) -> tuple[list[Biomarkers], list[_Setting]]:
        """The reference, and the loosest tolerances at which Myokit agrees with it."""
        reference = self._peer_results(_TIGHT, members, beats)
        if not np.isfinite([list(result.values()) for result in reference]).all():
            raise ComputationError("Myokit gives no action potential to compare with.")
        settings = []
        for share in _ATOL_OVER_RTOL:
            rtol = _loosest(lambda rtol: self._peer_results((rtol, share * rtol), members, beats), reference)  # noqa: B023
            settings.append((rtol, share * rtol))
        return reference, settings

    def _race(
        self, ours: Callable[[], Any], settings: Sequence[_Setting], members: Sequence[dict], beats: int
    ) -> tuple[float, float, _Setting]:
        """The time of `ours`, and Myokit's for each beat at the fastest of `settings`, with that setting."""

        def pace(setting: _Setting) -> None:
            for constants in members:
                self.peer.restart(*setting, constants)
                self.peer.pace(beats)

        peers = {setting: functools.partial(pace, setting) for setting in settings}
        seconds = best_times({"jaxbg": ours, **peers}, _ROUNDS)
        fastest = min(settings, key=seconds.__getitem__)
        return seconds["jaxbg"], seconds[fastest] / len(members) / beats, fastest

    def beat(self) -> dict[str, Any]:
        reference, settings = self._peer_settings([{}], BEATS)
        first, default = timed(lambda: last_beat(self.model, BEATS, solver=SOLVER))
        rtol = _loosest(lambda rtol: [last_beat(self.model, BEATS, solver=SOLVER, rtol=rtol)], reference)
        pace = functools.partial(last_beat, self.model, BEATS, solver=SOLVER, rtol=rtol)
        ours, theirs, self.peer_setting = self._race(pace, settings, [{}], BEATS)
        return _row("ms", ours / BEATS, rtol, theirs, self.peer_setting) | {
            "apd90_error_ms_at_default_rtol": float(default["apd90_ms"] - reference[0]["apd90_ms"]),
            "jaxbg_first_run_s": first,
            "myokit_compile_s": self.peer_build,
        }

    def batch(self) -> dict[str, Any]:
        """Members whose conductances differ by about 10%."""
        model = self.model
        names = [
            q.name for q in model.quantities if q.kind == "parameter" and re.match(r"(.*\.)?g_?[a-z]", q.name, re.I)
        ]
        names = [name for name in names if "gamma" not in name.lower()]
        factors = np.exp(0.1 * np.random.default_rng(0).standard_normal((MEMBERS, len(names))))
        original = {name: float(model[name]) for name in names}
        members = [dict(zip(names, row * list(original.values()), strict=True)) for row in factors]
        values = np.array([model.set(member).values for member in members])

        def member(values: Any, rtol: Any) -> Biomarkers:
            return last_beat(model.with_values(values), BATCH_BEATS, solver=SOLVER, rtol=rtol)

        compiled = jax.jit(jax.vmap(member, in_axes=(0, None)))

        def results(rtol: float) -> list[Biomarkers]:
            columns = jax.device_get(compiled(values, rtol))
            return [{key: column[index] for key, column in columns.items()} for index in range(CHECKED)]

        first, _ = timed(lambda: results(1e-3))
        try:
            reference, settings = self._peer_settings(members[:CHECKED], BATCH_BEATS)
            rtol = _loosest(results, reference)
            ours, theirs, setting = self._race(lambda: results(rtol), settings, members[:CHECKED], BATCH_BEATS)
        finally:
            self.peer.restart(*_TIGHT, original)
        return _row("ms", ours / MEMBERS / BATCH_BEATS, rtol, theirs, setting) | {"jaxbg_first_run_s": first}

    def steady(self) -> dict[str, Any]:
        """That Myokit's plain pacing comes to jaxbg's steady state is also the check of that state."""

        def solve(rtol: float) -> Biomarkers:
            return jaxbg.steady_state(
                self.model, jaxbg.Pacing(), solver=SOLVER, rtol=rtol, throw=rtol < 1e-6
            ).beat.columns

        def solve_afresh(rtol: float) -> Biomarkers:
            forget_laws()
            return solve(rtol)

        first, tight = timed(lambda: solve(1e-7))
        reference = [{key: float(tight[key]) for key in self.peer.keys}]
        rtol = _loosest(lambda rtol: [solve(rtol)], reference)
        again = best_time(lambda: solve(rtol))
        for tighter in (1, 0.3, 0.1, 0.01):
            setting = (tighter * self.peer_setting[0], tighter * self.peer_setting[1])
            self.peer.restart(*setting)
            while self.peer.beats < _MOST_BEATS:
                if _agree([self.peer.measure(_STRIDE - 1 if self.peer.beats else 0)], reference):
                    beats = self.peer.beats
                    ours, each, _ = self._race(lambda: solve_afresh(rtol), [setting], [{}], BEATS)
                    extra = {"myokit_beats": beats, "jaxbg_ms_with_laws_known": 1e3 * again}
                    return _row("ms", ours, rtol, beats * each, setting) | extra | {"jaxbg_first_run_s": first}
        raise ComputationError(f"Myokit does not come to jaxbg's steady state in {_MOST_BEATS} beats.")
