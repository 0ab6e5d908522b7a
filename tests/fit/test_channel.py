import numpy as np
import pytest

import jaxbg
from jaxbg import Channel, Gate, InputError, Membrane, Model, Pore, Reaction, Species
from jaxbg.cardiac.herg import CELL_5, beattie_parameters, herg, sine_wave_protocol
from jaxbg.fit import Curve, Recording, channel_current, fit_channel, predict_channel

VOLTAGES = np.arange(-100.0, 41.0, 10.0)


def beattie_rates(v):
    p1, p2, p3, p4, p5, p6, p7, p8, _ = CELL_5.values()
    return p1 * np.exp(p2 * v), p3 * np.exp(-p4 * v), p5 * np.exp(p6 * v), p7 * np.exp(-p8 * v)


@pytest.fixture(scope="module")
def mixed():
    """Copies of a gate, a stiff loop, a bound ligand, and both kinds of pore."""
    loop = [
        Reaction("one", "C <-> O", 200.0, 20.0, 1.0, -1.0),
        Reaction("two", "O + Cai <-> I", 4e6, 8e3, 0.5, -0.3),
        Reaction("three", "I <-> C + Cai", 0.2, 1e3, -1.8, 1.0),
    ]
    gates = [
        Gate.two_state("n", 300.0, 1.2, 50.0, -0.6, start=0.5, copies=2),
        Gate("g", {"C": 1.0, "O": 0.0, "I": 0.0}, loop, open="O"),
    ]
    levels = {"Ki": 140.0, "Ke": 5.0, "Nai": 10.0, "Nae": 140.0, "Cai": 1e-3}
    pores = [Pore("K", 0.1, modifiers={"Ke": 0.5}), Pore("Na", conductance=3.0)]
    species = [Species(name, level, volume=2.0, chemostat=True) for name, level in levels.items()]
    return Model(Membrane(2e4, -60.0), species, Channel("X", gates, pores, scale=1.5))


def test_the_scan_agrees_with_the_solver(mixed):
    time = np.arange(1001) * 1e-4
    voltage = np.interp(np.arange(1001), [99, 100, 400, 410, 700, 1000], [-60, 0, 0, 40.3, -77.7, -77.7])
    steps = [(2.01, -60), (0.03, 0), (0.001, 0, 40.3), (0.029, 40.3, -77.7), (0.04, -77.7)]
    run = jaxbg.simulate(mixed, jaxbg.VoltageClamp(steps), times=time + 2 + 1e-10, solver="rodas4", rtol=1e-8)
    expected = (run.current("X.K") + run.current("X.Na")) / 1e3
    assert channel_current(mixed, time, voltage) == pytest.approx(expected, abs=1e-3 * np.ptp(expected))


def test_a_markov_scheme_has_the_time_constant_of_its_late_decay(mixed):
    time = np.arange(1001) * 1e-4
    current = channel_current(mixed.set({"kappa:X.n": 1e9}), time, np.where(time > 0, -30.0, -90.0))
    changes = np.diff(current)
    curve = Curve("time_constant", [-30.0], [1.0], gate="g")
    assert predict_channel(mixed, curve).values == pytest.approx(0.1 / np.log(changes[100] / changes[101]))


def test_each_sweep_starts_at_rest_and_steps_are_exact():
    time, sweep = np.tile(np.arange(50) * 0.01, 2), np.repeat([1, 2], 50)
    holding = np.where(sweep == 1, -80.0, 20.0)
    current = channel_current(herg(), time, np.where(time > 0.095, -20.0, holding), sweep=sweep)
    (k1, k2, k3, k4), (h1, h2, h3, h4) = beattie_rates(-20.0), beattie_rates(holding)
    ms = 1e3 * (time - 0.1).clip(0)
    a = k1 / (k1 + k2) + (h1 / (h1 + h2) - k1 / (k1 + k2)) * np.exp(-(k1 + k2) * ms)
    r = k4 / (k3 + k4) + (h4 / (h3 + h4) - k4 / (k3 + k4)) * np.exp(-(k3 + k4) * ms)
    expected = CELL_5["p9"] * a * r * (np.where(time > 0.095, -20.0, holding) + 88.3575)
    assert current == pytest.approx(expected, rel=1e-4)


