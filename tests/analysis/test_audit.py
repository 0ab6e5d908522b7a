import json

import jax
import numpy as np
import pytest

import jaxbg
from jaxbg.analysis.audit import audit, with_laws
from jaxbg.io.cellml_export import write_cellml
from jaxbg.io.foreign import load_foreign
from jaxbg.reduce.reduced import reduced
from tests.io.foreign_files import SMALL_CELL, edited_cell, rates, small_model


@pytest.fixture(scope="module")
def cell():
    return load_foreign(SMALL_CELL)


def invariants(model, values=None):
    """Each law's value at the start, with the laws found at the model's values and then given `values`."""
    system = reduced(with_laws(model).structure)
    values = model.values if values is None else values
    laws = system.equations.invariants
    return dict(zip(laws, system.evaluate(tuple(laws.values()), values, system.start(values).y), strict=True))


def charge(model):
    """The small cell's law, in closed form."""
    calcium = model["Cai"] * (1 + model["buffer"] / (model["Kd"] + model["Cai"]))
    return model["Ki"] + model["Nai"] + 2 * calcium - model["k"] * model["V"]


def test_the_charge_is_found_with_its_buffer_and_confirmed(cell):
    report = audit(cell)
    (law,) = report.laws
    assert law.coefficients == pytest.approx({"V": -1e-4, "Nai": 1, "Ki": 1, "Cai": 2})
    assert law.formula == "Nai + Ki + 2 total(Cai) - 0.0001 V"
    assert law.value == pytest.approx(charge(cell), rel=1e-12)
    assert law.confirmed and law.carried_by == ("Ki",) and abs(law.simulated_change) < 1e-7
    assert report.stimulus_conserves is True and not report.undecided
    assert set(report.initial_values_that_matter) == {"V", "Nai", "Ki", "Cai"}


def test_the_command_says_by_how_much_the_stimulus_breaks_it_and_the_remedy(cli, tmp_path):
    options = (SMALL_CELL, "--stimulus", "nonconservative", "--solver", "rodas4")
    result = cli("audit", *options, "--json", "--out", tmp_path)
    (law,) = result.json["laws"]
    assert result.json["stimulus_conserves"] is False
    assert (law["change_per_beat"], law["simulated_change"]) == pytest.approx((-5e-3, -5e-3), rel=1e-4)
    assert json.loads((tmp_path / "audit.json").read_text()) == result.json
    words = " ".join(cli("audit", *options).out.split())
    # The file's own term is -k * i_stim, per ms.
    assert "add -0.1 * i_stim, in mM/s, to the rate of Ki" in words
    assert "DRIFTS" in words and "cannot find" in words


def test_a_bond_graph_is_sent_to_moieties(cli):
    result = cli("audit")
    assert result.status == 2 and "jaxbg moieties" in result.err


def test_a_law_follows_the_parameters_and_the_states(cell):
    other = cell.set(k=3e-4, buffer=0.2, Kd=5e-4, Cai=0.3, V=10)
    assert invariants(cell, other.values)["charge"] == pytest.approx(charge(other), rel=1e-10)
    traced = jax.jit(lambda values: invariants(cell.with_values(values))["charge"])(other.values)
    assert traced == pytest.approx(charge(other), rel=1e-10)


def test_a_law_that_holds_at_one_value_alone_is_not_used_at_another(tmp_path):
    path = edited_cell(tmp_path, ("3 * outward.INaK)\n    in [mM]", "n * outward.INaK)\n    in [mM]\nn = 3"))
    model = load_foreign(path)
    assert invariants(model)["charge"] == pytest.approx(charge(model))
    assert np.isnan(invariants(model, model.set(n=2.5).values)["charge"])
    assert invariants(model.set(n=2.5)) == {}


def test_a_state_that_never_changes_is_held_but_is_no_law(tmp_path):
    model = load_foreign(edited_cell(tmp_path, ("dot(Ki) = -k", "dot(Ki) = 0 * k")))
    assert invariants(model) == {"Ki, which never changes": 140}


