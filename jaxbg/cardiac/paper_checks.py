"""What Pan et al. state, beside what jaxbg computes."""

import itertools
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxbg.analysis.drift import drift
from jaxbg.analysis.starts import compare_starts
from jaxbg.cardiac.constants import AREA
from jaxbg.cardiac.paper_runs import BEATS, STARTS, VARIANTS, Case, Course, Runs
from jaxbg.cardiac.whole_cell import cell
from jaxbg.network.moieties import CHARGE, formula, moieties
from jaxbg.simulate.pacing import STIMULI, Pacing


def _table(text: str) -> dict[str, str]:
    """Names, each followed by its number as the paper prints it."""
    words = text.split()
    return dict(zip(words[::2], words[1::2], strict=True))


# Species have jaxbg's names. The paper's S_{310,Na} is Na_S310, its C_K1 is K1_S0, and its P2_NaK is NaK2.
_STATE_COUNTS = {
    **{"K1 channel": 2, "K channel": 6, "Kp channel": 2, "Na channel": 16, "LCC channel": 12},
    **{"total NaK": 15, "total NCX": 6, "total TRPN": 2, "total CMDN": 2},
}
_IONS = {
    "total K": _table("Ki 1 Ke 1 NaK1 2 NaK2 1 NaK12 1 NaK13 2 NaK14 2 NaK15 2"),
    "total Na": _table("Nai 1 Nae 1 NaK4 1 NaK5 2 NaK6 3 NaK7 3 NaK8 3 NaK9 2 NaK10 1 NCX1 3 NCX6 3"),
    "total Ca": _table(
        "Cai 1 Cae 1 NCX3 1 NCX4 1 TRPNCa 1 CMDNCa 1 LCC_S001 2 LCC_S011 2 LCC_S021 2 LCC_S101 2 LCC_S111 2 LCC_S121 2"
    ),
}
_CHARGES = _table(
    """Q 1 Ki -1 Nai -1 Cai -2 TRPN 2 CMDN 2 K1_S0 3.0818 Kp_S0 -4.4669
    K_S00 -1.6697 K_S10 -0.4188 K_S20 0.8322 K_S01 -2.5019 K_S11 -1.2509
    Na_S000 2.1835 Na_S100 5.1073 Na_S200 8.0311 Na_S300 10.9549 Na_S010 -3.3052 Na_S110 -0.3814
    Na_S210 2.5424 Na_S310 5.4662 Na_S001 -3.2827 Na_S101 -0.3589 Na_S201 2.5649 Na_S301 5.4887
    Na_S011 -8.7714 Na_S111 -5.8476 Na_S211 -2.9238
    LCC_S000 -1.5253 LCC_S010 -4.5742 LCC_S020 -0.2808 LCC_S100 2.7555 LCC_S110 -0.2933 LCC_S120 4
    LCC_S001 -5.5253 LCC_S011 -8.5742 LCC_S021 -4.2808 LCC_S101 -1.2445 LCC_S111 -4.2933
    NaK2 1 NaK3 1 NaK4 1 NaK6 -0.9450 NaK7 -0.9450 NaK8 -0.9450 NCX1 -1 NCX2 2"""
)
# In fmol, for IC1, IC2 and IC3.
TABLE_2 = {
    ("A", "total K"): ("5538.1", "5500.1", "5538.1"),
    ("A", "total Na"): ("1105.6", "1143.6", "1105.6"),
    ("A", CHARGE): ("-5882.2", "-5882.2", "-5882.2"),
    ("B", "Ke"): ("27.98", "27.98", "38.35"),
    ("B", "Nae"): ("5510", "5510", "715.12"),
    ("B", CHARGE): ("-5882.2", "-5882.2", "-5882.2"),
    ("C", "Ke"): ("27.98", "27.98", "38.35"),
    ("C", "Nae"): ("725.48", "725.48", "715.12"),
    ("C", "Ki"): ("5510", "5472", "5500"),
    ("C", "Nai"): ("380", "418", "390.36"),
}
_SHARED_STEADY_STATES = {("A", 1, 3), ("B", 1, 2)}
_SQUID_AXON = 173.0  # nJ/cm2, as the paper quotes it from Gawthrop et al.
# Two beats are the same within these. The drift of variant B is 0.25 ms and 0.04 mV in three minutes.
_SAME_BEAT = {"apd90_ms": 0.02, "v_dia_mV": 0.005}

_SODIUM_MISPRINT = (
    "A misprint: 5510 fmol is the K inside the cell. 140 mM in 5.182 pL is 725.48 fmol, as the same "
    "table has it for variant C."
)
_EXPLANATIONS = {
    "Table 2, B: Nae under IC1 (fmol)": _SODIUM_MISPRINT,
    "Table 2, B: Nae under IC2 (fmol)": _SODIUM_MISPRINT,
    "Charge moiety: coefficient of NaK3": (
        "A misprint. The step NaK2 <-> NaK3 + Ki moves no charge across the membrane, and the paper counts "
        "Ki as -1 and NaK2 as 1, so NaK3 must count 2. With 1 the sum is not conserved."
    ),
}


class Check(NamedTuple):
    name: str
    paper: Any
    ours: Any
    holds: bool
    note: str = ""  # why they differ, where that is known


