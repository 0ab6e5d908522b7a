import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxbg
from jaxbg.reduce.reduced import reduced


def linear_network(size, pairs):
    species = [jaxbg.Species(f"X{i}", float(i % 7 == 0), K=1 + i % 3) for i in range(size)]
    reactions = [jaxbg.Reaction(f"r{n}", f"X{i} <-> X{j}", kappa=1 + n % 2) for n, (i, j) in enumerate(pairs)]
    return jaxbg.Model(species, reactions)


def propagator(model, duration):
    forward, reverse, _ = model.stoichiometry
    return expm(duration * (reverse - forward) @ (model.kf[:, None] * forward.T - model.kr[:, None] * reverse.T))


def test_a_chain_of_a_thousand_species():
    model = linear_network(1000, [(i, i + 1) for i in range(999)])
    system = reduced(model.structure).system
    assert system.interpreted
    assert len(system.lu.entries) < 5000
    run = jaxbg.simulate(model, jaxbg.Unpaced(2.0), times=[2.0])
    amounts = propagator(model, 2.0) @ model.amounts
    np.testing.assert_allclose(list(run.final.values()), amounts, atol=1e-5)
    np.testing.assert_allclose(run.flux("r500"), model.kf[500] * amounts[500] - model.kr[500] * amounts[501], atol=1e-4)


def test_a_network_that_fills_in_takes_the_dense_lu_and_is_differentiable():
    random = np.random.default_rng(0)
    model = linear_network(120, [random.choice(120, 2, replace=False) for _ in range(1200)])
    assert reduced(model.structure).system.lu is None

    def last(model):
        return jaxbg.simulate(model, jaxbg.Unpaced(0.02), traces=None, solver="rodas4", rtol=1e-7).final["X5"]

    found, gradient = jax.jit(jax.value_and_grad(last))(model)
    expected = propagator(model, 0.02)[5]
    assert found == pytest.approx(expected @ model.amounts, rel=1e-5)
    np.testing.assert_allclose(gradient.values[:120], expected, atol=1e-6)
