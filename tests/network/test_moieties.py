import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbg
from jaxbg import InputError, Membrane, Model, Reaction, Species, conservation_laws, moieties
from jaxbg.cardiac import cell

COMMON = {f"{name} channel" for name in ("Na", "K1", "K", "Kp", "LCC")}
COMMON |= {f"total {name}" for name in ("NaK", "NCX", "TRPN", "CMDN")}


@pytest.mark.parametrize(
    ("variant", "others"),
    [("A", {"total K", "total Na", "total Ca", "charge"}), ("B", {"charge"}), ("C", set())],
)
def test_the_cell_has_the_moieties_of_table_1(variant, others):
    found = moieties(cell(variant))
    assert set(found.names) == COMMON | others
    assert len(found) == len(COMMON | others)


def test_the_totals_are_the_papers():
    found = moieties(cell("A"))
    values = [found[name].value for name in ("charge", "total K", "total Na")]
    assert values == pytest.approx([-5882.2, 5538.1, 1105.6], abs=0.05)
    pump = {"NaK1": 2, "NaK2": 1, "NaK12": 1, "NaK13": 2, "NaK14": 2, "NaK15": 2}
    assert found["total K"].coefficients == {"Ki": 1, "Ke": 1, **pump}
    assert moieties(cell("B"))["charge"].coefficients == pytest.approx(found["charge"].coefficients)


def test_the_charge_counts_the_inside_whatever_the_names_and_their_order():
    pore = jaxbg.Pore("Cl", 1.0, inside="cytosol", outside="bath")
    species = [Species("bath", 100.0), Species("cytosol", 10.0), Species("Q", 1.0)]
    found = moieties(Model(Membrane(1000.0), species, jaxbg.Channel("leak", [], [pore])))
    assert found["charge"].coefficients == {"Q (membrane)": 1, "cytosol": 1}
    assert found["total Cl"].value == 110


def test_the_charge_follows_a_changed_z():
    model = cell().set({"zr:K1.K1": 2.0})
    assert moieties(model)["charge"].coefficients["K1_S0"] == pytest.approx(2.0 - model["zf:K1.K1"])


def test_values_take_a_batch_and_jax_transforms_them():
    starts = [cell("A", ic) for ic in (1, 2, 3)]
    batch = starts[0].with_values(np.stack([start.values for start in starts]))
    expected = [5538.1, 5500.1, 5538.1]
    assert moieties(batch)["total K"].value == pytest.approx(expected, abs=0.05)
    values, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda m: moieties(m)["total K"].value)))(batch)
    assert np.asarray(values) == pytest.approx(expected, abs=0.05)
    assert np.asarray(gradient["Ki"]) == pytest.approx(38.0)


def test_a_dimer_counts_twice_and_a_catalyst_not_at_all():
    species = [Species("A", 3.0), Species("B", 1.0), Species("E", 2.0)]
    model = Model(species, Reaction("r", "2 A + 0.5 E <-> B + 0.5 E", 1.0, 1.0))
    assert [tuple(moiety) for moiety in moieties(model)] == [
        ("total A", {"A": 1, "B": 2}, 5.0),
        ("total E", {"E": 1}, 2.0),
    ]
    assert moieties(model.with_chemostats("A")).names == ("total E",)
    assert not list(moieties(model.with_chemostats("A", "E")))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"A": -0.1, "B": 0.3}, {"total B": {"A": 3, "B": 1}}),
        ({"A": Fraction(-1, 3), "B": 1}, {"total B": {"A": 3, "B": 1}}),
        ({"A": 1, "B": 1}, {"balance of A": {"A": 1, "B": -1}}),
        ({"AB": 1, "A": -1, "B": -1}, {"total A": {"A": 1, "AB": 1}, "total B": {"B": 1, "AB": 1}}),
        ({"A": 1}, {}),
    ],
)
def test_a_bare_stoichiometry(change, expected):
    assert conservation_laws({"r": change}) == expected


def _nonnegative_rank(matrix):
    """By listing every minimal non-negative law, which only a small network allows."""
    count, rays = matrix.shape[1], []
    for size in range(1, count + 1):
        for support in itertools.combinations(range(count), size):
            _, singular, right = np.linalg.svd(matrix[:, support])
            if size - np.sum(singular > 1e-9) == 1 and np.all(right[-1] * np.sign(right[-1, 0]) > 1e-9):
                rays.append(np.bincount(support, right[-1], count))
    return np.linalg.matrix_rank(rays, tol=1e-9) if rays else 0


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.integers(-2, 2), min_size=6, max_size=6), min_size=1, max_size=4))
def test_the_basis_is_exact_whole_and_as_nonnegative_as_can_be(rows):
    names = list("ABCDEF")
    laws = conservation_laws({f"r{i}": dict(zip(names, row, strict=True)) for i, row in enumerate(rows)})
    matrix, basis = (
        sympy.Matrix(rows),
        sympy.Matrix([[law.get(s, 0) for s in names] for law in laws.values()]),
    )
    assert (matrix * basis.T).is_zero_matrix
    assert len(laws) == basis.rank() == 6 - matrix.rank()
    assert sum(min(law.values()) > 0 for law in laws.values()) == _nonnegative_rank(np.array(rows, float))


def test_a_thousand_species_with_astronomically_many_nonnegative_laws():
    # Each of 2^500 choices of one species from every pair is a minimal law.
    change = [{f"A{i}": -1, f"B{i}": -1, f"A{i + 1}": 1, f"B{i + 1}": 1} for i in range(499)]
    laws = conservation_laws({f"r{i}": row for i, row in enumerate(change)})
    assert len(laws) == 501
    assert all(min(law.values()) > 0 and len(law) == 500 for law in laws.values())


def test_a_thousand_complexes_are_counted_in_their_building_blocks():
    random = np.random.default_rng(0)
    made, reactions = {f"M{i}": {f"M{i}": 1} for i in range(200)}, {}
    for name in (f"C{i}" for i in range(800)):
        first, second = random.choice(list(made), 2, replace=False).tolist()
        made[name] = {m: made[first].get(m, 0) + made[second].get(m, 0) for m in made[first] | made[second]}
        reactions[name] = {first: -1, second: -1, name: 1}
    laws = conservation_laws(reactions, species=random.permutation(list(made)).tolist())
    assert laws == {
        f"total M{i}": {name: parts[f"M{i}"] for name, parts in made.items() if f"M{i}" in parts} for i in range(200)
    }


def test_mistakes_are_named():
    with pytest.raises(InputError, match="Did you mean 'total K'"):
        moieties(cell("A"))["total k"]
    with pytest.raises(InputError, match="Unknown species 'C'"):
        conservation_laws({"r": {"A": -1, "B": 1}}, chemostats=["C"])
    with pytest.raises(InputError, match="takes a model"):
        moieties("cardiac")
