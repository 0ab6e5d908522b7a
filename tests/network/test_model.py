import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbg
from jaxbg import Channel, Gate, InputError, Membrane, Model, Pore, Reaction, Species, Transporter

A, B, C = Species("A", 1.0), Species("B", 2.0), Species("C", 3.0, volume=2.0)
IONS = [Membrane(1e4, 0.0), Species("Ki", 140.0, volume=10.0), Species("Ke", 5.0, volume=3.0, chemostat=True)]
GATE = Gate.two_state("n", 10.0, 1.0, 20.0, -1.0, start=0.5)


def test_a_coefficient_counts_in_the_rate_and_in_the_moiety():
    model = Model(A, B, Reaction("r", "2 A <-> B", 3.0, 0.5)).set(A=5.0)
    assert model.stoichiometry.net.ravel().tolist() == [-2, 1]
    assert model.flux(model.amounts) == pytest.approx([3 * 25 - 0.5 * 2])
    run = jaxbg.simulate(model, jaxbg.Unpaced(5.0))
    np.testing.assert_allclose(run["A"] + 2 * run["B"], 9, rtol=1e-14)
    assert run.final["B"] / run.final["A"] ** 2 == pytest.approx(6)


def test_a_species_on_both_sides_is_in_the_rate_alone():
    model = Model(A, B, C, Reaction("r", "A + 0.5 C <-> B + 0.5C", 3.0, 0.5))
    assert model.stoichiometry.net.ravel().tolist() == [-1, 1, 0]
    assert model.flux(model.amounts) == pytest.approx([2 * np.sqrt(3)])
    just_below_zero = np.array([1.0, 2.0, -1e-18])
    assert model.flux(just_below_zero) == 0
    assert np.isfinite(jax.jacrev(model.flux)(just_below_zero)).all()


def test_a_chemostat_stays_constant_and_its_supply_can_be_read():
    model = Model(A, B, Reaction("r", "A <-> B", 3.0, 0.5)).with_chemostats("A")
    run = jaxbg.simulate(model, jaxbg.Unpaced(4.0), rtol=1e-8)
    assert (run["A"] == 1).all()
    np.testing.assert_allclose(run["B"], 6 - 4 * np.exp(-run.t / 2), rtol=1e-6)
    np.testing.assert_allclose(run.supply("A"), 2 * np.exp(-run.t / 2), rtol=1e-4)


def test_a_transient_far_faster_than_the_run_is_resolved():
    model = Model(A, B, Reaction("r", "A <-> B", 3e9, 1e9))
    times = np.append(np.geomspace(1e-11, 1e-8, 7), 10.0)
    run = jaxbg.simulate(model, jaxbg.Unpaced(1e3), times=times)
    np.testing.assert_allclose(run["A"], 0.75 + 0.25 * np.exp(-4e9 * times), atol=1e-4)


def test_conversion_is_the_pseudo_inverse_and_gives_the_constants_back():
    kf, kr = np.array([2.0, 3.0]), np.array([5.0, 7.0])
    model = Model(A, B, C, Reaction("one", "A + B <-> C", kf[0], kr[0]), Reaction("two", "C <-> 2 B", kf[1], kr[1]))
    forward, reverse, _ = model.stoichiometry
    matrix = np.block([[np.eye(2), forward.T], [np.eye(2), reverse.T]])
    expected = np.exp(np.linalg.pinv(matrix) @ np.log([*kf, *kr])) / [1, 1, 1, 1, 2]
    np.testing.assert_allclose([*model.kappa, *model.K], expected)
    np.testing.assert_allclose([model.kf, model.kr], [kf, kr])


def ring(size, last_kf=1.0, last_zf=0.0):
    species = [Species(f"X{i}", 1.0) for i in range(size)]
    steps = [Reaction(f"r{i}", f"X{i} <-> X{i + 1}", 2.0, 2.0) for i in range(size - 1)]
    return [Membrane(1.0), species, steps, Reaction("back", f"X{size - 1} <-> X0", last_kf, 1.0, last_zf)]


def test_broken_detailed_balance_is_refused_with_the_loop_and_an_offer():
    parts = [*ring(3, last_kf=8.0), A, Reaction("aside", "A <-> X0", 1.0, 2.0)]
    with pytest.raises(InputError, match=r"loop r0, r1, back: .* factor of 8 .*rebalance=True.*back: kf=5\.65685"):
        Model(parts)
    mended = Model(parts, rebalance=True)
    np.testing.assert_allclose(mended.kf / mended.kr, [0.5, 0.5, 4, 0.5])


def test_a_long_loop_does_not_hide_a_small_mismatch():
    with pytest.raises(InputError, match=r"factor of 1\.001"):
        Model(ring(600, last_kf=1.001))


def test_a_loop_that_pumps_charge_is_refused():
    with pytest.raises(InputError, match=r"loop r0, r1, back: .* 0\.5 charges"):
        Model(ring(3, last_zf=0.5))


def test_no_values_break_detailed_balance():
    cell = jaxbg.cardiac.cell("A")
    model = cell.with_values(cell.values * np.random.default_rng(0).uniform(0.5, 2, len(cell.values)))
    _, singular, directions = np.linalg.svd(model.stoichiometry.net)
    closed_loops = directions[np.sum(singular > 1e-9) :]
    assert len(closed_loops) > 20
    np.testing.assert_allclose(closed_loops @ np.log(model.kf / model.kr), 0, atol=1e-10)
    np.testing.assert_allclose(closed_loops @ model.stoichiometry.charge, 0, atol=1e-12)