def paper_checks(runs: Runs) -> list[Check]:
    checks = [*_energy(runs), *_table_1(), *_drift(runs), *_starts(runs), *_table_2(), *_charges()]
    return [c if c.holds else c._replace(note=_EXPLANATIONS.get(c.name, c.note)) for c in checks]


def table_2_values() -> dict[tuple[str, str], list[float]]:
    values: dict[tuple[str, str], list[float]] = {key: [] for key in TABLE_2}
    for variant, ic in itertools.product(VARIANTS, STARTS):
        for setting in compare_starts(cell(variant), cell(variant, ic)).settings:
            values.get((variant, setting.name), []).append(setting.second)
    return values


def _number(name: str, printed: str, ours: float, tolerance: float | None = None) -> Check:
    """By default ours must round to the printed digits."""
    if tolerance is None:
        tolerance = 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent)
    return Check(name, float(printed), float(ours), bool(abs(ours - float(printed)) <= tolerance))


def _claim(name: str, paper: Any, ours: Any, unless: str = "") -> Check:
    return Check(name, paper, ours, paper == ours, "" if paper == ours else unless)


def _energy(runs: Runs) -> Iterator[Check]:
    picojoules = runs.first_beats[1].total
    per_area = 1e-3 * picojoules / AREA
    yield _number("Energy of the second action potential (pJ)", "46.8", picojoules)
    yield _number("Energy for each area of membrane (nJ/cm2)", "305", per_area)
    yield _number("Energy above that of the squid axon (%)", "76", 100 * (per_area / _SQUID_AXON - 1))


def _table_1() -> Iterator[Check]:
    found = {variant: moieties(cell(variant)) for variant in VARIANTS}
    for variant, count in zip(VARIANTS, (13, 10, 9), strict=True):
        yield _claim(f"Table 1, {variant}: number of moieties", count, len(found[variant]))
        yield _claim(f"Table 1, {variant}: charge is conserved", variant != "C", CHARGE in found[variant].names)
    for name, count in _STATE_COUNTS.items():
        yield _claim(f"Table 1: states in {name}", count, int(sum(found["C"][name].coefficients.values())))
    for name, printed in _IONS.items():
        yield _claim(f"Table 1: {name}", _sorted_formula(printed), _sorted_formula(found["A"][name].coefficients))


def _sorted_formula(coefficients: Mapping[str, Any]) -> str:
    return formula({name: float(coefficients[name]) for name in sorted(coefficients)})


def _charges() -> Iterator[Check]:
    ours = moieties(cell("A"))[CHARGE].coefficients
    for name in {**_CHARGES, **ours}:
        # The paper's coefficients are sums of z values that are rounded to four places.
        yield _number(f"Charge moiety: coefficient of {name}", _CHARGES.get(name, "0"), float(ours.get(name, 0)), 1e-4)


def _table_2() -> Iterator[Check]:
    for (variant, name), values in table_2_values().items():
        for ic, printed, value in zip(STARTS, TABLE_2[variant, name], values, strict=True):
            yield _number(f"Table 2, {variant}: {name} under IC{ic} (fmol)", printed, value)


def _same_beat(first: Course, second: Course, beats: tuple[int, int] = (-1, -1)) -> bool:
    gaps = {key: first.beats[key][beats[0]] - second.beats[key][beats[1]] for key in _SAME_BEAT}
    return all(abs(gaps[key]) < tolerance for key, tolerance in _SAME_BEAT.items())


def _too_short(runs: Runs) -> str:
    beats = len(runs.courses[Case("B")].beats["beat"])
    return f"This run paced {beats} beats, and the paper {BEATS}." if beats < BEATS else ""


def _drift(runs: Runs) -> Iterator[Check]:
    for variant, stimulus in itertools.product(VARIANTS, STIMULI):
        course, stated = runs.courses[Case(variant, stimulus)], variant != "C" and stimulus != "conservative"
        name = f"Figure 4, {variant}, {stimulus} stimulus: drifts"
        earlier = int(0.9 * (len(course.beats["beat"]) - 1))
        yield _claim(f"{name} in pacing", stated, not _same_beat(course, course, (earlier, -1)), _too_short(runs))
        yield _claim(f"{name} by its moieties", stated, drift(cell(variant), Pacing(stimulus=stimulus)).drifts)
    yield _number("Figure 4: initial charge (fmol)", "-5882.2", runs.courses[Case("B")].charge[0])
    differential, algebraic = (run.beats for run in runs.voltage_forms.values())
    agree = all(np.abs(differential[key] - algebraic[key]).max() < gap for key, gap in _SAME_BEAT.items())
    yield _claim("The differential and algebraic voltages agree", True, agree)


def _starts(runs: Runs) -> Iterator[Check]:
    for variant, pair in itertools.product(VARIANTS, itertools.combinations(STARTS, 2)):
        stated = (variant, *pair) in _SHARED_STEADY_STATES
        name = f"Figure 5, {variant}: IC{pair[0]} and IC{pair[1]} share a steady state"
        first, second = (runs.courses[Case(variant, ic=ic)] for ic in pair)
        yield _claim(f"{name} in pacing", stated, _same_beat(first, second), _too_short(runs))
        foretold = compare_starts(*(cell(variant, ic) for ic in pair)).can_share_steady_state
        yield _claim(f"{name} by their moieties", stated, foretold)
