"""Imported models through the solvers and the commands."""

import jax
import myokit
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxbg
from jaxbg.io.foreign import load_foreign
from tests.io.foreign_files import SMALL_CELL, edited_cell, small_model

SOLVING = {"solver": "rodas4"}


@pytest.fixture(scope="module")
def cell():
    return load_foreign(SMALL_CELL)


def plain(numbers):
    return {name: float(number) for name, number in numbers.items()}


def reference_apd90():
    """From Myokit's own evaluation of the file, and SciPy's integrator."""
    own = myokit.load_model(str(SMALL_CELL))
    arguments = [*(myokit.Name(state) for state in own.states()), myokit.Name(own.binding("pace"))]
    inlined = [state.rhs().clone(expand=True, retain=[own.binding("pace")]) for state in own.states()]

    def run(y, span, pace):
        def rate(t, y):
            values = dict(zip(arguments, map(myokit.Number, (*y, pace)), strict=True))
            return [expression.eval(values) for expression in inlined]

        return solve_ivp(rate, span, y, "LSODA", rtol=1e-9, atol=1e-12, dense_output=True)

    rest = run(own.initial_values(as_floats=True), (-50, 0), 0)
    after = run(run(rest.y[:, -1], (0, 1), 1).y[:, -1], (1, 400), 0)
    times = np.arange(1, 400, 0.002)
    voltage = after.sol(times)[0]
    return times[voltage > 0.9 * rest.y[0, -1] + 0.1 * voltage.max()][-1]


def test_simulate_takes_the_file(cli):
    result = cli("simulate", SMALL_CELL, "--beats", 1, "--solver", "rodas4", "--json")
    assert result.json["beats"][0]["apd90_ms"] == pytest.approx(reference_apd90(), abs=0.02)


def test_a_run_goes_on_from_another(cell):
    whole = jaxbg.simulate(cell, jaxbg.Pacing(beats=4), **SOLVING)
    half = jaxbg.simulate(cell, jaxbg.Pacing(beats=2), **SOLVING)
    rest = jaxbg.simulate(cell, jaxbg.Pacing(beats=2), start=half, **SOLVING)
    assert plain(rest.final) == pytest.approx(plain(whole.final), rel=1e-9)
    assert whole.current("stimulus").min() == pytest.approx(-50) and whole.unit("IK") == "A/F"


def test_gradients_hold_across_a_switch_at_which_a_rate_jumps(cell):
    """The gate starts to recover at a threshold, so the next beat feels the moment of that switch."""

    def apd90(values, rtol=None):
        pacing = jaxbg.Pacing(period=0.4, beats=2)
        return jaxbg.simulate(cell.with_values(values), pacing, traces=None, rtol=rtol, **SOLVING).beats.apd90[-1]

    gradient = jax.grad(apd90)(cell.values)
    for name in ("gK", "gNa", "Ko"):
        step = 1e-3 * cell[name]
        up, down = (apd90(cell.set({name: cell[name] + s}).values, 1e-8) for s in (step, -step))
        assert gradient[cell.position(name)] == pytest.approx((up - down) / (2 * step), rel=2e-3)
    _, forward = jax.jvp(apd90, (cell.values,), (cell.values,))
    assert float(forward) == pytest.approx(float(gradient @ cell.values), rel=1e-8)


@pytest.mark.parametrize("after", [0.2, 30])
def test_gradients_hold_where_a_switch_changes_its_own_speed_and_sets_off_another(tmp_path, after):
    """x reaches the level at (level - x) / before. The latch, as in Viswanathan et al. (1999), then leaves 0."""
    equations = (
        f"level = 1\nbefore = 2\nafter = {after}\ndot(late) = if(latch > 0, 1, 0)\n"
        "dot(latch) = if(x < level, -latch, 1)\ndot(x) = if(x < level, before, after)"
    )
    model = small_model(tmp_path, equations, late=0, latch=0, x=0.2)

    def ends(values):
        final = jaxbg.simulate(model.with_values(values), jaxbg.Unpaced(1.0), rtol=1e-7, **SOLVING).final
        return final["late"], final["x"]

    late, x = jax.jacrev(ends)(model.values)
    columns = np.array([model.position(name) for name in ("x", "level", "before")])
    sooner = np.array([0.5, -0.5, 0.2])
    assert late[columns] == pytest.approx(sooner, rel=1e-3)
    assert x[columns] == pytest.approx(after * sooner + [0, 1, 0], rel=1e-3)


def test_a_test_of_a_magnitude_is_a_switch_too(tmp_path):
    model = small_model(tmp_path, "width = 0.2\ndot(x) = 2\ndot(stay) = if(abs(x) < width, 1, 0)", x=-0.1, stay=0)

    def stay(values):
        return jaxbg.simulate(model.with_values(values), jaxbg.Unpaced(1.0), **SOLVING).final["stay"]

    gradient = jax.grad(stay)(model.values)
    assert [gradient[model.position(name)] for name in ("width", "x")] == pytest.approx([0.5, -0.5], rel=1e-3)


