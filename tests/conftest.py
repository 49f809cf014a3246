import hypothesis
import jax
import matplotlib
import pytest

matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module", autouse=True)
def _forget_programs():
    """Thousands of compiled programs would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
