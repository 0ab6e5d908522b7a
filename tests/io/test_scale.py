import numpy as np
import pytest

from benchmarks import scale
from jaxbg import load_model, save_model
from tests.io.rates import fluxes, strip_annotation


def test_a_thousand_species_go_through_the_model_file_and_through_sbml(tmp_path):
    model = scale.network(1000)
    save_model(model, tmp_path / "large.yaml")
    np.testing.assert_array_equal(load_model(tmp_path / "large.yaml").values, model.values)
    save_model(model, tmp_path / "large.xml")
    loaded = load_model(strip_annotation(tmp_path / "large.xml"))
    np.testing.assert_allclose([loaded.kf, loaded.kr], [model.kf, model.kr], rtol=1e-9)
    np.testing.assert_allclose(fluxes(loaded), fluxes(model), rtol=1e-6)


@pytest.mark.parametrize("tool", scale.TOOLS)
def test_the_benchmark_holds_each_tool_to_the_reference(tool, tmp_path):
    pytest.importorskip("roadrunner")
    model = scale.network(10)
    save_model(model, tmp_path / "small.xml")
    measured = scale.measure(tool, str(tmp_path / "small.xml"), scale.reference_solution(model))
    assert 0 < measured["error"] <= scale.MARGIN
