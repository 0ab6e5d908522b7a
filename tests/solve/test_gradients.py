import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxbg

TIGHT = {"solver": "rodas4", "rtol": 1e-8}
DEFAULT_RTOL = jaxbg.Kvaerno4.default_rtol
TIMES = np.array([0.0, 0.1, 0.7, 1.0])


def isomers(**changes):
    species = [jaxbg.Species("A", 2.0, K=3.0), jaxbg.Species("B", 0.0, K=0.5)]
    return jaxbg.Model(species, jaxbg.Reaction("r", "A <-> B", kappa=0.8)).set(changes)


def closed_form(model, duration):
    forward, reverse = model["kappa:r"] * model["K:A"], model["kappa:r"] * model["K:B"]
    rest = (model["A"] + model["B"]) * forward / (forward + reverse)
    decay = (model["B"] - rest) * jnp.exp(-(forward + reverse) * duration * TIMES)
    return jnp.concatenate([rest + decay, -(forward + reverse) * decay, rest + decay[-1:]])


def simulated(model, duration):
    run = jaxbg.simulate(model, jaxbg.Unpaced(duration), times=duration * TIMES, **TIGHT)
    return jnp.concatenate([run["B"], run.flux("r"), run.final["B"][None]])


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_jacobians_match_a_closed_form_also_from_rest(transform):
    jacobian = jax.jit(transform(simulated, argnums=(0, 1)))
    for model in (isomers(), isomers(B=12.0)):
        expected = transform(closed_form, argnums=(0, 1))(model, 0.9)
        for ours, exact in zip(jax.tree.leaves(jacobian(model, 0.9)), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, exact, atol=2e-5, rtol=1e-4)


def test_derivatives_work_outside_jit_and_transpose():
    model, direction = isomers(), isomers(B=1.0)
    _, expected = jax.jvp(lambda m: closed_form(m, 0.9), (model,), (direction,))
    _, push = jax.linearize(lambda m: simulated(m, 0.9), model)
    np.testing.assert_allclose(push(direction), expected, atol=1e-4)
    gradient = eqx.filter_grad(lambda m: simulated(m, 0.9).sum())(model)
    assert gradient.values @ direction.values == pytest.approx(float(push(direction).sum()), rel=1e-10)


def test_second_derivatives_are_refused():
    with pytest.raises(jaxbg.InputError, match="Second derivatives"):
        jax.make_jaxpr(jax.hessian(lambda duration: simulated(isomers(), duration).sum()))(0.9)


@pytest.mark.parametrize("lanes", [None, 3])
def test_a_failed_member_spoils_no_other(lanes):
    def last(rate, start):
        model = isomers().set({"kappa:r": rate, "A": start})
        return jaxbg.simulate(model, jaxbg.Unpaced(0.9), times=[0.63], lanes=lanes, **TIGHT)

    def loss(rate):
        runs = jax.vmap(last, (None, 0))(rate, jnp.array([2.0, -1.0, np.nan, 4.0]))
        traces = runs["B"][:, 0]
        return jnp.where(runs.ok, traces, 0).sum(), (runs.ok, traces)

    gradient, (ok, traces) = jax.jit(jax.grad(loss, has_aux=True))(0.8)
    assert ok.tolist() == [True, False, False, True]
    assert np.isnan(traces[1:3]).all()
    exact = jax.grad(lambda rate: closed_form(isomers().set({"kappa:r": rate}), 0.9)[2])(0.8)
    assert gradient == pytest.approx(3 * float(exact), rel=1e-5)


def cell_outputs(model, pacing, **solving):
    run = jaxbg.simulate(model, pacing, times=[0.42], **solving)
    beat = run.beats[-1]
    return jnp.stack([beat.apd90, beat.v_dia, beat.v_peak, beat.ca_peak, beat["Nai_mM"], run["V"][0]])


@pytest.mark.parametrize("variant", "ABC")
def test_the_cells_gradients_match_tight_differences(variant):
    inputs = jaxbg.cardiac.cell(variant), jaxbg.Pacing(1.0, 2, amplitude=320.0, duration=1e-4, start=0.3)
    flat, unflatten = ravel_pytree(inputs)
    flat = np.asarray(flat)
    jacobian = jax.jit(jax.jacrev(lambda x, rtol: cell_outputs(*unflatten(x), rtol=rtol)))

    def tight(factors):
        return np.array(cell_outputs(*jax.tree.map(np.asarray, unflatten(flat * factors)), **TIGHT))

    # Every input for the flagship, and every fourth for the others.
    chosen = np.arange(len(flat))[:: 1 if variant == "B" else 4]
    steps = 1e-3 * np.eye(len(flat))[chosen]
    differences = np.array([(tight(1 + step) - tight(1 - step)) / 2e-3 for step in steps]).T
    assert np.sum(np.abs(differences[0]) > 1) > 5
    # The differences themselves are good to about 1e-5 of the output.
    allowed = 1e-3 * np.abs(differences) + 1e-5 * np.abs(tight(1))[:, None]
    errors = {rtol: np.abs((jacobian(flat, rtol) * flat)[:, chosen] - differences) for rtol in (1e-8, DEFAULT_RTOL)}
    assert (errors[1e-8] / allowed).max() < 1
    assert (errors[DEFAULT_RTOL].max(axis=1) / np.abs(differences).max(axis=1, initial=1e-9)).max() < 1e-3


def test_an_empty_species_has_finite_gradients():
    def peak(model):
        return jaxbg.simulate(model, jaxbg.Pacing(), traces=None, solver="rodas4").beats.v_peak[0]

    gradient = jax.jit(jax.grad(peak))
    for changes in ({"Nai": 0}, {"Ke": 0}, {"Cai": 0, "scale:NCX": 0}):
        assert np.isfinite(gradient(jaxbg.cardiac.cell().set(changes)).values).all()


def test_reverse_mode_keeps_little_for_each_beat():
    def apd(model):
        return jaxbg.simulate(model, jaxbg.Pacing(beats=1000)).beats.apd90[-1]

    residuals = jax.eval_shape(lambda model: jax.vjp(jax.jit(apd), model)[1], jaxbg.cardiac.cell())
    assert 1000 * 36 * 8 < sum(8 * leaf.size for leaf in jax.tree.leaves(residuals)) < 50e6