def test_the_multipliers_include_the_moment_of_a_switch(cell):
    """Against differences of whole beats. The gate's mode is all in that moment."""
    steady = jaxbg.steady_state(cell, jaxbg.Pacing(period=0.4), rtol=1e-8, **SOLVING)
    states = ("V", "h", "Nai", "Ki", "Cai")

    def beat(name, factor):
        start = steady.model.set({name: steady.model[name] * factor})
        final = jaxbg.simulate(start, steady.pacing, traces=None, rtol=1e-10, **SOLVING).final
        return np.array([final[state] / steady.model[state] for state in states])

    expected = np.linalg.eigvals([(beat(name, 1.001) - beat(name, 0.999)) / 0.002 for name in states])
    expected = sorted((value for value in expected.real if abs(value) > 0.01), key=abs, reverse=True)[1:]
    assert len(expected) > 1
    assert steady.multipliers[: len(expected)].real == pytest.approx(expected, rel=5e-3)


def test_a_drug_at_no_dose_leaves_the_gradient_as_it_is_without_the_drug(cell, tmp_path):
    """One branch is worked out before the run and the other during it. Both divide by the dose."""
    drug = "dose = 0\nic50 = 2\nfree = if(dose > 0, 1 - 1 / (1 + (ic50 / dose)^0.8), 1)\n"
    by_voltage = "if(dose > 0, 1 / (1 + exp(membrane.V / 50) / (ic50 / dose)^0.8), 1)"
    dosed = load_foreign(edited_cell(tmp_path, ("IK = gK *", f"{drug}IK = free * {by_voltage} * gK *")))

    def gradient(model):
        def apd90(values):
            return jaxbg.simulate(model.with_values(values), jaxbg.Pacing(beats=1), traces=None, **SOLVING).beats.apd90

        return dict(zip(model.names, jax.grad(lambda values: apd90(values)[0])(model.values).tolist(), strict=True))

    assert gradient(dosed) == pytest.approx(gradient(cell) | {"dose": 0, "ic50": 0}, rel=1e-6)


def test_a_sigmoid_of_a_state_that_rises_far_does_not_overflow(tmp_path):
    """As in the release gate of Hund and Rudy (2004), whose exponent starts below 0 and passes 700."""
    model = small_model(tmp_path, "dot(ca) = 0.1\ndot(open) = 1 / (1 + exp((ca - 4e-4) / 2.5e-5))", ca=1e-4, open=0)

    def opened(values):
        return jaxbg.simulate(model.with_values(values), jaxbg.Unpaced(1.0), rtol=1e-8, **SOLVING).final["open"]

    assert opened(model.values) == pytest.approx(2.5e-4 * np.log1p(np.exp(12)), rel=1e-5)
    assert jax.grad(opened)(model.values)[model.position("ca")] == pytest.approx(-10 / (1 + np.exp(-12)), rel=1e-3)


def test_a_gate_that_was_saved_just_below_zero_can_jump(tmp_path):
    """As in Priebe and Beuckelmann (1998). It opens late in a window, where time has few digits to spare."""
    equations = "dot(V) = 100\n    in [mV]\ndot(gate) = if(V > 18, 1e5 * (1 - gate), 0) - 1e3 * gate"
    model = small_model(tmp_path, equations, V=-80, gate=-1e-136)
    assert jaxbg.simulate(model, jaxbg.Unpaced(1.0), rtol=1e-7, **SOLVING).final["gate"] == pytest.approx(100 / 101)


def test_the_steady_state_is_where_long_pacing_ends_and_depends_on_the_charge(cell):
    found = []
    for start in (cell, cell.set(Ki=120)):
        steady = jaxbg.steady_state(start, jaxbg.Pacing(), **SOLVING).beat.columns
        paced = jaxbg.simulate(start, jaxbg.Pacing(beats=3000), traces=None, **SOLVING).beats[-1].columns
        assert plain(steady) == pytest.approx(plain(paced), rel=1e-4)
        found.append(steady["Ki_mM"])
    assert found[0] - found[1] > 15


def test_a_stimulus_that_breaks_the_law_leaves_no_steady_state(cell):
    with pytest.raises(jaxbg.ComputationError, match="charge"):
        jaxbg.steady_state(cell, jaxbg.Pacing(stimulus="nonconservative"), **SOLVING)


def test_energy_says_why_it_cannot_apply(cli):
    result = cli("energy", SMALL_CELL)
    assert result.status == 2 and "bond graph" in result.err


def test_ten_tusscher_has_myokits_apd90_and_reaches_its_steady_state(shared):
    model = load_foreign(shared / "data" / "cellml" / "ten_tusscher_model_2006_epi.cellml")
    beats = jaxbg.simulate(model, jaxbg.Pacing(beats=1500), traces=None, **SOLVING).beats
    assert beats.apd90[19] == pytest.approx(306.165, abs=0.02)  # Myokit 1.41 at a tolerance of 1e-10
    steady = jaxbg.steady_state(model, jaxbg.Pacing(), **SOLVING)
    assert plain(steady.beat.columns) == pytest.approx(plain(beats[-1].columns), rel=1e-4)
