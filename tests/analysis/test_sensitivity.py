"""Sensitivities of a run against the closed form of A <-> B."""

import numpy as np
import pytest

import jaxbg
from jaxbg import Model, Reaction, Species, Unpaced

# With equal rate constants k, B = A0 (1 - exp(-2 k t)) / 2.
MODEL = Model(Species("A", 2.0), Species("B", 0.0), Reaction("r", "A <-> B", 1.5, 1.5))


def test_elasticities_are_ranked_and_an_empty_start_has_a_derivative():
    table = jaxbg.sensitivity(MODEL, Unpaced(0.5), "B", solver="rodas4")
    left = np.exp(-1.5)
    assert (table.value, table.unit) == (pytest.approx(1 - left), "mM")
    assert [table["A"], table["kappa:r"], table["B"]] == pytest.approx([1, 1.5 * left / (1 - left), 0], rel=1e-6)
    assert table.derivative("B") == pytest.approx((1 + left) / 2)
    assert table.only(["B", "kappa:r", "A"]).to_dataframe()["input"].tolist() == ["A", "kappa:r", "B"]
    assert len(table.plot(top=3).axes[0].patches) == 3


def test_a_trace_is_differentiated_at_each_time():
    table = jaxbg.trace_sensitivity(MODEL, Unpaced(2.0), "B", ["kappa:r", "A"], solver="rodas4")
    np.testing.assert_allclose(table["kappa:r"], 3 * table.t * np.exp(-3 * table.t), atol=1e-6)
    np.testing.assert_allclose(table["A"], 1 - np.exp(-3 * table.t), atol=1e-6)
    assert list(table.root_mean_squares) == ["A", "kappa:r"]
    assert table.to_dataframe().shape == (501, 4)
    assert len(table.plot().axes[1].get_legend().texts) == 2


def test_a_trace_is_not_taken_for_a_number():
    with pytest.raises(jaxbg.InputError, match="use trace_sensitivity"):
        jaxbg.sensitivity(MODEL, Unpaced(1.0), lambda run: run["B"], solver="rodas4")
