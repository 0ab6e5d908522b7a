import re

import libsbml
import numpy as np
import pytest

import jaxbg
from jaxbg import InputError, Pacing, load_model, save_model
from tests.io.rates import SMALL_CELL, amount_rates, every_law, fluxes, state_rates, strip_annotation

MODELS = {"cell": jaxbg.cardiac.cell, "small cell": lambda: load_model(SMALL_CELL), "every law": every_law}


@pytest.fixture
def small(tmp_path):
    save_model(load_model(SMALL_CELL), tmp_path / "small.xml")
    return tmp_path / "small.xml"


def edited(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text("utf-8"), count=1, flags=re.S)
    assert count
    path.write_text(text, "utf-8")
    return path


@pytest.mark.parametrize("name", MODELS)
def test_libsbml_finds_nothing_to_say_of_the_syntax_or_the_units(name, tmp_path):
    save_model(MODELS[name](), tmp_path / "model.xml")
    document = libsbml.readSBML(str(tmp_path / "model.xml"))
    document.checkConsistency()
    assert [document.getError(i).getMessage() for i in range(document.getNumErrors())] == []


def test_roadrunner_finds_the_same_rates_for_every_law(tmp_path):
    model = every_law()
    save_model(model, tmp_path / "model.xml")
    runner = pytest.importorskip("roadrunner").RoadRunner(str(tmp_path / "model.xml"))
    found = [runner[f"{name}'"] for name in runner.model.getFloatingSpeciesIds()]
    assert found == pytest.approx(list(amount_rates(model).values()), rel=1e-10, abs=1e-15)
    assert runner["V'"] == pytest.approx(state_rates(model)["V"], rel=1e-10)


def test_a_model_from_cellml_goes_out_as_rate_rules(tmp_path):
    pytest.importorskip("myokit")
    model = every_law()
    save_model(model, tmp_path / "model.cellml")
    save_model(load_model(tmp_path / "model.cellml"), tmp_path / "model.xml")
    runner = pytest.importorskip("roadrunner").RoadRunner(str(tmp_path / "model.xml"))
    assert runner["V'"] == pytest.approx(state_rates(model)["V"], rel=1e-9)
    assert runner["x_a_b'"] == pytest.approx(amount_rates(model)["a.b"], rel=1e-9)
    assert runner["x_Cai"] == pytest.approx(0.4)


def test_roadrunner_runs_the_cell_to_the_same_action_potential(tmp_path):
    cell = jaxbg.cardiac.cell()
    save_model(cell, tmp_path / "cell.xml")
    runner = pytest.importorskip("roadrunner").RoadRunner(str(tmp_path / "cell.xml"))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-8, 1e-12
    times = np.linspace(0.005, 0.995, 100)
    voltage, potassium = np.array(runner.simulate(times=[0, *times], selections=["V", "[Ki]"]))[1:].T
    run = jaxbg.simulate(cell, Pacing(), times=times, rtol=1e-8)
    assert voltage.max() > 20
    np.testing.assert_allclose(voltage, run["V"], atol=0.01)
    np.testing.assert_allclose(potassium, run["Ki"], atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", "AC")
def test_the_cell_comes_back_unchanged_even_through_another_writer(variant, tmp_path):
    cell, path = jaxbg.cardiac.cell(variant), tmp_path / "cell.sbml"
    save_model(cell, path)
    document = libsbml.readSBML(str(path))
    document.getModel().getSpecies(0).setNotes("A remark.", True)
    libsbml.writeSBML(document, str(path))
    loaded = load_model(path)
    assert loaded.structure == cell.structure
    np.testing.assert_array_equal(loaded.values, cell.values)


@pytest.mark.parametrize("name", MODELS)
def test_the_mathematics_alone_gives_an_equivalent_model(name, tmp_path):
    model = MODELS[name]()
    save_model(model, tmp_path / "model.xml")
    loaded = load_model(strip_annotation(tmp_path / "model.xml"))
    np.testing.assert_allclose(loaded.amounts, model.amounts, rtol=1e-13)
    expected = list(amount_rates(model).values())
    assert list(amount_rates(loaded).values()) == pytest.approx(expected, rel=1e-7, abs=1e-10)
    assert state_rates(loaded, 3.0)["V"] == pytest.approx(state_rates(model, 3.0)["V"], rel=1e-9)
    assert loaded.structure.stimulus._replace(baseline="") == model.structure.stimulus._replace(baseline="")
    assert loaded.structure.conserves_charge == model.structure.conserves_charge


@pytest.mark.parametrize("strip", [False, True])
def test_the_pacing_is_kept(strip, tmp_path):
    path = tmp_path / "model.xml"
    save_model(load_model(SMALL_CELL), path, pacing=Pacing(0.25, stimulus="nonconservative"))
    stimulus = load_model(strip_annotation(path) if strip else path).structure.stimulus
    assert (stimulus.period, stimulus.carrier) == (0.25, None)


def test_an_edited_file_is_read_as_it_now_stands(small):
    edited(small, r'initialConcentration="140"', 'initialConcentration="120"')
    edited(small, r'(id="kf_dimerise"[^>]*value=")[^"]*', r"\g<1>3")
    edited(small, r'(id="stimulus_period"[^>]*value=")[^"]*', r"\g<1>0.4")
    with pytest.warns(UserWarning, match="has changed since jaxbg wrote it"):
        model = load_model(small)
    assert (model["Ki"], model.structure.stimulus.period) == (120, 0.4)
    assert fluxes(model, ["dimerise"]) == pytest.approx(3 * 2.0**2)
    original = load_model(SMALL_CELL)
    assert dict(zip(model.reactions, model.components, strict=True))["K.n.S0"] == "K"
    assert model.constants == pytest.approx(original.constants)


def test_an_edited_annotation_is_not_believed(small):
    with pytest.warns(UserWarning, match="has changed"):
        assert load_model(edited(small, "concentration: 140 mM", "concentration: 1 mM"))["Ki"] == 140


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        (r'(id="kr_dimerise"[^>]*value=")[^"]*', r"\g<1>0", "reaction dimerise is not reversible"),
        (r'(<rateRule variable="V">.*?)<ci> load </ci>', r"\1<ci> dimerise </ci>", "0 by the rule for V"),
        (r'(<rateRule variable="V">.*?)<ci> load </ci>', r"\1<ci> Ki </ci>", "rule for V is not a sum"),
        (r'(<assignmentRule variable="ghk_K_K">.*?)<exp/>', r"\1<cosh/>", "K_K .* GHK"),
        (r'(<event id="stimulus_on".*?)<leq/>', r"\1<geq/>", "event stimulus_on"),
    ],
)
def test_an_edit_that_leaves_no_bond_graph_is_refused(small, pattern, replacement, message):
    with pytest.raises(InputError, match=message):
        load_model(edited(small, pattern, replacement))
