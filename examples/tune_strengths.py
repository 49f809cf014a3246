"""One ridge strength for each column, tuned by gradient descent on the validation loss.

`argmin` solves the ridge problem and is differentiable, so `fit` can train the strengths.
"""

import jax
import jax.numpy as jnp
import numpy as np

import polyax

rng = np.random.default_rng(0)
features = rng.standard_normal((1060, 30))
targets = features[:, :4] @ [3.0, -2.0, 2.0, 1.0] + rng.standard_normal(1060)
training, validation, test = zip(
    np.split(features, [60, 360]), np.split(targets, [60, 360]), strict=True
)


def error(log_strengths: jax.Array, data: tuple[np.ndarray, np.ndarray]) -> jax.Array:
    ridge = polyax.regularizers.squared_l2(jnp.exp(log_strengths))
    params, intercept = polyax.argmin(*training, polyax.losses.squared(), ridge, intercept=True)
    return jnp.mean((data[0] @ params + intercept - data[1]) ** 2)


grid = jnp.linspace(-6, 2, 17)
common = grid[jax.vmap(error, (0, None))(grid, validation).argmin()]


def loss_fn(log_strengths: jax.Array, batch: None, key: jax.Array) -> jax.Array:
    return error(log_strengths, validation)


tuned = polyax.fit(loss_fn, jnp.full(30, common), num_steps=100).params
print(f"Test error with the best common strength: {error(common, test):.3f}")
print(f"With a strength for each column: {error(tuned, test):.3f}")
