"""The cardiac cell's steady state, rate dependence and sensitivities, against plain pacing."""

import numpy as np
import pytest

import jaxbg
from jaxbg import Pacing, simulate, steady_state

FAST = {"solver": "rodas4"}
TIGHT = {"solver": "rodas4", "rtol": 1e-8}
CELL = jaxbg.cardiac.cell("B")


def difference(output, name, step=1e-3):
    """d output / d ln(input)"""
    higher, lower = (output(CELL.set({name: CELL[name] * (1 + sign * step)})) for sign in (1, -1))
    return (higher - lower) / (2 * step)


def test_the_command_gives_the_limit_of_long_pacing(cli, tmp_path):
    result = cli("steady", "--solver", "rodas4", "--json", "--out", tmp_path).json
    # Beat 1800 and the multipliers, from CVODES.
    assert result["beat"]["apd90_ms"] == pytest.approx(245.412, abs=0.02)
    assert result["beat"]["Nai_mM"] == pytest.approx(11.6425, abs=1e-3)
    assert result["multipliers"] == pytest.approx([0.98946, 0.2825, 0.0034], rel=1e-2)
    assert result["multipliers"][0] == pytest.approx(0.98946, abs=1e-4)
    assert (result["period_beats"], result["beat_equivalents"] > 0) == (1, True)
    assert {path.name for path in tmp_path.iterdir()} == {
        "state.csv",
        "beats.csv",
        "traces.csv",
        "steady.png",
    }


def test_the_search_takes_few_beats_and_keeps_the_moieties():
    steady = steady_state(CELL, Pacing(), **FAST)
    assert steady.notes.windows + steady.notes.replays <= 30
    np.testing.assert_allclose(jaxbg.moieties(steady.model).values, jaxbg.moieties(CELL).values, rtol=1e-9)


def test_starts_share_a_steady_state_where_they_share_their_moieties():
    first, second, third = (steady_state(jaxbg.cardiac.cell("B", ic), Pacing(), **FAST)["Ki_mM"] for ic in (1, 2, 3))
    assert second == pytest.approx(first, abs=1e-3)
    assert abs(third - first) > 1e-2


def test_a_drifting_cell_is_refused_with_the_moiety(cli):
    result = cli("steady", "--stimulus", "nonconservative", "--solver", "rodas4")
    assert result.status == 1
    assert "'charge' by +0.0477 fmol" in result.err


def test_two_to_one_block_is_the_rhythm_that_pacing_reaches():
    steady = steady_state(CELL, Pacing(0.15), **FAST)
    paced = simulate(CELL, Pacing(0.15, 6000), traces=None, **FAST).beats[-2:]
    assert steady.period_beats == 2
    np.testing.assert_allclose(np.sort(steady.beats.v_dia), np.sort(paced.v_dia), atol=0.5)
    assert steady["Nai_mM"] == pytest.approx(paced["Nai_mM"][0], abs=0.05)


def test_a_short_period_goes_on_in_phase():
    steady = steady_state(CELL, Pacing(0.4), **FAST)
    np.testing.assert_allclose(steady.simulate(3).beats.apd90, steady.apd90, atol=0.02)


def test_steady_elasticities_agree_with_differences(cli, tmp_path):
    result = cli("sensitivity", "--steady", "--solver", "rodas4", "--json", "--out", tmp_path).json
    elasticities = result["elasticities"]
    assert set(elasticities) == set(CELL.names)
    assert np.all(np.diff(np.abs(list(elasticities.values()))) <= 0)

    def log_apd(model, period=1.0):
        return np.log(steady_state(model, Pacing(period), **TIGHT).apd90)

    for name in ("scale:K", "scale:NaK", "Ke", "Ki", "Nai", "count:LCC", "kappa:LCC.f2"):
        assert elasticities[name] == pytest.approx(difference(log_apd, name), rel=1e-3)
    by_period = (log_apd(CELL, 1.001) - log_apd(CELL, 0.999)) / 2e-3
    assert result["pacing_elasticities"]["period"] == pytest.approx(by_period, rel=1e-3)

    totals = {row["name"]: row for row in result["moieties"]}
    assert len(totals) == 10
    for name in ("charge", "total NaK"):
        moved = (jaxbg.nearest_start(CELL, {name: totals[name]["value"] * factor}) for factor in (1.001, 0.999))
        assert totals[name]["elasticity"] == pytest.approx(-np.diff(list(map(log_apd, moved)))[0] / 2e-3, rel=1e-3)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"elasticities", "moieties"}


