import numpy as np
import pandas as pd
import pytest

import jaxbg

FAST = ("--solver", "rodas4")
KEYS = {"beat", "apd90_ms", "v_dia_mV", "v_peak_mV", "ca_peak_uM", "Ki_mM", "Nai_mM", "Ke_mM", "Nae_mM"}


@pytest.fixture
def pair(monkeypatch):
    parts = jaxbg.Species("A", 1.0), jaxbg.Species("B", 0.0), jaxbg.Reaction("r", "A <-> B", 2.0, 1.0)
    monkeypatch.setattr("jaxbg.cli.options.find_model", lambda *_, **__: jaxbg.Model(*parts, name="pair"))


def test_a_table_gives_a_member_for_each_row_and_files(cli, tmp_path):
    table = tmp_path / "table.csv"
    table.write_text("Starts\nKI;nai;scale:K\n145;10;1\n\n-1;10;1\n144;11;1,2\n")
    command = ("sweep", "--table", table, "--beats", 60, "--out", tmp_path / "out", *FAST)
    first, failed, last = members = cli(*command, "--json").json["members"]
    assert all(set(member) >= KEYS for member in members)
    # Beat 60 of variant B, from CVODES.
    assert first["apd90_ms"] == pytest.approx(251.662, abs=0.1) and first["beat"] == 60
    assert first["Nai_mM"] == pytest.approx(10.75534, abs=0.005)
    assert (first["status"], first["reason"]) == ("ok", None)
    assert failed["status"] == "failed" and "Ki is -1" in failed["reason"] and failed["apd90_ms"] is None
    assert last["inputs"] == {"Ki": 144, "Nai": 11, "scale:K": 1.2} and last["apd90_ms"] < 240
    assert last["moieties"]["charge"] == pytest.approx(-5882.2, abs=0.1)
    assert (tmp_path / "out" / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(tmp_path / "out" / "sweep.csv")["apd90_ms"][2] == pytest.approx(last["apd90_ms"])
    again = cli(*command)
    assert again.status == 0 and "Member 1 failed. Ki is -1" in again.out
    other = cli(*command, "--set", "Ke=6")
    assert other.status == 2 and "different sweep" in other.err


def test_a_grid_runs_unpaced_or_to_rest(cli, pair):
    grid = ("sweep", "--grid", "A=3,6", "--grid", "B=0.03:3:3:log", *FAST, "--json")
    totals = np.array([3.03, 3.3, 6, 6.03, 6.3, 9])
    for how in (("--duration", 20), ("--steady",)):
        ends = [member["final"]["A"] for member in cli(*grid, *how).json["members"]]
        np.testing.assert_allclose(ends, totals / 3, rtol=1e-4)


@pytest.mark.parametrize(("flag", "sample"), [("--random", "random"), ("--latin", "latin_hypercube")])
def test_samples_are_those_of_the_library(cli, pair, flag, sample):
    run = cli("sweep", "--range", "A=1:9:log", flag, 5, "--seed", 7, "--duration", 1, *FAST, "--json")
    expected = getattr(jaxbg.Members, sample)({"A": (1, 9)}, 5, seed=7, log=["A"])
    assert [member["inputs"]["A"] for member in run.json["members"]] == expected.values[:, 0].tolist()


def test_sobol_indices_are_printed_and_saved(cli, pair, tmp_path):
    command = ("sweep", "--range", "A=0:1", "--range", "B=0:2", "--sobol", 64, "--duration", 20, *FAST)
    indices = cli(*command, "--of", "final:B", "--out", tmp_path, "--json").json["sobol"]
    assert indices["total_order"] == pytest.approx({"A": 0.2, "B": 0.8}, abs=0.05)
    assert pd.read_csv(tmp_path / "sobol.csv")["input"].tolist() == ["A", "B"]
    assert (tmp_path / "sobol.png").exists()
    assert "Sobol indices of final:B" in cli(*command, "--of", "final:B").out


def test_the_command_fails_only_when_every_member_does(cli, pair):
    run = cli("sweep", "--grid", "A=-1,-2", "--duration", 1, "--json")
    assert run.status == 1 and "Every member failed" in run.err and len(run.json["members"]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Choose the members"),
        (("--grid", "Ke=5", "--random", 3), "Choose the members"),
        (("--range", "Ke=4:8"), "Choose the members"),
        (("--grid", "Ke=4:8"), "FIRST:LAST:COUNT"),
        (("--grid", "Ke=4:8:1e12"), "FIRST:LAST:COUNT"),
        (("--grid", "Ke=four"), "Cannot read --grid"),
        (("--grid", "Kee=4"), "Did you mean 'Ke'"),
        (("--range", "Ke=8:4", "--latin", 3), "the lower first"),
        (("--range", "Ke=4:8", "--latin", 0), "not 0"),
        (("--grid", "Ke=5", "--beats", 2, "--steady"), "one of --beats"),
        (("--grid", "Ke=5", "--period", 1e-5), "shorter than the stimulus"),
        (("--grid", "Ke=5", "--of", "apd90"), "Did you mean 'apd90_ms'"),
        (("--table", "Ke,Nii\n5,10\n"), "Did you mean"),
        (("--table", "Ke,Nai\n5,10\n6,ten\n"), "row 3"),
        (("--table", "Ke,Nai\n5,\n"), "Nai is empty"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, tmp_path, arguments, message):
    if "--table" in arguments:
        (tmp_path / "table.csv").write_text(arguments[1])
        arguments = ("--table", tmp_path / "table.csv")
    run = cli("sweep", *arguments, "--out", tmp_path / "out")
    assert run.status == 2 and message in run.err and not (tmp_path / "out").exists()


def test_a_cellml_model_has_the_values_of_its_laws(cli, shared):
    from jaxbg.io.foreign import load_foreign

    file = shared / "data" / "cellml" / "ten_tusscher_model_2006_epi.cellml"
    model = load_foreign(file)
    sodium, potassium = (next(name for name in model.names if name.endswith(ion)) for ion in ("Na_i", "K_i"))
    grid = ("--grid", f"{sodium}=8,9", "--grid", f"{potassium}=136,137")
    members = cli("sweep", file, *grid, "--beats", 2, *FAST, "--json").json["members"]
    assert [member["moiety_class"] for member in members] == [0, 1, 1, 2]
    assert members[3]["moieties"]["charge"] - members[0]["moieties"]["charge"] == pytest.approx(2)
    assert all(280 < member["apd90_ms"] < 330 for member in members)
