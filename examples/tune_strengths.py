"""One ridge strength for each column, tuned by gradient descent on the validation loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax

STEPS = 100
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

tx, logs = optax.adam(0.2), jnp.full(30, common)


@jax.jit
def step(logs: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = tx.update(jax.grad(error)(logs, validation), state)
    return logs + updates, state


state = tx.init(logs)
for _ in range(STEPS):
    logs, state = step(logs, state)
print(f"Test error with the best common strength: {error(common, test):.3f}")
print(f"With a strength for each column: {error(logs, test):.3f}")
