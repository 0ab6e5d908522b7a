"""A switch costs time in every derivative and steady state, so a guard of a singularity must not pass for one."""

import pytest

import jaxbg
from jaxbg.reduce.reduced import reduced
from tests.io.foreign_files import small_model


def switches(model):
    return reduced(model.structure).system.switches


@pytest.mark.parametrize("variant", "ABC")
def test_the_cell_has_no_switch(variant):
    assert switches(jaxbg.cardiac.cell(variant)) == []


@pytest.mark.parametrize("condition", ["x < 0", "x < 1e-100", "abs(x) < 0.1"])
def test_a_comparison_in_a_file_is_a_switch_whatever_its_form(tmp_path, condition):
    model = small_model(tmp_path, f"dot(x) = -1\ndot(y) = if({condition}, 1, 0)", x=1, y=0)
    assert len(switches(model)) == 1
