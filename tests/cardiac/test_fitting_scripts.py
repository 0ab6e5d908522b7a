import runpy
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parents[2] / "fitting"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script in an empty folder, where it must leave a figure, and give its variables."""

    def run_script(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name])
        variables = runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        assert list(tmp_path.glob("*.png"))
        return variables

    return run_script


def test_iv_curves(run):
    assert run("iv_curves.py")["fits"]["K1"].parameters["P"] == pytest.approx(1.120644)


def test_gates(run):
    losses = [fit.loss for fit in run("gates.py")["fits"].values()]
    assert losses == pytest.approx([784.613, 2408.358, 6080.103, 217.7138, 790.8226])


def test_own_gate(run):
    fit = run("own_gate.py")["fit"]
    assert fit.predicted["steady state"] == pytest.approx(fit.observed[0].y, abs=0.08)


def test_f_gate(run):
    assert run("f_gate.py")["fit"].loss == pytest.approx(11.46881)


def test_exchanger(run):
    variables = run("exchanger.py")
    first, second = variables["fits"]
    assert first.loss == pytest.approx(second.loss)
    assert first.parameters != pytest.approx(second.parameters, rel=0.5)
    assert variables["rates"][0] == pytest.approx(variables["rates"][1], rel=1e-3)


def test_refitted_cell(run):
    published, refitted = (solution.beats[-1] for solution in run("refitted_cell.py")["runs"].values())
    assert refitted.v_peak == pytest.approx(published.v_peak, abs=2)
    assert refitted.apd90 == pytest.approx(published.apd90, rel=0.06)
