import pandas as pd
import pytest

import jaxbg
from jaxbg.cli.main import COMMANDS


def test_the_json_of_a_paced_run(cli):
    result = cli("simulate", "--variant", "C", "--ic", 3, "--beats", 2, "--json")
    assert result.status == 0
    expected = {
        "beat": 2,
        "apd90_ms": 199.245,
        "v_dia_mV": -80.1461,
        "v_peak_mV": 42.7314,
        "ca_peak_uM": 0.12,
    }
    expected |= {"Ki_mM": 144.72726, "Nai_mM": 10.27274, "Ke_mM": 7.4, "Nae_mM": 138.0}
    assert {key: result.json["beats"][1][key] for key in expected} == pytest.approx(expected, abs=0.01)


def test_options_reach_the_model(cli):
    options = "--set", "Ke=8", "--set", "Cae = 1", "--scale", "K=0.5", "--period", 0.6, "--solver", "rodas4"
    model = jaxbg.cardiac.cell().set(Ke=8, Cae=1).scale(K=0.5)
    expected = jaxbg.simulate(model, jaxbg.Pacing(0.6, 3), solver="rodas4").beats.apd90
    assert [beat["apd90_ms"] for beat in cli("simulate", *options, "--beats", 3, "--json").json["beats"]] == list(
        expected
    )


def test_a_beat_that_does_not_fire_is_null_with_a_reason(cli):
    assert cli("simulate", "--scale", "Na=0", "--beats", 1, "--json").json["beats"][0]["apd90_ms"] is None
    printed = cli("simulate", "--scale", "Na=0", "--beats", 1).out
    assert "did not set off an action potential (a rise of 35 mV, to above -20 mV)" in printed


def test_an_unpaced_run_gives_the_last_values(cli):
    assert cli("simulate", "cardiac", "--duration", 0.3, "--json").json["final"]["V"] == pytest.approx(
        -88.5789, abs=1e-3
    )


def test_files_are_written_and_a_failure_leaves_them_alone(cli, tmp_path):
    assert cli("simulate", "--beats", 3, "--traces", "1,3", "--out", tmp_path).status == 0
    assert set(pd.read_csv(tmp_path / "traces.csv").beat) == {1, 3}
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert set(before) == {"beats.csv", "traces.csv", "results.nc", "simulation.png"}
    failed = cli("simulate", "--stimulus-amplitude", 1e12, "--out", tmp_path, "--json")
    assert (failed.status, failed.out) == (1, "")
    assert "stopped at t =" in failed.err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_export_with_and_without_a_model(cli, tmp_path):
    assert cli("export", tmp_path / "one.xml", "--set", "Ke=7").status == 0
    assert cli("export", "cardiac", tmp_path / "two.sbml").status == 0
    assert [jaxbg.load_model(tmp_path / name)["Ke"] for name in ("one.xml", "two.sbml")] == pytest.approx([7, 5.4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate --set Kee=8", "Did you mean 'Ke'"),
        ("simulate --set Ke=-1", "0 or more"),
        ("simulate --set Ke=inf", "finite"),
        ("simulate --set Ke=eight", "Ke is eight"),
        ("simulate --set Ke", "NAME=NUMBER"),
        ("simulate --set Ke=1 --set Ke=2", "two values"),
        ("simulate --scale Kr=1", "Did you mean 'K'"),
        ("simulate --period 0.00001", "shorter than the stimulus"),
        ("simulate --period nan", "period"),
        ("simulate --beats 0", "whole number"),
        ("simulate --beats 1 --duration 1", "not both"),
        ("simulate --variant Z", "variant"),
        ("simulate --ic 4", "initial condition"),
        ("simulate --solver euler", "solver"),
        ("simulate --beets 3", "--beats"),
        ("simulate cardaic", "Did you mean 'cardiac'"),
        ("simulat", "Did you mean 'simulate'"),
        ("export", "Name the file"),
        ("export cell.docx", ".xml"),
    ],
)
def test_bad_input_has_status_2_and_one_message(cli, arguments, message):
    result = cli(*arguments.split())
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_help_lists_every_command(cli):
    result = cli("--help")
    assert result.status == 0
    assert all(name in result.out for name in COMMANDS)
