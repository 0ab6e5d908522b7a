import jax
import numpy as np
import pandas as pd
import pytest

import jaxbg
from jaxbg import InputError, Pacing, simulate
from jaxbg.cardiac import cell

pytestmark = pytest.mark.filterwarnings("ignore::jaxbg.DriftWarning")

CAPACITOR = jaxbg.Model(jaxbg.Membrane(1e5, -80.0, stimulus=jaxbg.Stimulus(10.0, 1e-4)))


@pytest.mark.parametrize(
    "pacing",
    [
        Pacing(beats=3, start=0.0),
        Pacing(beats=3, start=1 - 1e-4),
        Pacing(beats=3, start=1e5),
        Pacing(1e5, 3),
        Pacing(1e-4, 3),
        Pacing([3.3333e-3, 3.3331e-3, 0.5]),
    ],
)
def test_each_pulse_is_delivered_once_and_whole(pacing):
    assert simulate(CAPACITOR, pacing).final["V"] == pytest.approx(-77, abs=1e-11)


def test_pulses_come_at_their_times_whatever_the_period():
    run = simulate(CAPACITOR, Pacing([0.25, 2.0, 0.7, 1.0]), traces="all")
    is_on = run.current("stimulus") < 0
    assert np.all(np.diff(run.t) > 0)
    np.testing.assert_allclose(run.t[1:][is_on[1:] & ~is_on[:-1]], [0.3, 0.55, 2.55, 3.25])


@pytest.mark.parametrize("period", [1.0, 0.5])
def test_a_run_goes_on_from_another(period):
    whole = simulate(cell(), Pacing(period, 5))
    second = simulate(cell(), Pacing(period, 2), start=simulate(cell(), Pacing(period, 3)))
    assert second.beats.number.tolist() == [4, 5]
    np.testing.assert_allclose(second.t, whole.t)
    np.testing.assert_allclose(second.beats.apd90, whole.beats.apd90[3:], atol=2e-3)
    np.testing.assert_allclose(second["V"], whole["V"], atol=0.01)


def test_kept_traces_change_no_result():
    some, none = (simulate(cell(), Pacing(beats=70), traces=traces) for traces in ([2, 66], None))
    assert set(some.sample_beat) == {2, 66}
    assert len(none.t) == 0
    np.testing.assert_array_equal(some.beats.apd90, none.beats.apd90)
    assert some["V"][some.sample_beat == 66].max() == pytest.approx(some.beats.v_peak[65], abs=0.01)


def test_changed_numbers_compile_nothing(caplog):
    simulate(cell(), Pacing())
    with jax.log_compiles():
        simulate(cell(ic=2).set(Ke=6).scale(K=2), Pacing(0.7, 3, amplitude=350), rtol=1e-5, traces="all")
        simulate(cell(calcium_inactivation="intended"), jaxbg.Unpaced(2.0))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_both_baselines_of_apd90():
    times = np.linspace(0.3, 1, 70001)
    for baseline, index in (("end", -1), ("diastolic", 0)):
        run = simulate(cell(), Pacing(beats=2, baseline=baseline), times=times)
        last_above = times[run["V"] > 0.9 * run["V"][index] + 0.1 * run["V"].max()][-1]
        assert run.beats.apd90[-1] == pytest.approx(1e3 * (last_above - 0.3), abs=0.011)
        assert run.beats.baseline == baseline


@pytest.mark.parametrize("baseline", ["end", "diastolic"])
@pytest.mark.parametrize(
    ("changes", "pulse", "reason"),
    [
        ({}, {"amplitude": 50}, "did not set off"),
        ({"Ke": 4}, {}, "did not set off"),
        ({"scale:K": 0.2}, {}, "not repolarised"),
        ({}, {"period": 0.2}, "not repolarised"),
    ],
)
def test_a_missing_apd90_has_its_reason(changes, pulse, reason, baseline):
    beats = simulate(cell().set(changes), Pacing(baseline=baseline, **pulse)).beats
    assert np.isnan(beats.apd90[0])
    assert reason in beats.reasons[0]


