import functools

import jax
import numpy as np
import pytest

import jaxbg
from jaxbg import InputError, Membrane, Model, Pacing, Reaction, Species, Stimulus, Unpaced
from jaxbg.cardiac import cell
from tests import physics

RT = 8.314 * 310 / 1e3  # pJ/fmol
energy = functools.partial(jaxbg.energy, solver="rodas4")
simulate = functools.partial(jaxbg.simulate, solver="rodas4")


def isomers(rate=1.0):
    return Model(Species("A", 1.0), Species("B", 0.0), Reaction("r", "A <-> B", rate, rate))


def every_law():
    """A cell with a reaction of each rate law, and a stimulus that a divalent ion carries."""
    return Model(
        Membrane(
            1e5,
            -20.0,
            stimulus=Stimulus(10.0, 3e-3, start=0.01, period=0.1, carrier=("Cai", "Cae"), valence=2),
        ),
        Species("Cai", 0.1, K=1.0),
        Species("Cae", 1.5, K=1.0, chemostat=True),
        Species("B", 0.2, K=2.0),
        Species("BCa", 0.0, K=0.5),
        Reaction("pore", "Cai <-> Cae", kappa=0.1, zf=2.0, law="ghk"),
        Reaction("leak", "Cai <-> Cae", kappa=0.05, zf=2.0, law="linear"),
        Reaction("binding", "B + Cai <-> BCa", kappa=100.0),
        Reaction("pump", "Cai <-> Cae", kappa=0.3, zf=2.0, law="source"),
    )


# The references come from another solver, with a coarser quadrature of the upstroke.
@pytest.mark.parametrize(("variant", "expected"), [("A", 42.553), ("B", 46.806), ("C", 45.996)])
def test_the_second_action_potential_takes_the_papers_energy(variant, expected):
    found = energy(cell(variant), Pacing(beats=2))
    assert found.total == pytest.approx(expected, rel=1e-3)
    assert abs(found.imbalance) < 1e-4 * found.total
    assert sum(found.by_component.values()) == pytest.approx(found.total)
    assert (found.start, found.end) == pytest.approx((1.3, 1.3 + found.run.beats.apd90[-1] / 1e3))


def test_the_quadrature_agrees_with_a_fine_trapezoid_rule():
    found = energy(cell(), Pacing(beats=2))
    times = 0.3 + (found.end - found.start) * np.linspace(0, 1, 3000) ** 3
    traces = jaxbg.power(simulate(cell(), Pacing(beats=2), times=times))
    assert found.total == pytest.approx(np.trapezoid(traces.total, times), rel=2e-5)


def test_the_pumps_affinities_sum_to_its_driving_force():
    model = cell("C")
    run = simulate(model, Pacing(), times=[0.2, 0.4])
    found = jaxbg.power(run)
    molar = {name: 1e-3 * model[name] for name in ("MgATP", "MgADP", "Pi", "H")}
    hydrolysis = -11.9 + RT * np.log(molar["MgATP"] / (molar["MgADP"] * molar["Pi"] * molar["H"]))
    work = 3 * RT * np.log(140 / 10) + 2 * RT * np.log(145 / 5.4) - 96485e-6 * run["V"]
    total = sum(found.affinity(f"NaK_R{step}") for step in range(1, 16))
    assert total / 1e3 == pytest.approx(hydrolysis - work, rel=1e-6)
    assert found.potential("Nae") - found.potential("Nai") == pytest.approx(1e3 * RT * np.log(14))


@pytest.mark.parametrize("rate", [1.0, 1e6, 1e14])
def test_mixing_into_an_empty_species_dissipates_rt_ln_2_at_any_speed(rate):
    found = energy(isomers(rate), Unpaced(30.0))
    assert found.total == pytest.approx(RT * np.log(2), rel=1e-4)
    assert found.stored == pytest.approx(-RT * np.log(2), rel=1e-6)


def test_a_resistor_takes_the_energy_of_the_capacitor():
    model = Model(Membrane(1e5, -80.0), Reaction("leak", "<->", kappa=1.0, zf=1.0, law="linear"))
    assert energy(model, Unpaced(10.0)).total == pytest.approx(0.5 * 1e-10 * 0.08**2 * 1e12, rel=1e-4)


