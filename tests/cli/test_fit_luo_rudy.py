import pytest

from jaxbg.fit import Fit

NAMES = ["P_Na", "P_K1", "P_K", "P_Kp", "P_CaL", "P_KL", "m", "h", "j", "K1", "X", "Xi", "Kp", "d", "f"]


def test_without_recordings(cli, tmp_path):
    result = cli("fit", "luo-rudy", "--json", "--seed", 7, "--out", tmp_path)
    fits = result.json["fits"]
    assert result.status == 0
    assert list(fits) == [*NAMES, "NCX_luo_rudy"]
    assert all(fit["loss"] >= 0 and fit["parameters"] for fit in fits.values())
    assert fits["f"]["loss"] <= 11.469
    assert fits["NCX_luo_rudy"]["unidentified"]
    assert "fitted to Luo and Rudy's equation" in result.json["notes"][0]
    assert Fit.load(tmp_path / "fits" / "f.json").parameters == fits["f"]["parameters"]
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"iv_curves", "gates", "f_gate", "exchanger", "refitted_cell"}
    assert str(result.json["cell"]["refitted"]["apd90_ms"]) in (tmp_path / "refitted_cell.csv").read_text()


def test_the_tables(cli):
    result = cli("fit", "luo-rudy")
    assert result.status == 0
    for expected in ("784.613", "NCX_luo_rudy", "do not identify", "beat 10", "apd90_ms"):
        assert expected in result.out


def test_the_recordings_give_the_published_cell_again(cli, shared):
    result = cli("fit", "luo-rudy", "--ncx-data", shared / "data" / "ncx", "--json").json
    assert result["fits"]["NCX"]["loss"] <= 0.8730462
    published, refitted = result["cell"]["published"], result["cell"]["refitted"]
    assert refitted["apd90_ms"] == pytest.approx(published["apd90_ms"], abs=0.5)
    assert refitted["ca_peak_uM"] == pytest.approx(published["ca_peak_uM"], rel=0.01)


def test_bad_input(cli, tmp_path):
    for arguments, message in (
        (("--ncx-data", tmp_path / "nowhere"), "is not a folder"),
        (("--ncx-data", tmp_path), "Kimura_Nae.csv"),
        (("--seed", -1), "--seed"),
    ):
        result = cli("fit", "luo-rudy", *arguments)
        assert result.status == 2 and message in result.err
