import diffrax
import numpy as np
import pandas as pd
import pytest

import jaxbg
from jaxbg.cardiac import cell
from jaxbg.reduce.reduced import Form, reduced
from tests.physics import check_conservation

pytestmark = pytest.mark.filterwarnings("ignore::jaxbg.DriftWarning")

SOLVERS = ["kvaerno3", "kvaerno4", "kvaerno5", "rodas4"]
KEYS = ["apd90_ms", "v_dia_mV", "v_peak_mV", "Ki_mM", "Nai_mM"]
MARGINS = np.array([0.1, 0.02, 0.05, 0.005, 0.005])
# From CVODES at tight tolerances, by variant, stimulus and beat.
REFERENCE = {
    ("A", "conservative", 60): (215.947, -82.3135, 43.3555, 144.80766, 10.17316),
    ("A", "nonconservative", 120): (208.207, -79.4344, 42.6019, 144.70306, 10.12672),
    ("B", "conservative", 2): (254.367, -88.0559, 44.3543, 144.97993, 9.99828),
    ("B", "conservative", 1800): (245.412, -87.8219, 43.4413, 143.3287, 11.6425),
    ("C", "conservative", 10): (223.784, -88.1897, 44.3355, 145.0, 10.0),
}


def biomarkers(model, beats, stimulus="conservative", **solving):
    run = jaxbg.simulate(model, jaxbg.Pacing(beats=beats, stimulus=stimulus), traces=None, **solving)
    return np.array([run.beats[key] for key in KEYS]).T


def test_the_size_of_the_cell_and_of_its_reduction():
    model = cell()
    assert model.stoichiometry.forward.shape == (73, 92)
    assert len(reduced(model.structure).states) == 36
    assert len(reduced(model.structure, Form(lump=False)).states) == 58


@pytest.mark.parametrize(("case", "expected"), REFERENCE.items())
def test_the_reference_beats(case, expected):
    variant, stimulus, beat = case
    assert np.all(np.abs(biomarkers(cell(variant), beat, stimulus)[-1] - expected) < MARGINS)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_reference_beat_with_every_solver(shared, solver):
    table = pd.read_csv(shared / "reference" / "beats.csv")
    for (variant, stimulus, ic), rows in table.groupby(["variant", "stimulus", "ic"]):
        found = biomarkers(cell(variant, ic), rows.beat.max(), stimulus, solver=solver)[rows.beat - 1]
        assert np.all(np.abs(found - rows[KEYS]) < MARGINS), (variant, stimulus, ic)


def test_the_peak_of_calcium():
    assert jaxbg.simulate(cell(), jaxbg.Pacing(beats=3)).beats.ca_peak == pytest.approx(
        [0.49970, 0.61236, 0.65277], abs=1e-4
    )
    assert jaxbg.simulate(cell("C"), jaxbg.Pacing()).beats.ca_peak == pytest.approx([0.12])


@pytest.mark.parametrize(
    ("changes", "rtol"),
    [
        ({"Ke": 8, "scale:K": 0.7}, None),
        ({"scale:K": 0.8}, None),
        ({"scale:LCC": 1.25}, None),
        ({"Nai": 0}, None),
        ({"scale:NaK": 0, "scale:Na": 0.5, "Cae": 1}, None),
        # This cell oscillates on its plateau, where the manual asks for a tighter tolerance.
        ({"Ke": 8, "scale:K": 0.5}, 1e-7),
    ],
)
def test_changed_cells_agree_with_roadrunner_on_the_full_network(changes, rtol, tmp_path):
    roadrunner = pytest.importorskip("roadrunner")
    model, beats = cell().set(changes), 4
    jaxbg.save_model(model, tmp_path / "cell.xml")
    peer = roadrunner.RoadRunner(str(tmp_path / "cell.xml"))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-9, 1e-11
    times = np.linspace(beats - 0.7, beats, 70001)
    voltage, potassium, sodium = np.array(peer.simulate(times=[0, *times], selections=["V", "[Ki]", "[Nai]"]))[1:].T
    has_fallen = (voltage < 0.9 * voltage[-1] + 0.1 * voltage.max()) & (times > times[voltage.argmax()])
    crossing = times[has_fallen.argmax()]
    expected = 1e3 * (crossing - times[0]), voltage[0], voltage.max(), potassium[-1], sodium[-1]
    for solver in SOLVERS:
        assert np.all(np.abs(biomarkers(model, beats, solver=solver, rtol=rtol)[-1] - expected) < MARGINS), solver