def test_a_clamps_work_closes_the_budget():
    ramp = jaxbg.VoltageClamp([(1.0, -50.0, 20.0)])
    found = jaxbg.power(simulate(every_law(), ramp, times=np.linspace(0.1, 0.9, 400)))
    gained = np.trapezoid(found.supplies.sum(axis=-1) - found.total, found.t)
    assert gained == pytest.approx(found.stored[-1] - found.stored[0], rel=1e-3)
    assert abs(np.trapezoid(found.by_supplier["stimulus"], found.t)) > 0.1 * abs(gained)


@pytest.mark.parametrize("stimulus", ["conservative", "nonconservative"])
@pytest.mark.parametrize("variant", "ABC")
def test_the_cell_obeys_physics(variant, stimulus):
    physics.check_physics(cell(variant), Pacing(beats=2, stimulus=stimulus), None, solver="rodas4")


def test_the_cell_dies_without_chemostats():
    physics.check_equilibrium(cell(), 1e9, solver="rodas4")


def test_an_empty_ion_gives_finite_power():
    physics.check_physics(cell().set(Nai=0.0), Pacing(), None, solver="rodas4")


def test_every_rate_law_obeys_physics():
    physics.check_physics(every_law(), Pacing(beats=2), 1e4, solver="rodas4")
    found = energy(every_law(), Pacing(beats=2), over="beat")
    assert all(abs(supplied) > 10 * abs(found.imbalance) for supplied in found.by_supplier.values())
    assert found.by_reaction["pump"] == 0


def test_the_checks_can_fail():
    with pytest.raises(AssertionError, match="not at equilibrium"):
        physics.check_equilibrium(isomers(), 0.1, solver="rodas4")
    with pytest.warns(jaxbg.DriftWarning):
        run = simulate(cell(), Pacing(stimulus="nonconservative"))
    with pytest.raises(AssertionError, match="a total moved"):
        physics.check_conservation(run, Pacing())


def test_a_list_of_periods_and_an_earlier_run_lead_to_the_same_beat():
    model = cell()
    listed = energy(model, Pacing([1.0, 0.8, 0.9]))
    resumed = energy(model, Pacing(0.9), start=simulate(model, Pacing([1.0, 0.8])))
    assert listed.start == pytest.approx(2.1)
    assert (resumed.start, resumed.total) == pytest.approx((listed.start, listed.total), rel=1e-6)


def test_no_action_potential_gives_no_made_up_energy():
    weak = Pacing(amplitude=1.0)
    assert np.isnan(energy(cell(), weak).total)
    assert energy(cell(), weak, over="beat").total > 0


def test_an_empty_chemostat_is_warned_of():
    with pytest.warns(UserWarning, match="chemostat Cae is empty"):
        assert np.isfinite(energy(every_law().set(Cae=0.0), Unpaced(0.01)).total)


def test_jit_vmap_and_grad_agree_with_finite_differences():
    model, pacing, names = every_law(), Pacing(beats=2), ("kappa:pore", "Cae", "Cm")

    def total(model):
        return energy(model, pacing, over="beat", rtol=1e-7).total

    members = [model, model.set(Cae=2.0), model.with_values(-model.values)]
    batch = model.with_values(np.stack([member.values for member in members]))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(batch)
    assert np.isnan(values[2])
    assert np.all(np.isfinite(gradients.values[:2]))
    for row, member in enumerate(members[:2]):
        assert float(values[row]) == pytest.approx(total(member), rel=1e-5)
        for name in names:
            up, down = (total(member.set({name: member[name] * factor})) for factor in (1.01, 0.99))
            assert float(gradients[name][row]) == pytest.approx((up - down) / (0.02 * member[name]), rel=1e-3)


def test_mistakes_are_named():
    for arguments, options, cause in [
        ((cell(), Pacing()), {"over": "cycle"}, "Unknown span"),
        ((isomers(), Unpaced(1.0)), {"over": "beat"}, "Leave `over` out"),
        ((cell(), jaxbg.VoltageClamp([(1.0, 0.0)])), {}, r"power\(run\)"),
        ((isomers(), Pacing()), {}, "no stimulus"),
    ]:
        with pytest.raises(InputError, match=cause):
            energy(*arguments, **options)


def test_the_power_of_a_long_run_with_a_timed_change():
    run = simulate(isomers(), Unpaced(2.0), changes=jaxbg.Change(1.0, A=3.0), times=np.linspace(0.1, 1.9, 5000))
    expected = RT * (run["A"] - run["B"]) * np.log(run["A"] / run["B"])
    np.testing.assert_allclose(jaxbg.power(run).dissipation[:, 0], expected, rtol=2e-3)