@pytest.mark.parametrize("millivolts", [0.0, 1e-12, -1e-12, 2.6712, 2.6713, -80.0])
def test_a_pore_is_smooth_through_zero(millivolts):
    model = Model(IONS, Channel("K", [], [Pore("K", 2.0)]))
    u = millivolts / model.constants.thermal_voltage

    def flux(u):
        return model.flux(model.amounts, u * model.constants.thermal_voltage * 10)[0]

    def exact(u):
        # Near zero, the Taylor series of u / (1 - exp(-u)).
        factor = 1 + u / 2 + u * u / 12 if abs(millivolts) < 1 else u / -jnp.expm1(-u)
        return 2 * factor * (140 - 5 * jnp.exp(-u))

    for _ in range(3):
        assert float(flux(u)) == pytest.approx(float(exact(u)), rel=1e-9)
        flux, exact = jax.grad(flux), jax.grad(exact)


def test_the_rate_laws_in_affinities_give_the_models_fluxes():
    model = jaxbg.cardiac.cell()
    forward, reverse, charge = model.stoichiometry
    u, potentials = model["V"] / model.constants.thermal_voltage, np.log(model.K * model.amounts)
    affinities = forward.T @ potentials + model.zf * u, reverse.T @ potentials + model.zr * u
    is_pore = [name.split(".")[1:2] in (["Na"], ["K"], ["Ca"]) for name in model.reactions]
    laws = (
        jaxbg.ghk(model.kappa, *affinities, -charge * u),
        jaxbg.marcelin_de_donder(model.kappa, *affinities),
    )
    np.testing.assert_allclose(model.flux(model.amounts, model.charge), np.where(is_pore, *laws), rtol=1e-9, atol=1e-12)


def test_an_ohmic_pore_obeys_ohms_law():
    model = Model(IONS, Channel("K", [GATE], [Pore("K", conductance=4.0)]))
    picoamperes = model.flux(model.amounts, charge=-200.0)[-1] * 96.485
    assert picoamperes == pytest.approx(0.5 * 4 * (-20 - model.constants.thermal_voltage * np.log(5 / 140)))


def test_parts_can_be_added_replaced_and_removed():
    cell = jaxbg.cardiac.cell().set(Ke=7).scale(K=0.5)
    for same in (Model(cell.parts(), name=cell.name), pickle.loads(pickle.dumps(cell))):
        assert same.structure == cell.structure
        np.testing.assert_allclose(same.values, cell.values, rtol=1e-14)
    new = Channel("Kp", [GATE], [Pore("K", 0.5)], count=6.022e8)
    for edited in (cell.replace(new), cell.remove("Kp").add(new)):
        rates = dict(zip(edited.reactions, edited.kf, strict=True))
        assert (rates["Kp.K"], rates["Kp.n.S0"], rates["TRPN"]) == pytest.approx((0.5, 10, 1e6))
        assert (edited["Ke"], edited["scale:K"]) == (7, 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Model(Species("Glucose", 1), B, Reaction("r", "glucos <-> B", 1, 1)),
            "Did you mean 'Glucose'",
        ),
        (lambda: Model(A, B, Reaction("r", "A -> B", 1, 1)), "needs one '<->'"),
        (lambda: Model(A, B, Reaction("r", "A + <-> B", 1, 1)), "Cannot read"),
        (lambda: Model(A, B, Reaction("r", "A <-> B", 1, 0)), "kr of r is 0"),
        (lambda: Model(A, B, Reaction("r", "A <-> B", 1)), "both kf and kr"),
        (lambda: Model(A, B, Reaction("r", "A <-> B", kappa=1)), "needs its K"),
        (lambda: Model(A, B, Reaction("r", "A <-> B", 1, 1, zf=1)), "needs a Membrane"),
        (lambda: Model(A, A), "used twice"),
        (lambda: Model(Species("A", -1)), "A is -1"),
        (lambda: Model(Species("A", np.inf)), "finite"),
        (lambda: Model(Species("a b", 1)), "cannot name"),
        (lambda: Model(), "empty"),
        (lambda: Model(GATE), "not a part"),
        (lambda: Model(C, Transporter("T", [A, B], [Reaction("r", "2 A <-> B", 1, 1)])), "exactly one state"),
        (lambda: Pore("Xx", 1.0), "valence"),
        (
            lambda: Model(IONS, Channel("K", [Gate.two_state(f"g{i}", 1, 0, 1, 0, start=0) for i in range(40)], [])),
            "4096",
        ),
        (lambda: jaxbg.cardiac.cell().set(Kee=1), "Did you mean 'Ke'"),
        (lambda: jaxbg.cardiac.cell().set(Ke=np.nan), "Ke is nan"),
        (lambda: jaxbg.cardiac.cell().set({"LCC.f.O2": 0.5}), "more than 1"),
        (lambda: jaxbg.cardiac.cell().set(Na_S311=1), "with_channel_start"),
        (lambda: jaxbg.cardiac.cell().scale(NXC=2), "Did you mean 'NCX'"),
        (lambda: jaxbg.cardiac.cell("D"), "variant 'D'"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
