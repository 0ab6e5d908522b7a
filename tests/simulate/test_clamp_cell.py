"""Clamps, timed changes and cycling rates in the cardiac cell, and from the command line."""

import jax
import numpy as np
import pytest

import jaxbg
from jaxbg import (
    Change,
    CurrentClamp,
    InputError,
    Model,
    Pacing,
    Reaction,
    Species,
    Transporter,
    VoltageClamp,
    cycling_rate,
    iv_curve,
    simulate,
)

CELL = jaxbg.cardiac.cell()


@pytest.mark.parametrize("voltage", [-200.0, 0.0, 200.0])
def test_everything_is_finite_under_a_hard_clamp(voltage):
    run = simulate(CELL, VoltageClamp([(0.05, -80), (0.05, voltage), (0.05, -80)]))
    assert all(np.isfinite(trace).all() for trace in run.traces().values())
    assert (run["V"].min(), run["V"].max()) == pytest.approx(sorted([-80, voltage]))


def test_the_steady_curve_is_where_a_long_step_ends():
    for voltage in (-100.0, -20.0, 30.0):
        run = simulate(CELL, VoltageClamp([(30.0, voltage)]), times=[30.0], rtol=1e-6)
        steady = iv_curve(run.end, [voltage])
        for name in ("Na", "K1", "K", "Kp", "LCC.Ca", "NaK", "NCX"):
            assert steady[name] == pytest.approx(run.current(name), rel=1e-2)
        pumps = sum(run.final[f"NaK{number}"] for number in range(1, 16))
        assert cycling_rate(run.end, "NaK") == pytest.approx(run.flux("NaK_R6")[0] / pumps, rel=1e-3)


def test_the_exchanger_reverses_where_thermodynamics_says():
    thermal = CELL.constants.thermal_voltage
    inside = np.array([[5.0], [10.0], [20.0]])
    reversal = thermal * (3 * np.log(CELL["Nae"] / inside) - np.log(CELL["Cae"] / CELL["Cai"]))
    rates = cycling_rate(CELL, "NCX", V=reversal + np.array([-1.0, 0, 1.0]), Nai=inside)
    assert np.all(rates[:, 0] * rates[:, 2] < 0)
    assert np.all(np.abs(rates[:, 1]) < 1e-4 * np.abs(rates[:, 0]))


def enzyme(*extra):
    return Model(
        Species("S", 1.0, chemostat=True),
        Species("P", 0.0, chemostat=True),
        Transporter(
            "enzyme",
            [Species("E", 0.3), Species("ES", 0.1, volume=2.0)],
            [
                Reaction("bind", "E + S <-> ES", 1e12, 2e12),
                Reaction("turn", "ES <-> E + P", 10.0, 3.0),
                *extra,
            ],
        ),
    )


def test_an_enzyme_follows_michaelis_and_menten_to_every_digit_with_its_slope():
    substrate, model = np.array([0.0, 0.5, 2.0, 50.0]), enzyme()
    # ES takes up twice the volume, which halves its concentration.
    assert cycling_rate(model, "enzyme", S=substrate) == pytest.approx(5 * substrate / (1 + substrate), rel=1e-10)
    slope = jax.jit(jax.grad(lambda amount: cycling_rate(model, "enzyme", S=amount)))
    assert [slope(0.0), slope(1.0)] == pytest.approx([5, 1.25])


def test_a_scheme_without_one_cycle_is_explained():
    branched = enzyme(Reaction("slip", "ES <-> E + P", 20.0, 6.0))
    with pytest.raises(InputError, match="2 independent cycles"):
        cycling_rate(branched, "enzyme")
    assert cycling_rate(branched, "enzyme", reaction="slip") == pytest.approx(5.0)
    with pytest.raises(InputError, match="no cycle"):
        cycling_rate(CELL, CELL.structure.transporters[-1])
    with pytest.raises(InputError, match="For a grid"):
        cycling_rate(CELL, "NaK", V=[0, 1, 2], Nai=[1, 2])


@pytest.mark.filterwarnings("ignore:cardiac drifts")
def test_a_current_clamp_that_copies_a_pulse_gives_the_beat():
    for stimulus in ("conservative", "nonconservative"):
        clamped = simulate(CELL, CurrentClamp([(0.3, 0), (1e-4, 300), (0.6999, 0)], stimulus=stimulus))
        assert clamped.last_state == pytest.approx(simulate(CELL, Pacing(stimulus=stimulus)).last_state)


def test_a_change_between_beats_equals_two_runs():
    whole = simulate(CELL, Pacing(beats=4), changes=Change(2.0, Ke=8, scale={"NaK": 0.5}), rtol=1e-6)
    first = simulate(CELL, Pacing(beats=2), rtol=1e-6)
    second = simulate(CELL.set(Ke=8).scale(NaK=0.5), Pacing(beats=2), start=first, rtol=1e-6)
    assert whole.beats.apd90 == pytest.approx([*first.beats.apd90, *second.beats.apd90], abs=0.01)
    assert whole.current("NaK") == pytest.approx(second.current("NaK"), rel=1e-3)


def test_the_command_line(cli):
    beats = cli("simulate", "--beats", 3, "--at", "1.5:Ke=8", "--at", "2:scale:K=1.5", "--json").json["beats"]
    run = simulate(CELL, Pacing(beats=3), changes=[Change(1.5, Ke=8), Change(2, scale={"K": 1.5})])
    assert [beat["Ke_mM"] for beat in beats] == [5.4, 8, 8]
    assert beats[2]["apd90_ms"] == pytest.approx(run.beats.apd90[2])
    clamped = cli("simulate", "--clamp", "0.1:-80", "--clamp", "0.1:-120:35", "--json")
    assert clamped.json["final"]["V"] == pytest.approx(35)
    assert cli("simulate", "--inject", "0.002:30", "--inject", "0.05:0", "--json").json["final"]["V"] > 0
    for arguments, message in (
        (["--at", "Ke=8"], "SECONDS:NAME=VALUE"),
        (["--at", "soon:Ke=8"], "time of a change is soon"),
        (["--at", "1:Ke=high"], "Ke is high"),
        (["--at", "50:Ke=8"], "ends at 10 s"),
        (["--clamp", "-80"], "Cannot read --clamp"),
        (["--clamp", "1:0", "--beats", "2"], "not both"),
    ):
        refused = cli("simulate", *arguments)
        assert (refused.status, message in refused.err) == (2, True)


def test_an_imported_model_takes_clamps_and_changes(shared):
    model = jaxbg.load_model(shared / "data" / "cellml" / "luo_rudy_1991.cellml")
    run = simulate(model, VoltageClamp([(0.1, -80), (0.1, -40)]), changes=Change(0.15, scale={"i_K1": 0.5}))
    # This current has no gate with a memory, so it follows the voltage and the scale at once.
    current = run.current("i_K1")
    assert current[run.t >= 0.15] == pytest.approx(0.5 * iv_curve(model, [-40], "end")["i_K1"][0])
    assert current[(run.t > 0.1) & (run.t < 0.15)] == pytest.approx(2 * current[-1])
    with pytest.raises(InputError, match='measure="end"'):
        iv_curve(model, [0])
    with pytest.raises(InputError, match="in A/F"):
        simulate(model, CurrentClamp([(1, 5)], unit="pA"))
