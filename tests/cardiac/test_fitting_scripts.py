import math
import runpy
import sys
from pathlib import Path

import pytest

from jaxbg.cardiac.herg import CELL_5, beattie_parameters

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


def test_herg(run):
    variables = run("herg.py")
    fitted, errors = beattie_parameters(variables["result"].model), variables["errors"]
    assert fitted == pytest.approx(CELL_5, rel=0.03)
    assert 0.3 < max(abs(fitted[name] - CELL_5[name]) / errors[name] for name in CELL_5) < 4


def test_markov_channel(run):
    variables = run("markov_channel.py")
    result = variables["result"]
    assert result.fit.predicted["recording"] == pytest.approx(variables["clean"], abs=0.006)
    assert result.rates["Kv.activate"] == pytest.approx({"kf": 200, "zf": 1, "kr": 20, "zr": -1}, rel=0.15)
    assert math.prod(rates["kf"] / rates["kr"] for rates in result.rates.values()) == pytest.approx(1)
    assert sum(rates["zf"] - rates["zr"] for rates in result.rates.values()) == pytest.approx(0, abs=1e-12)


def test_cell_traces(run):
    fit = run("cell_traces.py")["fit"]
    assert list(fit.parameters.values()) == pytest.approx([1] * 5, rel=0.02)
    assert fit.converged and fit.agreed == 4 and not fit.unidentified
    assert fit.loss == pytest.approx(3000, rel=0.15)  # one for each point, if the noise was estimated well


def test_cell_biomarkers(run):
    fit = run("cell_biomarkers.py")["fit"]
    assert fit.parameters == pytest.approx({"scale:K": 1.3, "scale:LCC": 0.85, "Ke": 5.8}, rel=2e-3)
    assert fit.converged