@pytest.mark.parametrize(
    ("leak", "laws", "verdict"), [(0, 1, "decided"), (1e-10, 0, "undecided"), (1e-4, 0, "decided")]
)
def test_a_small_gap_is_undecided(tmp_path, leak, laws, verdict):
    equations = "share = 1\nv = 3 * a - b^2\ndot(a) = -v\ndot(b) = v + (share - 1) * a"
    report = audit(small_model(tmp_path, equations, a=1, b=0.5).set(share=1 + leak))
    assert (len(report.laws), report.to_dict()["verdict"], report.stimulus_conserves) == (laws, verdict, None)
    assert ("undecided" in str(report)) == (verdict == "undecided")


@pytest.mark.parametrize(
    ("equations", "law"),
    [
        (
            "dot(x) = 2 * x - x * y\ndot(y) = x * y - 3 * y",
            lambda x, y: x - 3 * np.log(x) + y - 2 * np.log(y),
        ),
        ("dot(x) = y - 1\ndot(y) = 1 - x^3", lambda x, y: x**4 / 4 - x + y**2 / 2 - y),
    ],
)
def test_nonlinear_laws_are_found(tmp_path, equations, law):
    model = small_model(tmp_path, equations, x=1.5, y=1.2)
    points = [(1.5, 1.2), (0.7, 2.0), (3.0, 0.4), (2.0, 2.5)]
    found = np.array([[*invariants(model, model.set(x=x, y=y).values).values()] for x, y in points])
    expected = np.array([law(*point) for point in points])
    assert found.shape == (4, 1)
    assert (found[2:, 0] - found[0]) / (found[1] - found[0]) == pytest.approx(
        (expected[2:] - expected[0]) / (expected[1] - expected[0]), rel=1e-8
    )


def test_two_decays_make_no_law(tmp_path):
    assert invariants(small_model(tmp_path, "dot(x) = -x\ndot(y) = -2 * y", x=1, y=1)) == {}


def test_a_run_that_fails_leaves_the_law_unconfirmed(tmp_path):
    report = audit(small_model(tmp_path, "dot(a) = a^2\ndot(b) = -a^2", a=5, b=1))
    assert report.laws[0].confirmed is None and "No law could be confirmed" in str(report)


@pytest.mark.parametrize(("variant", "count"), [("A", 13), ("B", 10), ("C", 9)])
def test_the_exported_cell_has_as_many_laws_as_moieties(tmp_path, variant, count):
    write_cellml(jaxbg.cardiac.cell(variant=variant), tmp_path / "cell.cellml")
    assert len(invariants(load_foreign(tmp_path / "cell.cellml"))) == count


@pytest.mark.parametrize(
    ("name", "has_charge"),
    [
        ("ten_tusscher", True),
        ("ohara", True),
        ("difrancesco", True),
        ("luo", False),
        ("hodgkin", False),
        ("grandi", False),
    ],
)
def test_the_published_files_have_their_known_laws(shared, name, has_charge):
    (path,) = (shared / "data" / "cellml").glob(f"{name}*.cellml")
    laws = [law for law in invariants(load_foreign(path)) if "never changes" not in law]
    assert laws == ["charge"] * has_charge


def test_difrancesco_and_nobles_stimulus_breaks_the_charge(shared):
    model = load_foreign(shared / "data" / "cellml" / "difrancesco_noble_model_1985.cellml")
    (law,) = audit(model).laws
    # 500 nA for 5 ms, as potassium in the file's cell volume.
    volume = 3.141592654 * model["radius"] ** 2 * model["length"] * (1 - model["V_e_ratio"])
    assert law.change_per_beat == pytest.approx(-2.5 / (model["F"] * volume), rel=1e-6)
    assert law.confirmed and law.remedy.state == "Ki" and rates(model, 1.0)["Ki"] == rates(model)["Ki"]
