"""The fits themselves are in fitting/, which test_fitting_scripts.py runs."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbg
from jaxbg import InputError, Pacing
from jaxbg.fit import Biomarker, Parameter, Problem, Series, Trace, fit_cell, least_squares
from jaxbg.fit.cell_runs import measure, one_beat, plan

TIME = np.linspace(0.2, 0.7, 6)


def wave(values, time):
    return jnp.where(values["rate"] < 25, jnp.sin(values["rate"] * time), jnp.nan)


def test_easier_problems_lead_every_start_past_local_minima():
    time = np.linspace(0, 10, 1000)

    def until(end):
        observed = Series("wave", time, np.sin(7 * time), weight=time <= end)
        return Problem(wave, [Parameter("rate", 1, 40)], [observed], data=time)

    options = {"starts": 8, "optimiser": None, "redraws": 20}
    staged = least_squares(until(10), easier=[until(0.06), until(1)], **options)
    assert staged.parameters["rate"] == pytest.approx(7)
    assert staged.agreed == 8
    assert least_squares(until(10), **options).agreed < 4


def test_traces_of_one_protocol_share_a_run_and_keep_their_own_times():
    cell, pacing = jaxbg.cardiac.cell(), Pacing(0.8, beats=2)
    traces = [
        Trace("V", TIME, TIME, pacing=pacing),
        Trace("Cai", TIME[1:] - 0.05, TIME[1:], pacing=Pacing(0.8, beats=2)),
        Trace("V", TIME, TIME, pacing=pacing, steady=True),
    ]
    runs, readings = plan(traces)
    assert len(runs) == 2
    voltage, calcium, steady = measure(cell, runs, readings, {"solver": "rodas4"})
    for trace, values in zip(traces, (voltage, calcium), strict=False):
        assert values == pytest.approx(jaxbg.simulate(cell, pacing, times=trace.time, solver="rodas4")[trace.name])
    paced = jaxbg.simulate(cell, Pacing(0.8, beats=3000), times=TIME, solver="rodas4")
    assert steady == pytest.approx(paced["V"], abs=0.5)
    assert one_beat(cell, traces[0]).beats == 1


def test_noise_comes_from_a_trace_s_roughness():
    time = np.linspace(0, 1, 5000)
    values = 50 * np.tanh(100 * (time - 0.3)) + np.random.default_rng(0).normal(0, 0.7, time.size)
    assert Trace("V", time, values).noise == pytest.approx(0.7, rel=0.06)


@pytest.mark.parametrize(
    ("data", "parameters", "message"),
    [
        (lambda: Trace("V", [0, 0], [1, 2]), ["Ke"], "must rise"),
        (lambda: Trace("V", [0, 1], [1, np.nan]), ["Ke"], "index 1 is not a finite"),
        (lambda: Trace("V", TIME, TIME, noise=0), ["Ke"], "noise must be"),
        (lambda: Trace("V", 1e3 * TIME, TIME), ["Ke"], "within the beat, from 0 to 1 s"),
        (lambda: Trace("Ca", TIME, TIME), ["Ke"], "Did you mean 'Ca[ie]'"),
        (lambda: Trace("V", TIME, TIME), ["scale:Kr"], "Did you mean"),
        (lambda: Trace("V", TIME, TIME), [], "No parameter is free"),
        (lambda: Biomarker("apd90_ms", [1.0], [200]), ["Ke", "scale:K"], "fewer points"),
        (lambda: Biomarker("apd90_ms", [-1.0], [200]), ["Ke"], "period"),
    ],
)
def test_bad_input(data, parameters, message):
    with pytest.raises(InputError, match=message):
        fit_cell(jaxbg.cardiac.cell(), data(), parameters)
