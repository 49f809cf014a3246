"""Adafactor's preconditioner (Shazeer and Stern, 2018), under `auto` and under MoMo's step."""

import jax
import jax.numpy as jnp
import optax

import polyax


def means(array: jax.Array) -> list[jax.Array]:
    """Those of a matrix's columns and of its rows."""
    return [array.mean(axis, keepdims=True) for axis in (0, 1)]


def update(moments: list[jax.Array], gradient: jax.Array) -> list[jax.Array]:
    return optax.tree.update_moment(means(gradient**2 + 1e-30), moments, decay=0.9, order=1)


def apply(moments: list[jax.Array], array: jax.Array) -> jax.Array:
    columns, rows = moments
    return array / jnp.sqrt(rows / rows.mean() * columns)


adafactor = polyax.precondition_with(lambda param: means(0 * param), update, apply)
optimizers = {
    "auto": polyax.auto(300, preconditioner=adafactor),
    "MoMo": optax.chain(adafactor, polyax.average_model(), polyax.truncated_step(1.0)),
}
inputs = jax.random.normal(jax.random.key(0), (100, 8)) * jnp.logspace(-1, 1, 8)
loss_and_gradient = jax.jit(jax.value_and_grad(lambda w: jnp.mean((inputs @ (w - 1)) ** 2)))
for name, tx in optimizers.items():
    weights = jnp.zeros((8, 4))
    state = tx.init(weights)
    for _ in range(300):
        loss, gradient = loss_and_gradient(weights)
        updates, state = jax.jit(tx.update)(gradient, state, weights, value=loss)
        weights = optax.apply_updates(weights, updates)
    print(f"{name}: {loss:.8f}")