def test_a_stock_diffrax_solver_agrees():
    stock = jaxbg.simulate(cell(), jaxbg.Pacing(), solver=diffrax.Kvaerno5(), rtol=1e-6, times=[0.2, 0.4, 0.9])
    tuned = jaxbg.simulate(cell(), jaxbg.Pacing(), times=[0.2, 0.4, 0.9])
    assert np.all(np.abs([stock.beats[key][0] - tuned.beats[key][0] for key in KEYS]) < MARGINS / 5)
    np.testing.assert_allclose(stock["V"], tuned["V"], atol=0.01)


def test_the_lumped_and_the_full_system_agree():
    lumped, full = (
        jaxbg.simulate(cell("A"), jaxbg.Pacing(beats=2), lump=lump, solver="rodas4", rtol=1e-8)
        for lump in (True, False)
    )
    expected = full.traces()
    for name, trace in lumped.traces().items():
        # A rate is read from the interpolant's slope, which is coarser than its value.
        allowed = 2e-3 * np.abs(trace).max() + 1e-6 if ":" in name else 1e-4 * np.abs(trace).max() + 1e-12
        np.testing.assert_allclose(trace, expected[name], atol=allowed, err_msg=name)
    np.testing.assert_allclose(lumped.end.values, full.end.values, rtol=1e-5, atol=1e-8)


def test_a_start_that_is_no_product_keeps_its_correlation():
    model = cell().with_channel_start("K", {"K_S00": 0.5, "K_S21": 0.5})
    run = jaxbg.simulate(model, jaxbg.Unpaced(1e-3), times=[0.0], solver="rodas4")
    assert (run["K.X"], run["K.Xi"]) == pytest.approx((0.5, 0.5))
    assert run["K_S21"] == pytest.approx(0.5 * 5369 / 6.022e8)
    assert run.current("K") / jaxbg.simulate(cell(), jaxbg.Unpaced(1e-3), times=[0.0]).current("K") == pytest.approx(
        0.5 / 0.2**3, rel=1e-3
    )


def test_moieties_hold_to_rounding_over_a_long_run():
    model = cell("A")
    run = jaxbg.simulate(model, jaxbg.Pacing(beats=6000), traces=[1, 6000], times=[0.0, 0.5])
    check_conservation(run, jaxbg.Pacing())
    np.testing.assert_allclose(jaxbg.moieties(run.end).values, jaxbg.moieties(model).values, rtol=1e-12)


def test_the_currents_charge_the_membrane_and_fast_fluxes_are_right():
    times = np.linspace(0.32, 0.99, 1341)
    run = jaxbg.simulate(cell(), jaxbg.Pacing(beats=2), times=times)
    total = sum(run.current(name) for name in ("Na", "K1", "K", "Kp", "LCC", "NaK", "NCX", "gating"))
    np.testing.assert_allclose(total[1:-1], -0.1534 * np.gradient(run["V"], times)[1:-1], atol=2.0)
    np.testing.assert_allclose(run.current("LCC"), run.current("LCC.Ca") + run.current("LCC.K"), atol=1e-9)
    # Away from the repolarisation the exchanger is in a steady state, with one-way fluxes 1e9 times the net one.
    calm = (times < 0.45) | (times > 0.65)
    np.testing.assert_allclose(run.flux("NCX_r4")[calm], run.flux("NCX_r6")[calm], atol=0.01)


def test_the_intended_calcium_inactivation_is_half_at_0_6_micromolar():
    for option, half in (("intended", 0.6e-3), ("simulated", 34.36e-3)):
        run = jaxbg.simulate(cell("C", calcium_inactivation=option).set(Cai=half), jaxbg.Unpaced(1.0))
        assert run.final["LCC.fCa.bound"] == pytest.approx(0.5, abs=1e-3)
