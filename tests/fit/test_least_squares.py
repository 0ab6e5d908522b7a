import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit

from jaxbg.errors import ComputationError, InputError
from jaxbg.fit import Fit, Parameter, Problem, Series, least_squares

TIMES = np.linspace(0, 4, 40)
NOISY = 3 * np.exp(-1.5 * TIMES) + 0.5 + np.random.default_rng(1).normal(0, 0.02, TIMES.size)
SIZE, RATE, FLOOR = (
    Parameter("size", 1e-3, 1e3, log=True),
    Parameter("rate", 1e-2, 1e2, log=True),
    Parameter("floor", -5, 5),
)
traces = []


def decay(values, data):
    """NaN above a rate, as a simulation that fails. With `redundant`, the floor only rescales the size."""
    traces.append(1)
    times, fails_above, redundant = data
    size = values["size"] * jnp.exp(redundant * values["floor"])
    curve = size * jnp.exp(-values["rate"] * times) + (1 - redundant) * values["floor"]
    return jnp.where(values["rate"] > fails_above, jnp.nan, curve)


def problem(y=NOISY, parameters=(SIZE, RATE, FLOOR), fails_above=np.inf, redundant=0.0, **series):
    return Problem(decay, parameters, [Series("decay", TIMES, y, **series)], data=(TIMES, fails_above, redundant))


def scipy_fit(function, start, **options):
    return curve_fit(function, TIMES, NOISY, start, xtol=1e-13, ftol=1e-13, **options)


@pytest.fixture(scope="module")
def fit():
    return least_squares(problem())


def test_values_errors_and_correlations_are_scipys(fit):
    values, covariance = scipy_fit(lambda t, size, rate, floor: size * np.exp(-rate * t) + floor, [1, 1, 0])
    errors = np.sqrt(np.diag(covariance))
    assert list(fit.parameters.values()) == pytest.approx(values, rel=1e-6)
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-4)
    assert fit.correlations == pytest.approx(covariance / np.outer(errors, errors), abs=1e-4)
    assert fit.loss == pytest.approx(np.sum((fit.predicted["decay"] - NOISY) ** 2))
    assert fit.converged and fit.agreed > 8 and not fit.notes


def test_a_seed_fixes_the_result_and_new_data_compile_nothing(fit):
    before = len(traces)
    assert least_squares(problem()).parameters == fit.parameters
    assert least_squares(problem(2 * NOISY), seed=3, starts=7).parameters["size"] == pytest.approx(
        2 * fit.parameters["size"]
    )
    assert len(traces) == before


def test_the_units_of_the_data_do_not_matter(fit):
    assert least_squares(problem(weight=1e-24)).parameters == pytest.approx(fit.parameters, rel=1e-6)


def test_exact_data():
    exact = least_squares(problem(2 * np.exp(-TIMES) - 1))
    assert exact.parameters == pytest.approx({"size": 2, "rate": 1, "floor": -1}, rel=1e-8)
    assert exact.converged and exact.agreed > 8


def test_a_bound_and_a_fixed_value_give_the_constrained_minimum():
    (size, floor), _ = scipy_fit(lambda t, size, floor: size * np.exp(-t) + floor, [1, 0])
    expected = pytest.approx({"size": size, "rate": 1, "floor": floor}, rel=1e-6)
    bounded = least_squares(problem(parameters=(SIZE, dataclasses.replace(RATE, upper=1.0), FLOOR)))
    assert bounded.parameters == expected
    assert bounded.converged and bounded.at_bounds == ("rate",)
    assert least_squares(problem().fix({"rate": 1.0}), optimiser=None).values == expected


def test_the_answer_may_lie_outside_the_start_range(fit):
    unbounded = (
        Parameter("size", log=True, start_range=(0.1, 1)),
        RATE,
        Parameter("floor", start_range=(-1, 0)),
    )
    assert least_squares(problem(parameters=unbounded)).parameters == pytest.approx(fit.parameters, rel=1e-6)


def test_a_guess_is_the_first_start():
    guesses = [dataclasses.replace(p, guess=guess) for p, guess in ((SIZE, 2.0), (RATE, 1.0), (FLOOR, -1.0))]
    fitted = least_squares(problem(2 * np.exp(-TIMES) - 1, guesses), starts=4, optimiser=None)
    assert fitted.losses[0] < 1e-25


