import os
from unittest import mock

import hypothesis
import jax
import matplotlib
import pytest
from support import QUICK_TO_COMPILE

from polyax._base import versions

# In this process alone: XLA reads its flags once, when it starts.
with mock.patch.dict(os.environ, **QUICK_TO_COMPILE):
    jax.jit(abs)(0)

matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64():
    with versions.enable_x64():
        yield


@pytest.fixture(scope="module", autouse=True)
def _forget_programs():
    """Thousands of compiled programs would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
