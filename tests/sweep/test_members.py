import numpy as np
import pandas as pd
import pytest

from jaxbg import InputError, Members
from jaxbg.sweep.classes import classify
from jaxbg.sweep.members import as_members

RANGES = {"a": (2, 4), "b": (0.01, 100)}


def test_a_grid_has_every_combination_with_the_last_axis_fastest():
    grid = Members.grid({"a": [1, 2], "b": [5, 6, 7]})
    assert grid.values.tolist() == [[1, 5], [1, 6], [1, 7], [2, 5], [2, 6], [2, 7]]


def test_a_table_comes_from_columns_or_a_data_frame():
    expected = [[1, 9], [2, 9]]
    assert Members.table({"a": [1, 2], "b": 9}).values.tolist() == expected
    assert Members.table(pd.DataFrame(expected, columns=["a", "b"])).values.tolist() == expected


def test_a_latin_hypercube_has_one_member_in_each_part_of_each_range():
    a, b = Members.latin_hypercube(RANGES, 40, seed=3, log=["b"]).values.T
    assert sorted(((a - 2) * 20).astype(int)) == sorted((10 * np.log10(100 * b)).astype(int)) == [*range(40)]


@pytest.mark.parametrize("sample", [Members.random, Members.latin_hypercube, Members.sobol])
def test_the_seed_decides_a_sample(sample):
    first, again, other = (sample(RANGES, 8, seed=seed).values for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.any(first == other)
    assert np.all((first >= [2, 0.01]) & (first <= [4, 100]))


def test_a_larger_random_sample_begins_with_the_smaller():
    assert np.array_equal(Members.random(RANGES, 20).values[:5], Members.random(RANGES, 5).values)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Members.table({}), "nothing to sweep"),
        (lambda: Members.table({"a": []}), "not 0"),
        (lambda: Members.table({"a": [1, 2], "b": [1]}), "a has 2, b has 1"),
        (lambda: Members.table({"a": ["x"]}), "must be numbers"),
        (lambda: Members.table({"a": [[1, 2]]}), "flat list"),
        (lambda: Members.grid({name: range(1000) for name in "abcdefgh"}), "10,000,000"),
        (lambda: Members.random(RANGES, 10**12), "10,000,000"),
        (lambda: Members.random({"a": (4, 2)}, 3), "the lower first"),
        (lambda: Members.random({"a": (0, 2)}, 3, log="a"), "above 0"),
        (lambda: Members.random(RANGES, 3, log=["c"]), "Unknown range 'c'"),
        (lambda: Members.random(RANGES, 3, seed=-1), "seed"),
        (lambda: Members.sobol(RANGES, 100), "Use 128"),
    ],
)
def test_bad_members_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_file_is_read_as_people_save_it_and_converted_to_the_models_units(tmp_path):
    file = tmp_path / "table.csv"
    file.write_text("Run 4\r\n\r\nKE (uM);Period [ms]\r\n5400,5;500\r\n;\r\n8000;1000\r\n", encoding="utf-16")
    members = as_members(file, {"Ke": "mM", "period": "s"})
    assert members.names == ("Ke", "period")
    np.testing.assert_allclose(members.values, [[5.4005, 0.5], [8, 1]], rtol=1e-14)


def test_classes_allow_for_rounding_in_totals_but_not_in_settings():
    valid = np.array([True, True, False, True, True])
    totals, setting = np.array([100, 100 + 1e-5, np.nan, 100.01, 100]), np.array([1, 1, 1, 1, 1 + 1e-12])
    assert classify(valid, [setting], [totals]).tolist() == [0, 0, -1, 1, 2]


def test_close_neighbours_do_not_chain_into_one_class():
    totals = 1 + 3e-7 * np.arange(100)
    classes = classify(np.ones(100, dtype=bool), [], [totals])
    assert classes.tolist() == (np.arange(100) // 4).tolist()
