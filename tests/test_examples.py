"""The scripts in docs/examples, against closed forms and an independent solver."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

EXAMPLES = Path(__file__).resolve().parents[1] / "docs" / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_every_example_is_listed_and_tested():
    for script in EXAMPLES.glob("*.py"):
        assert f"examples/{script.name}" in (EXAMPLES.parent / "examples.md").read_text()
        assert f"test_{script.stem}" in globals()


def test_enzyme(example):
    found = example("enzyme")
    most = 50 * 400 / (50 + 5 + 400)
    michaelis = (200 * 5 + 200 * 400 + 50 * 400) / (1000 * (50 + 5 + 400))
    assert found.rates == pytest.approx(most * found.substrate / (michaelis + found.substrate))
    assert found.stalled == pytest.approx(0, abs=1e-10)
    assert found.budget.total / found.made == pytest.approx(8.314e-3 * 310 * np.log(1000), rel=1e-4)


def hodgkin_huxley():
    """The peak in mV, and the nJ/cm2 that a spike dissipates beyond rest, from the original equations."""

    def rates(v):
        opening = 0.1 * (v + 40) / -np.expm1(-(v + 40) / 10), 0.07 * np.exp(-(v + 65) / 20)
        closing = 4 * np.exp(-(v + 65) / 18), 1 / (1 + np.exp(-(v + 35) / 10)), 0.125 * np.exp(-(v + 65) / 80)
        return np.array([*opening, 0.01 * (v + 55) / -np.expm1(-(v + 55) / 10)]), np.array(closing)

    def slopes(t, y):
        v, m, h, n, _ = y
        (opening, closing), drive = rates(v), v - np.array([50, -77, -54.4])
        currents = np.array([120 * m**3 * h, 36 * n**4, 0.3]) * drive
        return [
            40 * (t < 0.5) - currents.sum(),
            *(opening - (opening + closing) * y[1:4]),
            currents @ drive / 1e3,
        ]

    opening, closing = rates(-65.0)
    rest = np.array([-65, *(opening / (opening + closing)), 0])
    y = solve_ivp(slopes, (0, 50), rest, method="LSODA", rtol=1e-7, max_step=0.1).y
    return y[0].max(), y[4, -1] - 50 * slopes(1, rest)[4]


def test_axon(example):
    found, (peak, energy) = example("axon"), hodgkin_huxley()
    # The exponential rates only approximate the original ones.
    assert found.run.beats.v_peak == pytest.approx(peak, abs=3)
    assert 100 * found.cost == pytest.approx(energy, rel=0.1)
    # An ohmic channel dissipates its current times its driving force.
    run = found.run
    for name, reversal in (("Na", 50), ("K", -77)):
        joule = np.trapezoid(run.current(name) * (run["V"] - reversal), run.t) / 1e3
        assert found.spike.by_component[name] == pytest.approx(joule, rel=0.01)


def test_pump(example):
    found = example("pump")
    assert -150 < found.thermodynamic < -50
    assert (found.reversal, found.charged) == pytest.approx([found.thermodynamic] * 2, abs=0.01)


def test_hyperkalaemia(example):
    beats = example("hyperkalaemia").run.beats
    before, raised, after = beats[9], beats[19], beats[29]
    assert raised.v_dia - before.v_dia == pytest.approx(26.71 * np.log(9 / 5.4), abs=0.5)
    assert raised.apd90 < before.apd90 - 30
    assert (after.v_dia, after.apd90) == pytest.approx((before.v_dia, before.apd90), rel=0.01)
    assert Path("hyperkalaemia.png").stat().st_size


def test_channel_block(example):
    found = example("channel_block")
    assert np.all(np.diff(found.apd90) > 5)
    assert found.run.end["scale:K"] == pytest.approx(1 / 1.15)
    assert Path("channel_block.png").stat().st_size
