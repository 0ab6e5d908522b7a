"""The wide kernel that an accelerator gets. It is run here on the CPU, and lowered for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbg

POTASSIUM = np.array([4.0, 5.4, 8.0, 12.0, 6.0])


def outputs(potassium, **solving):
    run = jaxbg.simulate(jaxbg.cardiac.cell().set(Ke=potassium), jaxbg.Pacing(beats=2), times=[0.4], **solving)
    return jnp.stack([run.beats.apd90[-1], run.beats.v_peak[-1], run["V"][0]])


@pytest.mark.parametrize("lanes", [None, 4])
def test_vmap_gives_the_answers_of_single_runs(lanes):
    batch = jax.jit(jax.vmap(lambda potassium: outputs(potassium, lanes=lanes)))(POTASSIUM)
    np.testing.assert_allclose(batch, [outputs(potassium) for potassium in POTASSIUM], atol=2e-3)
    assert np.isnan(batch[:, 0]).tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("platform", ["cuda", "cpu"])
def test_a_batch_of_gradients_can_be_exported(platform):
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda potassium: outputs(potassium)[0])))
    exported = jax.export.export(function, platforms=[platform])(jax.ShapeDtypeStruct((200,), float))
    text = exported.mlir_module()
    assert exported.platforms == (platform,)
    assert ("tensor<36x200xf64>" in text) == (platform == "cuda")
    assert ("xla_cpu_small_call" in text) == (platform == "cpu")
    assert "callback" not in text
