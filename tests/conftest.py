import gc
import os
from unittest import mock

import hypothesis
import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache
from support import QUICK_TO_COMPILE

from polyax._base import versions

# In this process alone: XLA reads its flags once, when it starts.
with mock.patch.dict(os.environ, **QUICK_TO_COMPILE):
    jax.jit(abs)(0)

# Tracing makes millions of objects, and each collection would walk all that the imports have made.
gc.set_threshold(200_000)
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64():
    with versions.enable_x64():
        yield


@pytest.fixture(scope="session", autouse=True)
def _share_programs(tmp_path_factory):
    """A program that another test or its subprocess has compiled is loaded.

    Each worker has a cache of its own, since JAX does not write an entry atomically.
    """
    settings = {
        "jax_compilation_cache_dir": str(tmp_path_factory.mktemp("programs")),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_traceback_in_locations_limit": 0,  # pytest's deep stack would go into every operation
    }
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    with mock.patch.dict(os.environ, {name.upper(): str(x) for name, x in settings.items()}):
        yield


@pytest.fixture(scope="module", autouse=True)
def _forget_programs():
    """Thousands of compiled programs would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