def test_curves_give_back_the_parameters_without_using_the_model_s_own():
    k1, k2, k3, k4 = beattie_rates(VOLTAGES)
    a, r = k1 / (k1 + k2), k4 / (k3 + k4)
    curves = [
        Curve("steady_state", VOLTAGES, a, gate="a"),
        Curve("steady_state", VOLTAGES, a * r),
        Curve("time_constant", VOLTAGES, 1e-3 / (k1 + k2), gate="a"),
        Curve("time_constant", VOLTAGES, 1e-3 / (k3 + k4), gate="r"),
        Curve("current", VOLTAGES, CELL_5["p9"] * a * r * (VOLTAGES + 88.3575) * 50, unit="A/F"),
    ]
    result = fit_channel(herg(parameters={name: 3 * value for name, value in CELL_5.items()}), curves)
    assert beattie_parameters(result.model) == pytest.approx(CELL_5, rel=1e-4)
    assert result.rmse_over_range < 1e-6
    assert result.model["hERG.a"] == pytest.approx(a[2], rel=1e-4)


def test_the_protocol_s_eight_steps_are_found_and_its_waves_are_not():
    time, voltage = sine_wave_protocol()
    noisy = voltage + np.random.default_rng(0).normal(0, 0.3, time.size)
    filtered = np.convolve(np.append([-80, -80], voltage), [0.3, 0.5, 0.2], "valid")
    for seen in (voltage, noisy, filtered):
        recording = Recording(time, seen, voltage)
        assert recording.steps.tolist() == [2501, 3001, 5001, 15001, 20001, 30001, 65001, 70001]
        assert np.count_nonzero(~recording.kept(0.005)) == 8 * 50
    assert recording.kept(0).all()


def test_an_upstroke_is_not_a_step_and_a_blank_ends_with_its_sweep():
    upstroke = np.cumsum([-80, 0, 1, 3, 7, 17, 38, 22, 8, 3, 1, 0])
    assert not Recording(np.arange(12), upstroke, upstroke).steps.size
    voltage = [0, 0, 0, 50, 50, -80, -80, -80]
    sweeps = Recording([0, 1, 2, 3, 4, 0, 1, 2], voltage, voltage, sweep=[0] * 5 + [1] * 3)
    assert sweeps.kept(10).tolist() == [True] * 3 + [False] * 2 + [True] * 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Recording([0, 1, 1], [0, 0, 0], [0, 1, 2]), "sample 3: the time 1 s is repeated"),
        (lambda: Recording([0, 1], [0, 0], [0, np.nan]), "sample 2: current is nan"),
        (lambda: Recording([0, 1], [0, 0], [0]), "one length"),
        (lambda: Recording([0, 1], [0, -8e4], [0, 1]), "Check the unit"),
        (lambda: Curve("time_constant", [0, 1], [1, 0]), "point 2: 0 s is not above 0"),
        (lambda: fit_channel(herg(), Curve("time_constant", [0], [1])), "whose time constant"),
        (lambda: fit_channel(herg(), Curve("steady_state", [0], [1], gate="q")), "unknown gate 'q'"),
        (lambda: fit_channel(herg(), Curve("steady_state", [0], [1], gate="a")), r"fewer points \(1\)"),
        (lambda: fit_channel(herg(), Recording([0, 1], [0, 0], [1, 1])), "never changes"),
        (lambda: fit_channel(herg(), "cell.csv"), "read_channel_data"),
        (lambda: fit_channel(jaxbg.cardiac.cell(), []), "Name the one to fit"),
        (lambda: fit_channel(Model(Species("A", 1.0)), []), "no channel"),
        (lambda: herg(294.55), "Celsius"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
