import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import jaxbg
from jaxbg import ComputationError, InputError, Members, Pacing, Unpaced
from jaxbg.network.base import Quantity, Stimulus
from jaxbg.reduce.equations import DRIVE, EquationModel, Equations, EquationStructure, Output, State
from jaxbg.reduce.reduced import reduced
from jaxbg.solve.expression import ONE, symbol, symbols
from jaxbg.solve.window import Control, Method
from jaxbg.sweep import batch

SOLVER = {"solver": "rodas4"}
STARTS = Members.random({"A": (0, 2), "B": (0, 2)}, 37, seed=5)


@pytest.fixture(scope="module")
def cell():
    return jaxbg.cardiac.cell()


@pytest.fixture(scope="module")
def runaway():
    """dV/dt = growth V^2 - (V + 80) / 0.1 s + the stimulus, which can reach infinity. It has no reactions."""
    (voltage,) = symbols("y", 1)
    rate = symbol("status") * voltage**2 - 10 * (voltage + 80) + 1e3 * DRIVE
    equations = Equations(
        (State("V", voltage, symbol("V"), rate, ONE),),
        {"V": Output(voltage, "mV")},
        {"V": voltage},
        voltage=0,
    )
    quantities = Quantity("V", "mV", "initial"), Quantity("status", "", "parameter")
    return EquationModel(np.array([-80.0, 0.0]), EquationStructure("leak", quantities, Stimulus(100, 1e-3), equations))


def test_unpaced_members_follow_the_closed_form(pair):
    results = jaxbg.sweep(pair, Unpaced(0.4), STARTS, rtol=1e-6, **SOLVER)
    a, b = STARTS.values.T
    np.testing.assert_allclose(results["final:A"], (a + b) / 3 + (a - (a + b) / 3) * np.exp(-1.2), rtol=1e-5)
    (total,) = (name for name in results if name.startswith("moiety:"))
    np.testing.assert_allclose(results[total], a + b, rtol=1e-14)
    assert results[total].units == "fmol" and results["A"].units == results["final:A"].units == "mM"


@pytest.mark.parametrize("lanes", [None, 4])
def test_results_do_not_depend_on_the_chunks_or_the_workers(pair, lanes):
    first, *others = (
        jaxbg.sweep(pair, Unpaced(0.4), STARTS, chunk=chunk, workers=workers, lanes=lanes, **SOLVER)
        for chunk, workers in ((None, None), (1, 3), (5, 1), (100, 2))
    )
    for other in others:
        xr.testing.assert_identical(first, other)


def test_the_cells_members_agree_with_simulate_and_failures_spoil_none(cell):
    table = {
        "Ki": [145, -1, 144, 145, 140, 145, 145],
        "Nai": [10, 10, 11, 10, 12, np.nan, 10],
        "scale:K": [1, 1, 1, 1, 1.3, 1, 1],
        "period": [1, 1, 1, 1e-5, 0.6, 1, 1],
        "stimulus_amplitude": [300, 300, 300, 300, 350, 300, 1],
    }
    results = jaxbg.sweep(cell, Pacing(beats=70), table, **SOLVER)
    assert results["status"].values.tolist() == ["ok", "failed", "ok", "failed", "ok", "failed", "ok"]
    for member, cause in ((1, "Ki is -1"), (3, "shorter than the stimulus"), (5, "Nai is nan")):
        assert cause in results["reason"][member].item() and np.isnan(results["v_dia_mV"][member])
    assert "did not set off" in results["apd90_missing"][6].item() and np.isnan(results["apd90_ms"][6])
    # The paper's IC2 swaps potassium for sodium, which keeps the charge.
    assert results["moiety_class"].values.tolist() == [0, -1, 0, -1, 1, -1, 2]
    assert results["moiety:charge"][2] == pytest.approx(-5882.2, abs=0.1)
    alone = jaxbg.simulate(cell.set(Ki=140, Nai=12).scale(K=1.3), Pacing(0.6, 70, amplitude=350), traces=None, **SOLVER)
    for key, value in alone.beats[-1].columns.items():
        assert results[key][4] == pytest.approx(value, rel=1e-8)
    assert results["final:Nai"][4] == pytest.approx(alone.end["Nai"], rel=1e-8)
    rechunked = jaxbg.sweep(cell, Pacing(beats=70), table, chunk=100, **SOLVER)
    xr.testing.assert_identical(results, rechunked)


