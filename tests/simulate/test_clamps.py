"""Clamps and timed changes, against closed forms on one small cell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxbg import (
    Change,
    Channel,
    Constants,
    CurrentClamp,
    Gate,
    InputError,
    Membrane,
    Model,
    Pacing,
    Pore,
    SolverFailure,
    Species,
    Stimulus,
    Unpaced,
    VoltageClamp,
    iv_curve,
    simulate,
)

THERMAL, FARADAY = Constants().thermal_voltage, Constants().faraday
ALPHA, ZF, BETA, ZR, CM, LEAK, PERMEABILITY = 40.0, 0.8, 25.0, -1.2, 1e5, 20.0, 0.05
# The gated channels are so few that their gating current is nothing.
CELL = Model(
    Membrane(CM, -80.0, stimulus=Stimulus(60.0, 2e-3, start=0.1, period=1.0)),
    [Species(name, value, chemostat=True) for name, value in (("Ki", 140.0), ("Ke", 5.0))],
    Channel("gated", [Gate.two_state("n", ALPHA, ZF, BETA, ZR, start=0.1)], [Pore("K", PERMEABILITY)], 1e-3),
    Channel("leak", [], [Pore("K", conductance=LEAK)]),
)
PASSIVE = CELL.scale(gated=0).set(V=THERMAL * np.log(5 / 140))
TAU = CM / LEAK / 1e6  # s
FINE = {"solver": "rodas4", "rtol": 1e-8}


def rates(voltage, xp=np):
    return ALPHA * xp.exp(ZF * voltage / THERMAL), BETA * xp.exp(ZR * voltage / THERMAL)


def relaxed(start, voltage, time, xp=np):
    opening, closing = rates(voltage, xp)
    rest = opening / (opening + closing)
    return rest + (start - rest) * xp.exp(-(opening + closing) * time)


def ghk(voltage, outside=5.0):
    u = voltage / THERMAL
    factor = u / np.expm1(u) if u else 1.0
    return PERMEABILITY * FARADAY / 1e3 * factor * (140 * np.exp(u) - outside)


def nernst(outside):
    return THERMAL * np.log(outside / 140)


@pytest.mark.parametrize("voltage", [-200.0, -40.0, 0.0, 1e-12, 200.0])
def test_a_step_gives_the_closed_form(voltage):
    run = simulate(CELL, VoltageClamp([(0.05, -80), (0.1, voltage)]), **FINE)
    after = run.t >= 0.05
    assert run["V"] == pytest.approx(np.where(after, voltage, -80), abs=1e-9)
    expected = relaxed(relaxed(0.1, -80, 0.05), voltage, run.t[after] - 0.05)
    assert run["gated.n"][after] == pytest.approx(expected, abs=1e-6)
    assert run.current("gated")[after] == pytest.approx(expected * ghk(voltage), abs=1e-5 * abs(ghk(voltage)))
    assert not run.current("stimulus").any()


def test_a_ramp_and_a_waveform_agree_with_scipy():
    times = np.linspace(0, 0.2, 14)
    for voltages in (-120 + 800 * times, 60 * np.sin(40 * times)):

        def gate(t, n, voltages=voltages):
            opening, closing = rates(np.interp(t, times, voltages))
            return opening * (1 - n) - closing * n

        expected = solve_ivp(gate, (0, 0.2), [0.1], t_eval=times, rtol=1e-10, atol=1e-12).y[0]
        run = simulate(CELL, VoltageClamp.waveform(times + 7, voltages), **FINE)
        assert run.t == pytest.approx(times)
        assert run["V"] == pytest.approx(voltages)
        assert run["gated.n"] == pytest.approx(expected, abs=1e-6)
    ramp = simulate(CELL, VoltageClamp([(0.2, -120, 40)]), times=times, **FINE)
    assert ramp["V"] == pytest.approx(-120 + 800 * times)


def test_a_long_waveform():
    times = np.linspace(0, 0.5, 5001)
    run = simulate(CELL, VoltageClamp.waveform(times, 60 * np.sin(40 * times)), **FINE)

    def gate(t, n):
        opening, closing = rates(60 * np.sin(40 * t))
        return opening * (1 - n) - closing * n

    expected = solve_ivp(gate, (0, 0.5), [0.1], t_eval=times, rtol=1e-9, atol=1e-12).y[0]
    assert run["gated.n"] == pytest.approx(expected, abs=1e-5)


def test_recorded_steps_are_joined_and_a_repeated_time_is_a_jump():
    times = np.concatenate([np.linspace(0, 0.1, 5001), np.linspace(0.1, 0.2, 5001)])
    clamp = VoltageClamp.waveform(times, np.repeat([-80.0, 20.0], 5001))
    assert clamp.schedule(CELL).segments.shape == (1, 16, 3)
    run = simulate(CELL, clamp, times=[0.1, 0.11], **FINE)
    assert run["V"] == pytest.approx([20, 20])
    assert run["gated.n"][1] == pytest.approx(relaxed(relaxed(0.1, -80, 0.1), 20, 0.01), abs=1e-6)


def test_the_number_of_steps_takes_few_compiled_shapes():
    shapes = {VoltageClamp([(1, 0)] * n).schedule(CELL).segments.shape for n in range(1, 1025, 31)}
    assert len(shapes) == 3
    assert CurrentClamp([(1, 0), (1, 2)]).schedule(CELL).segments.shape == Pacing().schedule(CELL).segments.shape


def test_awkward_durations_leave_no_gap_and_no_overlap():
    steps = [(3.3333e-3, 20.0), (3.3331e-3, -60.0)] * 8
    edges = [round(sum(step[0] for step in steps[:index]), 7) for index in range(17)]
    run = simulate(CELL, VoltageClamp(steps), times=edges, **FINE)
    assert run["V"] == pytest.approx([level for _, level in steps] + [-60.0])
    expected = [0.1]
    for duration, level in steps:
        expected.append(relaxed(expected[-1], level, duration))
    assert run["gated.n"] == pytest.approx(expected, abs=1e-7)
    just_before = simulate(CELL, VoltageClamp(steps), times=np.array(edges[1:]) - 1e-12, **FINE)
    assert just_before["V"] == pytest.approx([level for _, level in steps])


def test_a_clamp_out_of_range_fails_with_the_time():
    with pytest.raises(SolverFailure, match=r"t = 0\.25 s"):
        simulate(CELL, VoltageClamp([(0.25, -80), (0.1, 1e6)]), changes=Change(0.1, Ke=6), **FINE)


def test_a_current_step_charges_the_membrane_in_either_unit():
    times = np.linspace(0.01, 0.04, 7)
    expected = nernst(5) + 200 / LEAK * -np.expm1(-(times - 0.01) / TAU)
    for clamp in (
        CurrentClamp([(0.01, 0), (0.03, 200)], unit="pA"),
        CurrentClamp(np.array([(0.01, 0), (0.03, 2.0)])),
        CurrentClamp.waveform(np.arange(41) / 1000, np.where(np.arange(41) < 10, 0, 2.0)),
    ):
        run = simulate(PASSIVE, clamp, times=times, **FINE)
        assert run["V"] == pytest.approx(expected, abs=1e-5)
        assert run.current("stimulus") == pytest.approx(-200)


def test_clamps_are_differentiable_by_their_numbers():
    def opened(numbers):
        duration, level, last, change = numbers
        clamp = VoltageClamp([(duration, level), (0.02, 10.0), (0.01, 10.0, last)])
        run = simulate(CELL, clamp, changes=Change(change, Ke=8), times=[0.025, 0.035], **FINE)
        return jnp.stack([run["gated.n"][0], run["V"][1]])

    def exact(numbers):
        duration, level, last, _ = numbers
        gate = relaxed(relaxed(0.1, level, duration, jnp), 10.0, 0.025 - duration, jnp)
        return jnp.stack([gate, 10 + (last - 10) * (0.015 - duration) / 0.01])

    numbers = jnp.array([0.01, -20.0, 50.0, 0.033])
    assert np.asarray(jax.jit(jax.jacfwd(opened))(numbers)) == pytest.approx(
        np.asarray(jax.jit(jax.jacfwd(exact))(numbers)), rel=1e-4, abs=1e-5
    )


def test_a_change_holds_from_its_instant_in_traces_currents_and_the_end():
    changes = [Change(0.02, scale={"leak": 2}), Change(0.01, Ke=10)]
    run = simulate(PASSIVE, Unpaced(0.05), changes=changes, **FINE)
    elapsed = np.clip(run.t - 0.01, 0, 0.01) + 2 * np.clip(run.t - 0.02, 0, None)
    expected = nernst(10) + (nernst(5) - nernst(10)) * np.exp(-elapsed / TAU)
    outside, conductance = np.where(run.t < 0.00999, 5, 10), np.where(run.t < 0.01999, LEAK, 2 * LEAK)
    assert run["V"] == pytest.approx(expected, abs=1e-5)
    assert run["Ke"].tolist() == outside.tolist()
    assert run.current("leak") == pytest.approx(conductance * (expected - nernst(outside)), abs=1e-3)
    assert (run.model["Ke"], run.end["Ke"], run.end["scale:leak"], run.final["Ke"]) == (5, 10, 2, 10)
    assert run.to_xarray().attrs["changes"] == "scale:leak = 2 at 0.02 s; Ke = 10 at 0.01 s"


def test_a_change_in_a_ramp_leaves_the_ramp_alone():
    run = simulate(CELL, VoltageClamp([(0.1, -100, 50)]), changes=Change(0.04, Ke=20), **FINE)
    assert run["V"] == pytest.approx(-100 + 1500 * run.t)
    expected = LEAK * (run["V"] - nernst(np.where(run.t < 0.04, 5, 20)))
    assert run.current("leak") == pytest.approx(expected, abs=1e-6)


def test_a_state_jumps_and_the_later_of_two_changes_wins():
    changes = [Change(0.01, V=-10), Change(0.01, V=0)]
    run = simulate(PASSIVE, Unpaced(0.02), changes=changes, times=[0.005, 0.01, 0.02], **FINE)
    assert run["V"] == pytest.approx(nernst(5) * np.array([1, 0, -np.expm1(-0.01 / TAU)]), abs=1e-5)


def passive_apd90(change, factor):
    """In ms, when the leak grows by `factor` at `change` seconds from the start of the pulse."""
    return 1e3 * (change + (TAU * np.log(10) + 2e-3 - change) / factor)


@pytest.mark.parametrize("delay", [0.002, 0.004, 0.0135])
def test_the_apd90_of_a_beat_that_a_change_splits(delay):
    run = simulate(PASSIVE, Pacing(beats=3), changes=Change(1.1 + delay, scale={"leak": 2}), **FINE)
    expected = [passive_apd90(0.002, 1), passive_apd90(delay, 2), passive_apd90(0.002, 2)]
    assert run.beats.apd90 == pytest.approx(expected, abs=1e-4)
    rise = [6e4 * tau * -np.expm1(-2e-3 / tau) for tau in (TAU, TAU, TAU / 2)]
    assert run.beats.v_peak == pytest.approx(nernst(5) + np.array(rise), abs=1e-5)


@pytest.mark.parametrize("times", [[0], [1, 1, 2], [1.05], [1.1], [1.101], [1.103, 1.106, 1.109], [2.999]])
def test_a_change_to_the_same_value_changes_nothing(times):
    whole = simulate(CELL, Pacing(beats=3), traces="all", **FINE)
    cut = simulate(CELL, Pacing(beats=3), traces="all", changes=[Change(t, Ke=5) for t in times], **FINE)
    assert cut.t == pytest.approx(whole.t)
    assert cut["V"] == pytest.approx(whole["V"], abs=1e-4)
    assert np.isfinite(whole.beats.apd90).all()
    for key, column in whole.beats.columns.items():
        assert cut.beats[key] == pytest.approx(column, abs=1e-4, nan_ok=True)


def test_a_beat_reports_the_concentrations_that_it_ended_with():
    for time in (0.3, 0.30000000000000004, 0.35):
        run = simulate(PASSIVE, Pacing(0.1, 5, start=0), changes=Change(time, Ke=8), **FINE)
        assert run.beats["Ke_mM"].tolist() == [5, 5, 5, 8, 8]


def test_a_compiled_gradient_by_the_time_and_the_value_of_a_change():
    def apd90(time, factor):
        change = Change(time, scale={"leak": factor})
        return simulate(PASSIVE, Pacing(beats=2), changes=change, traces=None, **FINE).beats.apd90[1]

    value_and_grad = jax.jit(jax.value_and_grad(apd90, argnums=(0, 1)))
    value, gradient = value_and_grad(1.104, 2.0)
    assert value == pytest.approx(passive_apd90(0.004, 2), abs=1e-4)
    assert np.array(gradient) == pytest.approx(np.array(jax.grad(passive_apd90, (0, 1))(0.004, 2.0)), rel=1e-4)
    assert np.isnan(value_and_grad(2.5, 2.0)[0])
    assert np.isnan(value_and_grad(1.104, -1.0)[0])


def test_each_measure_of_an_iv_curve():
    voltages = np.array([-120.0, 0.0, 40.0])
    fully_open = np.array([ghk(voltage) for voltage in voltages])
    held = relaxed(0, -80, np.inf)
    assert iv_curve(CELL, voltages, "open")["gated"] == pytest.approx(fully_open)
    steady = iv_curve(CELL, voltages)
    assert steady["gated"] == pytest.approx(fully_open * relaxed(0, voltages, np.inf))
    assert steady["leak"] == pytest.approx(LEAK * (voltages - nernst(5)))
    assert steady.to_dataframe()["leak (pA)"].tolist() == steady["leak"].tolist()
    assert [axes.get_title() for axes in steady.plot().axes] == ["gated", "leak"]
    end = relaxed(held, voltages, 0.01)
    assert iv_curve(CELL, voltages, "end", duration=0.01, **FINE)["gated"] == pytest.approx(fully_open * end, rel=1e-3)
    peak = iv_curve(CELL, voltages, "peak", duration=0.01, **FINE)
    assert peak["gated"] == pytest.approx(fully_open * np.maximum(end, held), rel=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: VoltageClamp([]), "list of steps"),
        (lambda: VoltageClamp((0.1, -80)), "list of steps"),
        (lambda: VoltageClamp([(-80, 0.1)]), "duration of a step is -80"),
        (lambda: VoltageClamp([(0, 10)]), "no time"),
        (lambda: VoltageClamp([(1, "high")]), "voltage is high"),
        (lambda: VoltageClamp.waveform([0, 1, 2], [0, np.nan, 0]), "voltage is nan"),
        (lambda: VoltageClamp.waveform([0, 2, 1], [0, 0, 0]), "backwards at point 3"),
        (lambda: VoltageClamp.waveform([0, 1], [0, 0, 0]), "one length"),
        (lambda: VoltageClamp(np.ones((1_000_001, 2))), "at most"),
        (lambda: CurrentClamp([(1, 0, 5)]), "For a ramp"),
        (lambda: CurrentClamp([(1, 0)], unit="nA"), "Unknown unit"),
        (lambda: simulate(Model(Species("A", 1)), VoltageClamp([(1, 0)])), "no membrane"),
        (lambda: simulate(Model(Species("A", 1)), CurrentClamp([(1, 0)])), "no membrane"),
        (lambda: Change(1.0), "one number for each name"),
        (lambda: Change([1, 2], Ke=3), "one time"),
        (lambda: Change(-1, Ke=3), "time of a change"),
        (lambda: simulate(CELL, Unpaced(1), changes=[(0.5, "Ke", 8)]), "takes a Change"),
        (lambda: simulate(CELL, Unpaced(1), changes=Change(500, Ke=8)), "ends at 1 s"),
        (lambda: simulate(CELL, Unpaced(1), changes=Change(0.5, ke=8)), "Did you mean 'Ke'"),
        (lambda: simulate(CELL, Unpaced(1), changes=Change(0.5, Ke=-8)), "Ke is -8"),
        (lambda: simulate(CELL, Unpaced(1), changes=Change(0.5, Cm=1)), "charge"),
        (lambda: iv_curve(CELL, [0], "mean"), "Unknown measure"),
        (lambda: iv_curve(CELL, [0], Ke=8), "model.set"),
        (lambda: iv_curve(CELL, [0])["gatd"], "Did you mean 'gated'"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
