"""jaxbg's solvers as diffrax solvers, on problems that have nothing to do with cells."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxbg

SOLVERS = [(jaxbg.Rodas4, 4), (jaxbg.Kvaerno3, 3), (jaxbg.Kvaerno4, 4), (jaxbg.Kvaerno5, 5)]


def robertson(t, y, args=None):
    decay, pairing = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-decay, decay - pairing, pairing]


@pytest.mark.parametrize("solver", [jaxbg.Rodas4(), jaxbg.Kvaerno4(1e-8, 1e-12)])
def test_a_stiff_problem_with_dense_output(solver):
    times = np.geomspace(1e-3, 1e4, 8)
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(robertson),
        solver,
        0,
        1e4,
        None,
        [1.0, 0.0, 0.0],
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-8, 1e-12),
    )
    expected = solve_ivp(robertson, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(np.array(found.ys), expected.y, rtol=1e-5)


@pytest.mark.parametrize(("method", "order"), SOLVERS)
def test_the_order_of_convergence(method, order):
    term, solver = diffrax.ODETerm(lambda t, y, args: y * y * jnp.cos(t)), method(1e-12, 1e-12)

    @jax.jit
    def error(step):
        found = diffrax.diffeqsolve(term, solver, 0, 1, step, 0.5).ys[0]
        return jnp.abs(found - 1 / (2 - jnp.sin(1.0)))

    assert np.log2(error(1 / 16) / error(1 / 32)) == pytest.approx(order, abs=0.4)
