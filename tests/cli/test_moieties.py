import pandas as pd
import pytest

ENZYME = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="enzyme">
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies>
  <species id="S" compartment="cell" initialConcentration="3"/>
  <species id="P" compartment="cell" initialConcentration="1"/>
</listOfSpecies>
<listOfReactions><reaction id="r" reversible="false">
  <listOfReactants><speciesReference species="S" stoichiometry="2"/></listOfReactants>
  <listOfProducts><speciesReference species="P"/></listOfProducts>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
    <apply><divide/><ci>S</ci><apply><plus/><ci>S</ci><cn>1</cn></apply></apply>
  </math></kineticLaw>
</reaction></listOfReactions></model></sbml>
"""


@pytest.mark.parametrize(("variant", "count", "drifts"), [("A", 13, True), ("B", 10, True), ("C", 9, False)])
def test_moieties_and_drift(cli, variant, count, drifts):
    found = cli("moieties", "--variant", variant, "--stimulus", "nonconservative", "--json").json
    assert (len(found["moieties"]), found["drifts"]) == (count, drifts)
    assert set(found["moieties"][0]) == {"name", "coefficients", "value"}
    assert cli("moieties", "--variant", variant, "--json").json["drifts"] is False


def test_the_table_and_the_file(cli, tmp_path):
    result = cli("moieties", "--variant", "A", "--compare-ic", 2, "--total", "charge=-5880", "--out", tmp_path)
    for text in ("TRPN + TRPNCa", "they differ in total Na, total K", "The nearest start"):
        assert text in result.out
    assert pd.read_csv(tmp_path / "moieties.csv")["moiety"].nunique() == 13


def test_the_nearest_start_can_be_given_to_set(cli):
    start = cli("moieties", "--total", "charge=-5880", "--json").json["nearest_start"]
    found = cli("moieties", "--json", *(f"--set={name}={value}" for name, value in start.items())).json
    assert found["moieties"][-1]["value"] == pytest.approx(-5880, abs=1e-6)


def test_sbml_needs_no_mass_action(cli, tmp_path):
    (tmp_path / "enzyme.xml").write_text(ENZYME)
    found = cli("moieties", tmp_path / "enzyme.xml", "--json").json
    assert found["moieties"] == [{"name": "total S", "coefficients": {"S": 1, "P": 2}, "value": 10}]
    assert found["drifts"] is False


def test_a_cell_in_sbml_keeps_its_charge(cli, tmp_path):
    assert cli("export", tmp_path / "cell.xml").status == 0
    found = cli("moieties", tmp_path / "cell.xml", "--json").json["moieties"]
    assert (len(found), found[-1]["name"]) == (10, "charge")


@pytest.mark.parametrize("command", ["moieties", "energy"])
def test_equations_are_sent_to_the_audit(cli, shared, command):
    result = cli(command, shared / "data/cellml/luo_rudy_1991.cellml")
    assert result.status == 2
    assert "jaxbg audit" in result.err