def test_only_the_rows_whose_gate_fractions_pass_one_are_refused(cell):
    table = {"LCC.f.O1": [0.9, 0.1, 0.6, 0.0], "LCC.f.O2": [0.1, 0.9, 0.6, -1e-6]}
    results = jaxbg.sweep(cell, Pacing(), table, chunk=4, **SOLVER)
    assert results["status"].values.tolist() == ["ok", "ok", "failed", "failed"]
    assert "sum to more than 1" in results["reason"][2].item()


def test_other_numbers_of_beats_and_members_compile_nothing(runaway):
    jaxbg.sweep(runaway, Pacing(beats=1), {"V": [-70]}, **SOLVER)
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jaxbg.sweep(runaway, Pacing(0.5, 150), {"V": np.linspace(-90, -60, 21)}, **SOLVER)
        assert not events
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_solver_failure_has_its_place_and_spoils_no_other(runaway):
    results = jaxbg.sweep(runaway, Pacing(beats=3), {"status": [0, 1, 0]}, chunk=8, **SOLVER)
    assert results["status"].values.tolist() == ["ok", "failed", "ok"]
    assert results["input:status"].values.tolist() == [0, 1, 0]
    assert "into beat 1" in results["reason"][1].item() and np.isnan(results["v_peak_mV"][1])
    np.testing.assert_allclose(results["v_peak_mV"][[0, 2]], -80 + 1e4 * -np.expm1(-0.01), atol=0.05)


def test_the_step_limit_is_a_failure_with_its_remedy(runaway):
    results = jaxbg.sweep(runaway, Pacing(beats=2), {"V": [-80]}, max_steps=4, **SOLVER)
    assert "step limit" in results["reason"].item() and "max_steps" in results["reason"].item()


def test_a_list_of_periods_and_plain_vmap_agree_with_the_sweep(runaway):
    pacing, starts = Pacing(np.linspace(0.3, 0.05, 70)), np.array([-80.0, 0.0, 40.0])
    results = jaxbg.sweep(runaway, pacing, {"V": starts, "status": starts * 1e-5}, **SOLVER)

    def last_beat(start):
        run = jaxbg.simulate(runaway.set(V=start, status=start * 1e-5), pacing, traces=None, **SOLVER)
        return run.beats.v_dia[-1]

    np.testing.assert_allclose(results["v_dia_mV"], jax.jit(jax.vmap(last_beat))(starts), rtol=1e-9)


def test_paced_steady_states_follow_the_closed_form(runaway):
    periods = np.array([0.1, 1e-4, 0.25, 0.25])
    results = jaxbg.sweep(
        runaway, Pacing(), {"period": periods, "status": [0, 0, 0, 1]}, steady=True, rtol=1e-6, **SOLVER
    )
    assert results["status"].values.tolist() == ["ok", "failed", "ok", "failed"]
    assert results["period_beats"].values.tolist() == [1, 0, 1, 0]
    assert "No steady state" in results["reason"][3].item()
    peaks = -80 + 1e4 * np.expm1(-0.01) / np.expm1(-10 * periods)
    np.testing.assert_allclose(results["v_peak_mV"][[0, 2]], peaks[[0, 2]], atol=0.01)


def test_starts_of_one_class_share_their_state_of_rest(pair):
    results = jaxbg.sweep(pair, Unpaced(1.0), {"A": [3, 0, 6], "B": [0, 3, 0]}, steady=True, **SOLVER)
    np.testing.assert_allclose(results["final:B"], [2, 2, 4], rtol=1e-8)
    assert results["moiety_class"].values.tolist() == [0, 0, 1]
    figure = jaxbg.plot_sweep(results)
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "class 0: members 0, 1",
        "class 1: member 2",
    ]
    np.testing.assert_allclose(figure.axes[0].collections[1].get_offsets(), [[1, 2], [1, 2], [2, 4]], rtol=1e-8)


