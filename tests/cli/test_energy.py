import pandas as pd
import pytest


def test_the_second_beat(cli, tmp_path):
    found = cli("energy", "--beat", 2, "--solver", "rodas4", "--json", "--out", tmp_path).json
    assert found["total_pJ"] == pytest.approx(46.8, abs=0.05)
    assert sum(found["by_component_pJ"].values()) == pytest.approx(found["total_pJ"])
    assert pd.read_csv(tmp_path / "energy.csv")["energy_pJ"].sum() == pytest.approx(found["total_pJ"])
    assert (tmp_path / "energy.png").stat().st_size > 10_000


def test_a_beat_without_an_action_potential(cli):
    weak = ("energy", "--solver", "rodas4", "--stimulus-amplitude", 1)
    found = cli(*weak, "--json").json
    assert found["total_pJ"] is None
    assert "did not set off" in found["missing"]
    assert "--whole-beat" in cli(*weak).out
    assert "from 1 s to 2 s" in cli(*weak, "--whole-beat").out


@pytest.mark.parametrize("options", [("--beat", 0), ("--beat", 1, "--duration", 1), ("--duration", -1)])
def test_bad_input(cli, options):
    assert cli("energy", *options).status == 2
