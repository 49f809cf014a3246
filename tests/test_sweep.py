import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from support import assert_close, python, regression, train

import polyax

_, BATCHES = regression()
RATES = [1e-3, 1e-1, 1e4]


def run(rate, key):
    points, _ = train(optax.sgd(rate), jax.random.normal(key, (5,)), BATCHES)
    return {"norm": jnp.linalg.norm(points[-1]), "last": points[-1]}


@pytest.mark.parametrize("options", [{}, {"chunk_size": 4}, {"max_bytes": 1}])
def test_a_sweep_equals_single_runs_and_a_diverging_run_spoils_no_other(options):
    result = polyax.sweep(run, RATES, [3, 7], **options)
    assert result.results["last"].shape == (3, 2, 5)
    assert np.isnan(result.scores("norm")[2]).all()
    for i, j in [(0, 1), (1, 0)]:
        single = run(RATES[i], jax.random.key(result.seeds[j]))
        assert_close(result.results["last"][i, j], single["last"], 1e-5)


def test_a_tight_memory_limit_splits_the_runs(monkeypatch):
    chunks = []
    monkeypatch.setattr("polyax._sweep.ProgressBar.advance", lambda _, runs: chunks.append(runs))

    def hungry(rate, key):
        return jnp.sort(jax.random.normal(key, (10_000,)))[0] * rate

    polyax.sweep(hungry, np.arange(1, 17), max_bytes=500_000)
    assert sum(chunks) == 16
    assert 1 < max(chunks) <= 500_000 / 40_000


def test_the_good_range_is_the_widest_unbroken_one():
    scores = np.array([[1.0], [np.nan], [1.0], [1.0], [0.0]])
    result = polyax.Sweep(np.logspace(-2, 2, 5), np.arange(1), scores)
    assert result.good_range(0.5) == (1.0, 10.0)
    assert result.good_range(0.5, higher_is_better=False) == (100.0, 100.0)
    assert result.good_range(2.0) is None


@pytest.mark.parametrize(
    ("rates", "seeds", "message"),
    [([], 1, "non-empty"), ([-1.0], 1, "at least 0"), ([1.0], 0, "seeds"), ([1.0], [], "seeds")],
)
def test_bad_arguments_are_named(rates, seeds, message):
    with pytest.raises(ValueError, match=message):
        polyax.sweep(run, rates, seeds)


def test_the_stability_plot_draws_means_and_marks_failures():
    result = polyax.Sweep(np.array([1.0, 0.1]), np.arange(2), np.array([[1, np.nan], [2, 4.0]]))
    curve, crosses = polyax.plot.stability({"run": result}, ax=Figure().subplots()).lines
    np.testing.assert_array_equal(curve.get_xydata(), [[0.1, 3.0], [1.0, np.nan]])
    assert list(crosses.get_xdata()) == [1.0]


def test_the_step_size_plot_takes_a_list_or_a_stack():
    _, seen = train(polyax.momo(), np.zeros(5), BATCHES)
    rows = [{name: column[i] for name, column in seen.items()} for i in range(40)]
    for history in (seen, rows):
        ax = polyax.plot.step_sizes(history, ax=Figure().subplots())
        assert_close(ax.lines[-1].get_ydata(), seen["step_size"])


def test_importing_needs_no_extra_and_a_missing_one_is_named():
    program = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['flax', 'matplotlib', 'sklearn', 'numba']))\n"
        "import polyax\n"
        "try: polyax.plot.stability({})\n"
        "except ModuleNotFoundError as error: print(error)"
    )
    assert 'pip install "polyax[plot]"' in python("-c", program)
