import re

import pandas as pd
import pytest


def test_the_whole_paper_holds_but_for_three_misprints(cli, tmp_path):
    result = cli("reproduce", "--out", tmp_path, "--no-fits", "--json")
    assert result.status == 0
    differing = [check for check in result.json["checks"] if not check["holds"]]
    assert [(check["paper"], round(check["ours"], 2)) for check in differing] == [(5510, 725.48)] * 2 + [(1, 2)]
    assert all("misprint" in check["note"] for check in differing)

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith(("data:image/png", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.count("<img") == 4
    for name in ("figure3", "figure4", "figure5"):
        assert all((tmp_path / f"{name}.{ending}").exists() for ending in ("csv", "png", "svg"))
    last = pd.read_csv(tmp_path / "figure4.csv").query("beat == 1800").set_index(["variant", "stimulus"])
    assert last.loc[("B", "conservative"), "apd90_ms"] == pytest.approx(245.412, abs=0.05)
    gained = last.loc[("A", "nonconservative"), "charge_fmol"] - last.loc[("A", "conservative"), "charge_fmol"]
    assert gained == pytest.approx(1800 * 0.03 * 153400 / 96485, rel=1e-6)


def test_short_pacing_says_why_it_falls_short(cli):
    result = cli("reproduce", "--beats", 3, "--json")
    assert result.status == 0
    assert any("paced 3 beats" in check["note"] for check in result.json["checks"] if not check["holds"])


def test_bad_input_is_refused_before_the_runs(cli, tmp_path):
    (tmp_path / "file").touch()
    assert "Cannot write" in cli("reproduce", "--out", tmp_path / "file").err
    assert cli("reproduce", "--beats", 0).status == 2
