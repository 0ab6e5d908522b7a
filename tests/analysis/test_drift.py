import warnings

import jax
import numpy as np
import pytest

from jaxbg import DriftWarning, InputError, Model, Pacing, Species, Stimulus, drift, simulate
from jaxbg.cardiac import cell

LEAKY = Pacing(stimulus="nonconservative")
PULSE = 0.03 * 153400 / 96485  # fmol


@pytest.mark.parametrize("variant", "ABC")
def test_only_a_nonconservative_stimulus_on_conserved_charge_drifts(variant):
    assert drift(cell(variant)).drifts is False
    found = drift(cell(variant), LEAKY)
    assert found.drifts is (variant != "C")
    assert found.broken == ({} if variant == "C" else {"charge": pytest.approx(PULSE)})


def test_the_message_names_the_moiety_the_size_and_the_remedy():
    assert "'charge' by +0.0477 fmol" in drift(cell(), LEAKY).message
    assert "conservative stimulus, which K carries" in drift(cell(), LEAKY).message


def test_each_carrier_that_is_offered_mends_the_drift():
    bare = cell("A").with_stimulus(Stimulus(300.0, 1e-4))
    found = drift(bare)
    assert found.drifts
    assert "carrier=('Ki', 'Ke')" in found.message
    assert {ion: valence for ion, _, _, valence in found.carriers} == {"K": 1, "Na": 1, "Ca": 2}
    for _, inside, outside, valence in found.carriers:
        assert not drift(bare.with_stimulus(Stimulus(300.0, 1e-4, carrier=(inside, outside), valence=valence))).drifts


@pytest.mark.parametrize(
    ("carrier", "broken"),
    [
        (("Cai", "Cae"), {"charge": -PULSE}),
        (("Ki", "Nae"), {"total K": PULSE, "total Na": -PULSE}),
    ],
)
def test_a_wrong_carrier_drifts_too(carrier, broken):
    model = cell("A").with_stimulus(Stimulus(300.0, 1e-4, carrier=carrier))
    assert drift(model).broken == pytest.approx(broken)


def test_one_permeant_ion_that_is_held_constant_frees_the_charge():
    model = cell()
    found = drift(model.with_chemostats(*model.chemostats, "Ki"), LEAKY)
    assert not found.drifts
    assert "charge" not in found.names


def test_the_drift_scales_with_the_pulse_in_a_batch_and_under_jax():
    model = cell()
    assert not drift(model, Pacing(amplitude=0.0, stimulus="nonconservative")).drifts
    batch = model.with_values(np.stack([model.values, model.set(Cm=2 * model["Cm"]).values]))
    assert drift(batch, LEAKY).broken["charge"] == pytest.approx([PULSE, 2 * PULSE])
    assert drift(batch, LEAKY).carriers == drift(model, LEAKY).carriers
    slope = jax.grad(lambda a: drift(model, Pacing(amplitude=a, stimulus="nonconservative")).changes[-1])(300.0)
    assert float(slope) == pytest.approx(PULSE / 300)


def test_simulate_warns_of_drift_and_of_nothing_else():
    with pytest.warns(DriftWarning, match="charge") as caught:
        simulate(cell(), LEAKY, solver="rodas4")
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", DriftWarning)
        simulate(cell(), Pacing(), solver="rodas4")
        simulate(cell("C"), LEAKY, solver="rodas4")
        jax.eval_shape(lambda model: simulate(model, LEAKY, solver="rodas4", traces="none").status, cell())


def test_the_two_forms_of_the_voltage_agree():
    differential, algebraic = (
        simulate(cell(), Pacing(beats=20), voltage=form, solver="rodas4") for form in ("differential", "algebraic")
    )
    assert algebraic.beats.apd90 == pytest.approx(differential.beats.apd90, abs=0.01)
    assert algebraic["V"] == pytest.approx(differential["V"], abs=0.01)
    assert differential.form != algebraic.form


def test_the_algebraic_voltage_needs_conserved_charge():
    with pytest.raises(InputError, match="no ion carries"):
        simulate(cell(), LEAKY, voltage="algebraic")
    with pytest.raises(InputError, match="does not conserve charge"):
        simulate(cell("C"), Pacing(), voltage="algebraic")


def test_a_model_without_a_membrane_is_refused():
    with pytest.raises(InputError, match="no membrane"):
        drift(Model(Species("A", 1.0)), Pacing(amplitude=1.0, duration=1e-3))