def test_a_point_of_weight_zero_is_left_out():
    y = np.where(TIMES < 1, np.nan, 2 * np.exp(-TIMES) - 1)
    assert least_squares(problem(y, weight=TIMES >= 1)).parameters["size"] == pytest.approx(2)


def test_a_redundant_combination_is_named():
    redundant = least_squares(problem(NOISY - 0.5, redundant=1.0))
    (combination,) = redundant.unidentified
    assert combination.weights == pytest.approx({"size": 1, "floor": -1})
    assert "do not identify: ln(size) - floor" in str(redundant)
    assert np.isinf(redundant.standard_errors["size"]) and redundant.standard_errors["rate"] < 0.05


def test_a_parameter_lost_in_the_noise_is_named():
    # So fast a decay shows in the first point alone.
    y = 3 * np.exp(-80 * TIMES) + np.random.default_rng(2).normal(0, 0.05, TIMES.size)
    assert [str(combination) for combination in least_squares(problem(y)).unidentified] == ["ln(rate)"]


def test_starts_that_fail_spoil_no_other(fit):
    partial = least_squares(problem(fails_above=2.0))
    assert partial.parameters == pytest.approx(fit.parameters, rel=1e-6)
    assert "not finite at 7 of the 16" in str(partial) or "not finite at 6 of the 16" in str(partial)
    with pytest.raises(ComputationError, match="not finite at any of the 16 starts"):
        least_squares(problem(fails_above=0.0))


@pytest.mark.parametrize(("fails_above", "max_steps", "reason"), [(np.inf, 2, "still falling"), (0.5, 300, "no step")])
def test_a_fit_that_did_not_converge_says_so(fails_above, max_steps, reason):
    with pytest.warns(UserWarning, match=f"Did not converge.*{reason}"):
        unfinished = least_squares(problem(fails_above=fails_above), max_steps=max_steps, optimiser=None)
    assert not unfinished.converged


@pytest.mark.filterwarnings("ignore:.*Did not converge")
def test_an_optimiser_with_a_line_search_does_the_work_itself(fit):
    alone = least_squares(problem(), optimiser=optax.lbfgs(), optimiser_steps=60, max_steps=1)
    assert alone.loss == pytest.approx(fit.loss, rel=1e-6)


def test_bare_residuals():
    def rosenbrock(values, _):
        return 10 * (values["y"] - values["x"] ** 2), 1 - values["x"]

    valley = least_squares(Problem(rosenbrock, [Parameter("x", -3, 3), Parameter("y", -3, 3)]), optimiser=None)
    assert valley.parameters == pytest.approx({"x": 1, "y": 1})
    assert np.isnan(valley.standard_errors["x"])


def test_saving_and_plotting(tmp_path):
    original = least_squares(problem(NOISY - 0.5, redundant=1.0, fails_above=9.0, x_label="$cost^$"))
    original.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    np.testing.assert_equal(loaded.summary(), original.summary())
    figure = loaded.plot()
    figure.savefig(tmp_path / "fit.svg")
    data, line = figure.axes[0].lines
    np.testing.assert_array_equal(data.get_ydata(), NOISY - 0.5)
    np.testing.assert_array_equal(line.get_ydata(), original.predicted["decay"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "jaxbg', "cut short"),
        ("[]", "not a saved fit"),
        (json.dumps({"format": "jaxbg fit", "version": 99}), "version 99"),
        (json.dumps({"format": "jaxbg fit", "version": 1}), "damaged"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(InputError, match=message):
        Fit.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Parameter("a", 2, 1), "lower bound"),
        (lambda: Parameter("a", 0), "finite"),
        (lambda: Parameter("a", 0, 1, log=True), "above 0"),
        (lambda: Parameter("a", 0, 1, guess=2), "outside"),
        (lambda: Series("s", [1, 2], [1, np.nan]), "index 1 is not a finite"),
        (lambda: Series("s", [1, 2], [1]), "one length"),
        (lambda: problem(parameters=(SIZE, SIZE)), "listed twice"),
        (lambda: problem().fix({"rat": 1}), "Did you mean 'rate'"),
        (lambda: least_squares(problem(weight=TIMES == 0)), r"fewer points \(1\) than free parameters \(3\)"),
        (lambda: least_squares(problem(), starts=0), "starts is 0"),
        (lambda: least_squares(dataclasses.replace(problem(), data=(TIMES[1:], 9.0, 0.0))), "39 predicted"),
    ],
)
def test_bad_problems(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
