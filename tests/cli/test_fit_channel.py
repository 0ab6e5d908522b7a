import numpy as np
import pytest

import jaxbg
from jaxbg.cardiac.herg import CELL_5
from jaxbg.fit import Fit

MODEL = """
jaxbg: 1
membrane: {capacitance: 20 pF, voltage: -80 mV}
species:
  Ki: {concentration: 140 mM}
  Ke: {concentration: 5 mM}
channels:
  Kv:
    gates:
      n: {alpha: 1 /s, zf: 1, beta: 1 /s, zr: -1, copies: 4}
    pores:
      K: {permeability: 0.2 pL/s}
"""


def test_the_herg_recording(cli, shared):
    folder = shared / "data" / "herg"
    options = ["--temperature-c", 21.4, "--set", "Ke=4", "--predict", folder / "ap-cell-5.zip", "--json"]
    result = cli("fit", "channel", "herg", folder / "cell-5.zip", *options).json
    assert result["rmse_over_range"] <= 7.303e-3
    assert result["predictions"]["ap-cell-5.zip"]["rmse_over_range"] <= 1.62e-2
    assert {name: result["parameters"][name] for name in CELL_5} == pytest.approx(CELL_5, rel=2e-3)
    assert result["data"]["cell-5.zip"]["blanked"] == 400


def test_a_model_file_and_a_table(cli, tmp_path):
    model, data, out = tmp_path / "kv.yaml", tmp_path / "n.csv", tmp_path / "out"
    model.write_text(MODEL)
    voltage = np.arange(-80.0, 41.0, 10.0)
    u = voltage * 96.485 / (8.314 * 293.15)
    alpha, beta = 300 * np.exp(0.8 * u), 40 * np.exp(-1.3 * u)
    columns = np.column_stack([voltage, alpha / (alpha + beta), 1e3 / (alpha + beta)])
    np.savetxt(data, columns, delimiter=",", header="V (mV),n_inf,tau_n (ms)", comments="")
    command = ["fit", "channel", model, data, "--temperature-c", 20]

    rates = cli(*command, "--json").json["rates"]["Kv.n"]
    assert rates == pytest.approx({"kf": 300, "zf": 0.8, "kr": 40, "zr": -1.3})
    printed = cli(*command, "--from-model", "--out", out)
    assert printed.status == 0 and "starts agreed" in printed.out
    assert jaxbg.load_model(out / "fitted.yaml")["zr:Kv.n"] == pytest.approx(-1.3)
    assert Fit.load(out / "fit.json").apply(jaxbg.load_model(model))["zf:Kv.n"] == pytest.approx(0.8)
    assert (out / "fit.png").exists() and (out / "fit_2.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["herg"], "few.csv: there are fewer points (3) than parameters to fit (9)"),
        (["cardiac"], "--channel"),
        (["cardiac", "--channel", "Kr"], "Unknown channel"),
        (["herg", "--set", "Ko=4"], "Ko"),
        (["herg", "--unit", "current=pA"], "states the unit nA"),
        (["herg", "--predict", "absent.csv"], "absent.csv"),
        (["herg", "--temperature-c", 310], "Celsius"),
    ],
)
def test_bad_input(cli, tmp_path, arguments, message):
    (tmp_path / "few.csv").write_text("time (ms),voltage (mV),current (nA)\n0,0,1\n1,0,2\n2,0,3\n")
    result = cli("fit", "channel", arguments[0], tmp_path / "few.csv", *arguments[1:])
    assert result.status == 2 and message in " ".join(result.err.split())
