import numpy as np
import pytest

from jaxbg import InputError, Model, Reaction, Species, compare_starts, moieties, nearest_start
from jaxbg.cardiac import cell


def dimer(monomer, bound):
    return Model(Species("A", monomer), Species("B", bound), Reaction("r", "2 A <-> B", 1.0, 1.0))


@pytest.mark.parametrize(
    ("variant", "ic", "differing"),
    [
        ("A", 2, {"total K", "total Na"}),
        ("A", 3, set()),
        ("B", 2, set()),
        ("B", 3, {"Ke", "Nae"}),
        ("C", 2, {"Ki", "Nai"}),
        ("C", 3, {"Ki", "Nai", "Ke", "Nae"}),
    ],
)
def test_the_differences_of_table_2(variant, ic, differing):
    found = compare_starts(cell(variant), cell(variant, ic))
    assert set(found.differences) == differing
    assert found.can_share_steady_state == (not differing)


def test_a_millivolt_or_a_parameter_tells_two_starts_apart():
    model = cell()
    found = compare_starts(model, model.set(V=model["V"] + 1).scale(K=0.5)).differences
    assert {name: setting.kind for name, setting in found.items()} == {
        "charge": "moiety",
        "scale:K": "parameter",
    }
    assert found["charge"].second - found["charge"].first == pytest.approx(153.4 / 96485)


def test_the_nearest_start_has_the_closed_form():
    # The amounts go as A s and B s^2, and s + 2 s^2 = 10 at s = 2.
    found = nearest_start(dimer(1.0, 1.0), {"total A": 10.0})
    assert (found["A"], found["B"]) == pytest.approx((2.0, 4.0))


@pytest.mark.parametrize(("start", "total"), [((0.0, 0.0), 5.0), ((1.0, 0.0), 1e6), ((1.0, 1.0), 0.0)])
def test_empty_species_and_far_totals(start, total):
    found = nearest_start(dimer(*start), {"total A": total})
    assert found["A"] + 2 * found["B"] == pytest.approx(total, abs=1e-10)
    assert min(found["A"], found["B"]) >= 0


def test_one_total_changes_and_the_others_stay():
    model = cell("A").scale(NaK=2.0)
    found = nearest_start(model, {"total K": 5530.0})
    assert set(compare_starts(model, found).differences) == {"total K"}
    assert moieties(found)["total K"].value == pytest.approx(5530.0, abs=1e-7)
    assert found["V"] == pytest.approx(-85, abs=2)


@pytest.mark.parametrize("variant", "ABC")
def test_a_start_moves_into_the_class_of_another(variant):
    goal, other = cell(variant), cell(variant, 3).set(Nai=14.0, V=-70.0)
    assert not compare_starts(goal, other).can_share_steady_state
    assert compare_starts(goal, nearest_start(other, goal)).can_share_steady_state


def test_what_cannot_be_done_is_refused():
    model = cell("A")
    for totals, cause in [
        ({"total Ca": -1.0}, "total Ca cannot be reached"),
        ({"K channel": 1.0}, "Set count:K"),
        ({"total Cl": 1.0}, "Unknown moiety"),
        ({"charge": "many"}, "finite number"),
    ]:
        with pytest.raises(InputError, match=cause):
            nearest_start(model, totals)
    with pytest.raises(InputError, match="hold different species constant"):
        compare_starts(model, cell("B"))
    with pytest.raises(InputError, match="different networks"):
        compare_starts(model, model.remove("Kp"))
    with pytest.raises(InputError, match="batch"):
        compare_starts(model, model.with_values(np.stack([model.values] * 2)))
