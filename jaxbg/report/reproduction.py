"""The report that sets the paper of Pan et al. beside jaxbg's results."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbg
from jaxbg.cardiac.paper_checks import Check, table_2_values
from jaxbg.cardiac.paper_runs import STARTS, VARIANTS, Case, Runs
from jaxbg.cardiac.whole_cell import CHEMOSTATS, cell
from jaxbg.files import write_csv
from jaxbg.network.moieties import formula, moieties
from jaxbg.report import paper_figures
from jaxbg.report.fit_sections import Section
from jaxbg.report.page import write_report


def write_reproduction(folder: Path, runs: Runs, checks: Sequence[Check], fits: Sequence[Section] = ()) -> Path:
    """Write the page, the figures and the data. Returns the page's path."""
    traces = _first_beats(runs)
    write_csv(folder / "figure3.csv", pd.DataFrame(traces))
    write_csv(folder / "figure4.csv", _courses(runs, [case for case in runs.courses if case.ic == 1]))
    write_csv(folder / "figure5.csv", _courses(runs, [c for c in runs.courses if c.stimulus == "conservative"]))
    beats = len(runs.courses[Case("B")].beats["beat"])
    differing = [check for check in checks if not check.holds]
    introduction = [
        'Pan, Gawthrop, Tran, Cursons and Crampin (2018), "Bond graph modelling of the cardiac action '
        f'potential", computed afresh by jaxbg {jaxbg.__version__}, with long runs of {beats} beats.',
        f"Of the paper's {len(checks)} numbers and statements that are checked here, "
        f"{len(checks) - len(differing)} hold and {len(differing)} differ.",
    ]
    sections = [
        Section(
            "differences",
            "Where the paper and jaxbg differ",
            "Each difference, with its cause." if differing else "Nothing differs.",
            None,
            ("name", "paper", "ours", "why"),
            [(c.name, c.paper, c.ours, c.note or "Not explained: please report it.") for c in differing],
        ),
        Section(
            "drift",
            "Drift in one picture",
            "Variant A. A stimulus that no ion carries adds charge that no reaction can remove, so the "
            "action potential never settles. The moieties foretell the gain without a simulation.",
            paper_figures.drift_figure(runs),
        ),
        Section(
            "figure3",
            "Figure 3: the action potential and its energy",
            "Variant B. (A) The first beat's voltage, (B) its channels' currents, and (C) its "
            "transporters' and gates'. The upstroke's spikes run off the scale. (D) Three beats, (E) the "
            "power dissipated, and (F) its integral from the second stimulus. E is taken up to APD90.",
            paper_figures.action_potential_figure(runs, traces),
        ),
        _table_1(),
        Section(
            "figure4",
            "Figure 4: the stimulus and drift",
            "A nonconservative stimulus makes a model drift if it conserves charge, as A and B do. The "
            "charge is summed from the state at a beat's end; in C that sum is free to change, and settles.",
            paper_figures.stimulus_figure(runs),
        ),
        Section(
            "figure5",
            "Figure 5: the start and the steady state",
            "IC2 turns 1 mM of the K inside into Na. IC3 moves 10.364 fmol of K out and as much Na in, "
            "as in the paper's Table 2. Its own Figure 5 moved half of that, so IC3 lies further out here.",
            paper_figures.starts_figure(runs),
        ),
        _table_2(),
        _voltage_forms(runs),
        Section(
            "checks",
            "Every check",
            "A number holds if ours rounds to the digits that the paper prints; a coefficient of the "
            "charge, if it is within 0.0001. Two beats are the same if APD90 is within 0.02 ms and the "
            "diastolic voltage within 0.005 mV. A run drifts if its beats change over its last tenth.",
            None,
            Check._fields,
            checks,
        ),
        *(section._replace(title=f"Appendix: {section.title}") for section in fits),
    ]
    return write_report(folder, "The cardiac action potential as a bond graph", introduction, sections)


def _first_beats(runs: Runs) -> dict[str, np.ndarray]:
    currents = (*paper_figures.CHANNELS, *paper_figures.TRANSPORTERS)
    names = {"V_mV": "V", **{f"I_{name}_pA": f"current:{name}" for name in currents}}
    beats, reached = [], 0.0
    for found in runs.first_beats:
        run, traces = found.run, found.run.traces(names.values())
        running = reached + found.cumulative - found.cumulative[0]
        beats.append(
            {"time_s": run.t, "beat": run.sample_beat}
            | {column: traces[name] for column, name in names.items()}
            | {"power_pW": found.power.total, "energy_pJ": running}
        )
        reached = running[-1]
    table = {column: np.concatenate([beat[column] for beat in beats]) for column in beats[0]}
    table["energy_pJ"] -= beats[1]["energy_pJ"][0] - runs.first_beats[1].cumulative[0]
    return table


def _courses(runs: Runs, cases: Sequence[Case]) -> pd.DataFrame:
    tables = []
    for case in sorted(cases):
        course = runs.courses[case]
        table = pd.DataFrame({**case._asdict(), **course.beats})
        table["charge_fmol"] = table["beat"].map(dict(zip(course.readings, course.charge, strict=True)))
        tables.append(table)
    return pd.concat(tables)


def _table_1() -> Section:
    found = {variant: moieties(cell(variant)) for variant in VARIANTS}
    rows = [
        (
            m.name,
            " ".join(v for v in VARIANTS if m.name in found[v].names),
            float(m.value),
            formula(m.coefficients),
        )
        for m in found["A"]
    ]
    held = "; ".join(f"{', '.join(CHEMOSTATS[variant])} in {variant}" for variant in VARIANTS)
    caption = f"Q is the membrane's charge over F. The chemostats are {held}."
    return Section("table1", "Table 1: the conserved moieties", caption, None, ("moiety", "in", "fmol", "sum"), rows)


def _table_2() -> Section:
    rows = []
    for (variant, name), values in table_2_values().items():
        unlike = [f"IC{ic}" for ic, v in zip(STARTS, values, strict=True) if abs(v / values[0] - 1) > 1e-9]
        rows.append(
            (
                variant,
                name,
                "chemostat" if name in CHEMOSTATS[variant] else "moiety",
                *values,
                " ".join(unlike),
            )
        )
    return Section(
        "table2",
        "Table 2: moieties and chemostats under the three starts",
        "In fmol. Two starts can share a steady state only if they agree in every row of their variant.",
        None,
        ("variant", "name", "kind", *(f"IC{ic}" for ic in STARTS), "unlike IC1"),
        rows,
    )


def _voltage_forms(runs: Runs) -> Section:
    differential, algebraic = (run.beats for run in runs.voltage_forms.values())
    rows = [
        (key, differential[key][-1], algebraic[key][-1], np.abs(differential[key] - algebraic[key]).max())
        for key in ("apd90_ms", "v_dia_mV", "v_peak_mV", "Ki_mM", "Nai_mM")
    ]
    return Section(
        "voltage_forms",
        "The differential and the algebraic voltage",
        f"Variant B after {len(differential)} beats of the conservative stimulus. One form integrates the "
        "currents, and the other takes the voltage from the charge moiety.",
        None,
        ("biomarker", "differential", "algebraic", "largest gap in any beat"),
        rows,
    )