def test_a_missing_biomarker_has_no_sensitivities(cli):
    result = cli("sensitivity", "--beat", 1, "--stimulus-amplitude", 10, "--solver", "rodas4")
    assert (result.status, "did not set off an action potential" in result.err) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sensitivity", "--of", "apd90"], "Did you mean 'apd90_ms'"),
        (["sensitivity", "--by", "scale:k"], "Did you mean 'scale:K'"),
        (["sensitivity", "--beat", 2, "--steady"], "Give one of"),
        (["sensitivity", "--duration", 1], "--of"),
        (["steady", "--unpaced", "--period", 1], "--unpaced"),
        (["restitution", "--periods", "1;2"], "between commas"),
        (["restitution", "--periods", "1,-1"], "above 0"),
        (["restitution", "--only", "s2"], "Did you mean 's1s2'"),
    ],
)
def test_bad_options_are_refused(cli, arguments, message):
    result = cli(*arguments, "--solver", "rodas4")
    assert (result.status, message in result.err) == (2, True)


def test_dynamic_restitution_is_the_limit_of_pacing_at_each_period():
    curve = jaxbg.dynamic_restitution(CELL, [1.0, 0.5], **FAST)
    paced = jaxbg.dynamic_restitution(CELL, [1.0, 0.5], beats=1300, **FAST)
    np.testing.assert_allclose(np.repeat(curve.apd90, 2), paced.apd90, atol=0.05)
    np.testing.assert_allclose(curve.di, [1000, 500] - curve.apd90)
    assert curve.max_slope == pytest.approx(np.diff(curve.apd90)[0] / np.diff(curve.di)[0])


def test_s1s2_restitution_is_one_early_beat_after_a_train():
    curve = jaxbg.s1s2_restitution(CELL, [0.1, 0.35], beats=3, **FAST)
    train = simulate(CELL, Pacing([1, 1, 0.35, 1], baseline="diastolic"), traces=None, **FAST).beats
    assert [curve.apd90[1], curve.di[1]] == pytest.approx([train.apd90[3], 350 - train.apd90[2]], abs=0.02)
    assert np.isnan(curve.apd90[0]) and "did not set off" in curve.reasons[0]


def test_the_threshold_parts_pulses_that_fire_from_those_that_do_not(cli, tmp_path):
    result = cli("restitution", "--periods", "1,0.6", "--solver", "rodas4", "--json", "--out", tmp_path).json
    threshold, start = result["threshold"]["amplitude_A_per_F"], steady_state(CELL, Pacing(), **FAST).model
    weak, strong = (simulate(start, Pacing(amplitude=threshold * f), **FAST)["V"].max() for f in (0.995, 1.005))
    assert weak < -40 < 0 < strong
    assert result["s1s2"]["points"][-1] == pytest.approx(result["dynamic"]["points"][0], abs=0.02)
    assert (tmp_path / "restitution.png").stat().st_size > 10_000


def test_a_passive_membrane_has_no_threshold():
    with pytest.raises(jaxbg.ComputationError, match="not excitable"):
        jaxbg.diastolic_threshold(CELL.scale(Na=0, LCC=0), beats=1, **FAST)


def test_a_published_model_reaches_the_limit_of_long_pacing(shared):
    pytest.importorskip("myokit")
    from jaxbg.io.foreign import load_foreign

    model = load_foreign(shared / "data" / "cellml" / "ten_tusscher_model_2006_epi.cellml")
    steady = steady_state(model, Pacing(), **FAST)
    paced = simulate(model, Pacing(beats=1500), traces=None, **FAST).beats[-1]
    assert steady.apd90 == pytest.approx(paced.apd90, abs=0.02)
    assert steady["Ki_mM"] == pytest.approx(paced["Ki_mM"], abs=2e-3)