def test_sobol_indices_of_a_sum_are_the_shares_of_its_variance(pair):
    members = Members.sobol({"A": (0, 1), "B": (0, 2)}, 256)
    results = jaxbg.sweep(pair, Unpaced(20.0), members, **SOLVER)
    indices = jaxbg.sobol_indices(results, "final:B")
    for order in ("first_order", "total_order"):
        np.testing.assert_allclose(indices[order], [0.2, 0.8], atol=0.02)
        assert np.all((indices[f"{order}_low"] < [0.2, 0.8]) & (indices[f"{order}_high"] > [0.2, 0.8]))
    with pytest.raises(InputError, match="every member"):
        jaxbg.sobol_indices(results.isel(member=slice(512, None)), "final:B")
    results["final:B"][3] = np.nan
    with pytest.raises(ComputationError, match="1 of the 1024 members"):
        jaxbg.sobol_indices(results, "final:B")


@pytest.mark.parametrize(
    ("protocol", "members", "options", "message"),
    [
        (Unpaced(1.0), {"Aa": [1]}, {}, "Did you mean 'A'"),
        (Unpaced(1.0), {"period": [1]}, {}, "not paced"),
        (Pacing(), {"A": [1]}, {}, "unpaced"),
        (Unpaced(1.0), {"A": [1]}, {"workers": 0}, "workers is 0"),
        (Unpaced(1.0), {"A": [1]}, {"max_steps": -1}, "max_steps"),
        (Unpaced(1.0), {"A": [1]}, {"scheduler": 8786}, "Client"),
    ],
)
def test_bad_requests_are_refused(pair, protocol, members, options, message):
    with pytest.raises(InputError, match=message):
        jaxbg.sweep(pair, protocol, members, **options)


def test_the_accelerators_shape_is_one_wide_batch_and_lowers_for_cuda(cell):
    width = batch.batch_width("gpu", None, 1000)
    equations = reduced(cell.structure)
    y, constants, floors = equations.start(np.tile(cell.values, (width, 1)))
    ones = np.ones(width)
    exported = jax.export.export(batch.advance, platforms=["cuda"])(
        Method(equations.system, jaxbg.Rodas4(), 4096),
        batch.starting(y, ones > 0),
        constants,
        Control(floors, ones, ones, ones),
        np.ones((batch.BLOCK, width, 3, 3)),
        np.int32(1),
    )
    text = exported.mlir_module()
    assert f"tensor<{y.shape[1]}x1024xf64>" in text and "xla_cpu_small_call" not in text


SEVERAL_DEVICES = """
import json, jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxbg
from jaxbg.sweep import batch

species = jaxbg.Species("A", 1.0), jaxbg.Species("B", 0.0)
model = jaxbg.Model(*species, jaxbg.Reaction("r", "A <-> B", 2.0, 1.0))
members = jaxbg.Members.random({"A": (0, 2), "B": (0, 2)}, 37, seed=5)
results = jaxbg.sweep(model, jaxbg.Unpaced(0.4), members, solver="rodas4")
used = [s.device_set.pop().id for c in batch._compiled.values() for s in jax.tree.leaves(c.output_shardings)]
print(json.dumps([sorted(set(used)), results["final:A"].values.tolist()]))
"""


def test_every_device_is_used_and_gives_the_same_results(pair):
    printed = subprocess.run([sys.executable, "-c", SEVERAL_DEVICES], capture_output=True, text=True, check=True)
    devices, values = json.loads(printed.stdout)
    assert devices == [0, 1, 2]
    assert values == jaxbg.sweep(pair, Unpaced(0.4), STARTS, **SOLVER)["final:A"].values.tolist()