def test_the_step_limit_is_an_error_or_a_status():
    with pytest.raises(jaxbg.SolverFailure, match=r"at t = .* step limit.* V = ") as failure:
        simulate(cell(), Pacing(beats=3), max_steps=100, solver="rodas4")
    assert 0 < failure.value.time < 1
    assert set(failure.value.state) >= {"V", "Cai"}
    run = simulate(cell(), Pacing(beats=3), max_steps=100, solver="rodas4", throw=False, traces="all")
    assert not run.ok
    assert np.isnan([*run["V"], *run.beats.v_peak, *run.final.values()]).all()


def test_an_overflow_reports_the_time_and_the_state():
    with pytest.raises(jaxbg.SolverFailure, match=r"at t = 0\.3.*V = "):
        simulate(cell(), Pacing(amplitude=1e12))


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="float64"):
        simulate(CAPACITOR, Pacing())


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: simulate(cell(), Pacing(5e-5)), "shorter than the stimulus"),
        (lambda: Pacing(-1.0), "period is -1"),
        (lambda: Pacing(beats=0), "whole number"),
        (lambda: Pacing([1, 2], 3), "2 periods for 3 beats"),
        (lambda: Pacing(stimulus="conservativ"), "Did you mean 'conservative'"),
        (lambda: simulate(cell(), Pacing(), solver="rodas"), "Did you mean 'rodas4'"),
        (lambda: simulate(cell(), Pacing(), rtol=0), "rtol"),
        (lambda: simulate(cell(), Pacing(), traces=[2]), "from 1 to 1"),
        (lambda: simulate(cell(), Pacing(), times=[300]), "past the end"),
        (lambda: simulate(cell(), Pacing(beats=10**6), traces="all"), "2 GB"),
        (lambda: simulate(cell().with_values(-cell().values), Pacing()), "must be"),
        (lambda: simulate(cell(), Pacing())["Kii"], "Did you mean 'Ki'"),
        (lambda: simulate(cell(), Pacing()).current("LLC"), "Did you mean 'LCC'"),
        (lambda: simulate(jaxbg.Model(jaxbg.Species("A", 1)), Pacing()), "--duration"),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises(InputError, match=message):
        run()


def test_results_convert_and_come_back_from_disk(tmp_path):
    run = simulate(cell().set(Ke=6), Pacing(beats=3))
    run.save(tmp_path / "run.nc")
    run.save(tmp_path / "run.csv")
    stored, table = jaxbg.load_results(tmp_path / "run.nc"), pd.read_csv(tmp_path / "run.csv")
    assert stored.identical(run.to_xarray())
    assert (stored["current:Na"].units, stored.model_value.sel(quantity="Ke"), stored.format_version) == (
        "pA",
        6,
        1,
    )
    np.testing.assert_array_equal(stored.apd90_ms, run.beats.to_dataframe().apd90_ms)
    np.testing.assert_allclose(table["flux:NaK_R6 (fmol/s)"], run.flux("NaK_R6"))
    stored.assign_attrs(format_version=2).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="newer jaxbg"):
        jaxbg.load_results(tmp_path / "later.nc")
    with pytest.raises(InputError, match="netCDF"):
        jaxbg.load_results(tmp_path / "run.csv")


def test_a_system_with_no_jacobian_compiles():
    leak = jaxbg.Reaction("leak", "<->", kappa=1.0, zf=1.0, law="linear")
    model = jaxbg.Model(jaxbg.Membrane(1e5, -80.0), leak)
    run = simulate(model, jaxbg.VoltageClamp([(1.0, -50.0, 50.0)]), solver="rodas4", times=[0.25, 1.0])
    assert run.flux("leak") == pytest.approx(np.array([-25, 50]) / model.constants.thermal_voltage)
