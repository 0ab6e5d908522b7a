"""Steady states against closed forms: a paced model whose beat is Ricker's map, and a network at rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbg
from jaxbg import Model, Pacing, Reaction, Species, steady_state
from jaxbg.network.base import Quantity, Stimulus
from jaxbg.reduce.equations import DRIVE, EquationModel, Equations, EquationStructure, Output, State
from jaxbg.solve.expression import as_expr, symbol, symbols

SOLVING = {"solver": "rodas4", "rtol": 1e-8}
SLOW = 1e-3  # 1/s


def ricker_model():
    """In the pulse z copies x. In the 1 s after it, x becomes x exp(r (1 - x / a)).

    a and b meet slowly and keep their product, so the steady x is sqrt(a b), with the multiplier 1 - r.
    """
    names = {"V": -80.0, "x": 0.7, "z": 0.7, "a": 0.9, "b": 1.6}
    v, x, z, a, b = states = symbols("y", 5)
    rates = [
        100 * (100 * DRIVE * x - 80 - v),
        (1 - DRIVE) * symbol("r") * x * (1 - z / a),
        100 * DRIVE * (x - z),
        SLOW * a * (b - a) + symbol("leak") * DRIVE,
        SLOW * b * (a - b),
    ]
    by_name = dict(zip(names, states, strict=True))
    equations = Equations(
        tuple(State(n, s, symbol(n), rate, as_expr(0.01)) for (n, s), rate in zip(by_name.items(), rates, strict=True)),
        outputs={name: Output(state, "") for name, state in by_name.items()},
        restart=by_name,
        voltage=0,
        invariants={"product": a * b},
    )
    quantities = [Quantity(name, "", "initial") for name in names]
    quantities += [Quantity("r", "", "parameter", "positive"), Quantity("leak", "", "parameter")]
    structure = EquationStructure("ricker", tuple(quantities), Stimulus(1.0, 0.5, 0.0, 1.5), equations)
    return EquationModel(np.array([*names.values(), 1.5, 0.0]), structure)


RICKER = ricker_model()
# A binding step, beside a Brusselator, which oscillates when its fuel is above 2.
NETWORK = Model(
    [Species("P", 3.0), Species("Q", 1.0), Species("PQ", 0.0), Species("X", 0.5), Species("Y", 0.5)],
    [Species(name, level, chemostat=True) for name, level in {"A": 1, "fuel": 1, "D": 1e-12, "E": 0}.items()],
    Reaction("bind", "P + Q <-> PQ", 2e-3, 1e-3),
    Reaction("feed", "A <-> X", 1.0, 1e-12),
    Reaction("grow", "2 X + Y <-> 3 X", 1.0, 1e-12),
    Reaction("turn", "fuel + X <-> Y + D", 1.0, 1.0),
    Reaction("drain", "X <-> E", 1.0, 1.0),
)


def iterated(r, length):
    x = [0.5]
    for _ in range(5000):
        x.append(x[-1] * np.exp(r * (1 - x[-1])))
    return 1.2 * np.array(x[-length:])


def bound(p, q):
    half = (p + q + 0.5) / 2
    return half - (half**2 - p * q) ** 0.5


def test_the_fixed_point_keeps_a_curved_law_and_has_the_known_multipliers():
    steady = steady_state(RICKER, Pacing(), **SOLVING)
    assert steady.period_beats == 1
    np.testing.assert_allclose([steady["x"], steady.model["a"], steady.final["b"]], 1.2, rtol=1e-6)
    np.testing.assert_allclose([steady.v_peak, steady.apd90], [40, 500 + 10 * np.log(10)], rtol=1e-6)
    np.testing.assert_allclose(steady.multipliers, [np.exp(-2 * SLOW * 1.2 * 1.5), -0.5], atol=1e-4)
    assert steady.slowest_time_constant == pytest.approx(1 / (2 * SLOW * 1.2), rel=1e-2)
    assert steady.notes.windows < 80  # pacing would need 4000


@pytest.mark.parametrize(("r", "length"), [(1.97, 1), (2.03, 2), (2.3, 2), (2.6, 4), (3.12, 3)])
def test_a_longer_rhythm_is_found_from_its_largest_beat(r, length):
    steady = steady_state(RICKER.set(r=r), Pacing(), **SOLVING)
    expected = iterated(r, length)
    assert steady.period_beats == length
    np.testing.assert_allclose(steady.beats.v_peak, 100 * np.roll(expected, -expected.argmax()) - 80, atol=1e-3)
    np.testing.assert_allclose(steady.simulate(2 * length).beats.v_peak[length:], steady.beats.v_peak, atol=1e-3)


def test_a_start_on_the_unstable_orbit_ends_in_alternans():
    assert steady_state(RICKER.set(r=2.3, x=1.2, z=1.2, a=1.2, b=1.2), Pacing(), **SOLVING).period_beats == 2


def test_chaos_is_a_failure():
    with pytest.raises(jaxbg.NoSteadyState, match="did not settle into a rhythm that repeats within 4 beats"):
        steady_state(RICKER.set(r=2.8), Pacing(), max_beats=300, **SOLVING)
    failed = steady_state(RICKER.set(r=2.8), Pacing(), max_beats=300, throw=False, **SOLVING)
    assert (failed.reason, failed.period_beats) == ("it did not settle", 0)
    assert np.isnan([failed.apd90, failed["x"], *failed.model.values, *failed.multipliers]).all()


def test_a_law_that_the_stimulus_breaks_is_named():
    with pytest.raises(jaxbg.NoSteadyState, match=r"drifts.*'product'"):
        steady_state(RICKER.set(leak=1e-3), Pacing(), **SOLVING)


def test_transformations_compose_and_a_failed_member_spoils_no_other():
    def peak(a, r, leak):
        steady = steady_state(RICKER.set(a=a, r=r, leak=leak), Pacing(), max_beats=300, **SOLVING)
        return steady.v_peak, steady.status

    def total(a):
        r, leak = jnp.array([1.5, 2.3, 2.8, 1.5, -1.0]), jnp.array([0, 0, 0, 1e-3, 0])
        peaks, statuses = jax.vmap(peak, (None, 0, 0))(a, r, leak)
        return jnp.nansum(peaks), (peaks, statuses)

    slope, (peaks, statuses) = jax.jit(jax.grad(total, has_aux=True))(0.9)
    x = np.array([1.2, iterated(2.3, 2).max()])
    assert statuses.tolist() == [0, 0, 4, 6, 3]
    np.testing.assert_allclose(peaks, [*(100 * x - 80), np.nan, np.nan, np.nan], rtol=1e-5)
    assert slope == pytest.approx(100 * x.sum() / (2 * 0.9), rel=1e-5)


def test_forward_mode_through_alternans_agrees_with_the_map():
    def peaks(numbers):
        model = RICKER.set(r=numbers[0], x=numbers[1], b=numbers[2])
        return steady_state(model, Pacing(numbers[3]), **SOLVING).beats.v_peak[:2]

    x, higher, lower = (np.sort(iterated(r, 2))[::-1] for r in (2.3, 2.3 + 1e-6, 2.3 - 1e-6))
    by_r = 100 * (higher - lower) / 2e-6
    # The time for growth is the period less the pulse, so it acts as r does.
    expected = np.array([by_r, [0, 0], 100 * x / (2 * 1.6), 2.3 * by_r]).T
    np.testing.assert_allclose(jax.jacfwd(peaks)(jnp.array([2.3, 0.7, 1.6, 1.5])), expected, rtol=1e-4, atol=1e-5)


def test_a_network_comes_to_rest_within_its_moieties():
    rest = steady_state(NETWORK, jaxbg.Unpaced(1.0), **SOLVING)
    complex_ = bound(3.0, 1.0)
    np.testing.assert_allclose([rest["PQ"], rest["P"], rest["X"], rest["Y"]], [complex_, 3 - complex_, 1, 1], 1e-9)
    assert rest.slowest_time_constant == pytest.approx(1 / (2e-3 * (4 - 2 * complex_) + 1e-3))
    with pytest.raises(jaxbg.InputError, match="not paced"):
        _ = rest.apd90


@pytest.mark.parametrize("start", [{}, {"X": 1.0, "Y": 3.0, "P": 0.0}])
def test_an_oscillator_has_no_state_of_rest(start):
    with pytest.raises(jaxbg.NoSteadyState, match="may oscillate"):
        steady_state(NETWORK.set(fuel=3.0, **start), **SOLVING)


def test_a_state_of_rest_is_differentiated_by_totals_and_chemostats():
    def outputs(numbers):
        rest = steady_state(NETWORK.set(P=numbers[0], fuel=numbers[1]), **SOLVING)
        return rest["PQ"] + rest["Y"]

    slopes = jax.vmap(jax.grad(outputs))(jnp.array([[3.0, 1.0], [0.5, 1.5], [3.0, -1.0]]))
    expected = [[jax.grad(bound)(3.0, 1.0), 1], [jax.grad(bound)(0.5, 1.0), 1], [0, 0]]
    np.testing.assert_allclose(slopes, expected, rtol=1e-7)


def test_sensitivity_to_the_totals_of_a_network():
    table = jaxbg.moiety_sensitivity(NETWORK, of="PQ", **SOLVING)
    by_total = dict(zip(table.inputs.tolist(), table.derivatives, strict=True))
    assert [by_total[3.0], by_total[1.0]] == pytest.approx(np.array(jax.grad(bound, (0, 1))(3.0, 1.0)), rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Pacing(), RICKER), {}, "takes a model and then"),
        ((RICKER, Pacing([1.0, 2.0])), {}, "one period"),
        ((RICKER, Pacing()), {"max_period_beats": 0}, "max_period_beats is 0"),
        ((RICKER.with_values(np.ones((2, 7))),), {}, "batch"),
        ((NETWORK, Pacing()), {}, "no membrane"),
    ],
)
def test_bad_requests_are_refused(arguments, options, message):
    with pytest.raises(jaxbg.InputError, match=message):
        steady_state(*arguments, **options)


def test_the_steady_trace_answers_to_the_law_and_not_to_the_start():
    table = jaxbg.trace_sensitivity(RICKER, Pacing(), "x", ["a", "x"], steady=True, times=[0.2, 1], **SOLVING)
    np.testing.assert_allclose([table["a"], table["x"]], [[0.6, 0.6], [0, 0]], atol=1e-5)
