"""JAX's settings: float64 and the cache of compiled code."""

import os

import jax
import platformdirs


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    folder = os.environ.get("JAXBG_CACHE", platformdirs.user_cache_dir("jaxbg"))
    if folder != "off" and jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
