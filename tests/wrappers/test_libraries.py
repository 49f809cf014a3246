"""Polyax inside the loops of other libraries. `docs/probabilistic-models.md` runs the remaining
recipes.

Each test imports its own library, so that a run without them does not wait for the imports.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close

import polyax

pytestmark = pytest.mark.program


def infer_sigma(tx):
    """NumPyro's estimate of a σ of 0.05, and the loss and the diagnostics of every step."""
    import numpyro
    from numpyro.distributions import HalfNormal, Normal
    from numpyro.infer import SVI, Trace_ELBO, autoguide

    noise = np.random.default_rng(0).standard_normal(200)

    def model():
        mean, sigma = numpyro.sample("mean", Normal(0, 10)), numpyro.sample("sigma", HalfNormal(1))
        numpyro.sample("values", Normal(mean, sigma), obs=1 + 0.05 * noise / noise.std())

    def step(state, _):
        state, loss = svi.update(state)
        return state, (loss, polyax.diagnostics(state.optim_state))

    guide = autoguide.AutoNormal(model)
    svi = SVI(model, guide, tx, Trace_ELBO())
    state, history = jax.lax.scan(step, svi.init(jax.random.key(0)), length=2000)
    return guide.median(svi.get_params(state))["sigma"], *history


def test_numpyro_finds_adams_answer_with_auto():
    sigma, losses, _ = infer_sigma(polyax.auto(2000))
    adams_sigma, adams_losses, _ = infer_sigma(optax.adam(0.02))
    assert_close([sigma, adams_sigma], [0.05, 0.05], 0.002)
    assert losses[-100:].mean() < adams_losses[-100:].mean() + 0.5 < -290


def test_numpyros_negative_loss_shows_as_below_the_bound():
    sigma, losses, seen = infer_sigma(polyax.momo_adam(0.02))
    assert sigma < 0.06  # it trains on
    assert seen["below_bound"][-1]
    np.testing.assert_array_equal(seen["below_bound"], np.cumsum(losses < 0) > 0)


@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_optimistix_finds_adams_answer_with_auto(start):
    import optimistix

    def negative(x, _):
        return jnp.array([1, 10, 0.1]) @ (x - start - jnp.arange(1, 4)) ** 2 - 5

    def minimise(tx):
        # With any tolerance, the short first steps of `auto` can pass for convergence.
        solver = optimistix.OptaxMinimiser(tx, rtol=0.0, atol=0.0)
        x = jnp.full(3, start, jnp.float32)
        return optimistix.minimise(negative, solver, x, max_steps=500, throw=False).value - start

    assert_close([minimise(polyax.auto(500)), minimise(optax.adam(0.05))], [np.r_[1:4]] * 2, 2e-3)


@pytest.mark.usefixtures("x64")
def test_gpjax_finds_adams_answer_with_auto():
    import gpjax

    x = np.linspace(-3, 3, 40)[:, None]
    y = np.sin(2 * x) + 0.05 * np.random.default_rng(0).standard_normal(x.shape)
    data = gpjax.Dataset(X=jnp.asarray(x), y=jnp.asarray(y))
    prior = gpjax.gps.Prior(mean_function=gpjax.mean_functions.Zero(), kernel=gpjax.kernels.RBF())
    model = prior * gpjax.likelihoods.Gaussian()

    def objective(model, data):
        return -gpjax.objectives.conjugate_mll(model, data)

    def fit(tx):
        settings = {"objective": objective, "train_data": data, "num_iters": 500, "verbose": False}
        return gpjax.fit(model=model, optim=tx, **settings)

    found, losses = fit(polyax.with_loss(polyax.auto(500), lambda model: objective(model, data)))
    adams, adams_losses = fit(optax.adam(0.05))
    assert losses[-1] < adams_losses[-1] + 1e-3 < 0
    assert_close(found, adams, 0.01)
    with pytest.raises(ValueError, match="with_loss"):
        fit(polyax.auto(500))


@pytest.mark.usefixtures("x64")
def test_gpjaxs_own_minibatches_through_a_tap():
    import gpjax

    x = np.linspace(-3, 3, 200)[:, None]
    y = np.sin(2 * x) + 0.1 * np.random.default_rng(0).standard_normal(x.shape)
    data = gpjax.Dataset(X=jnp.asarray(x), y=jnp.asarray(y))
    prior = gpjax.gps.Prior(mean_function=gpjax.mean_functions.Zero(), kernel=gpjax.kernels.RBF())
    family = gpjax.variational_families.VariationalGaussian(
        prior * gpjax.likelihoods.Gaussian(), jnp.asarray(x[::20])
    )

    def final(tx, tap):
        def objective(model, batch):
            return tap(-gpjax.objectives.elbo(model, batch))

        settings = {"train_data": data, "num_iters": 1000, "batch_size": 32, "verbose": False}
        return gpjax.fit(model=family, objective=objective, optim=tx, **settings)[1][-50:].mean()

    assert final(*polyax.tapped(polyax.auto(1000))) < final(optax.adam(0.01), lambda x: x) + 5 < 0
