"""A small finite sum with known constants, and a loop that supplies every argument of `update`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax


class Ridge:
    """fᵢ(x) = (aᵢᵀx − bᵢ)² / 2 + μ/2 ‖x‖², with unit rows. Its methods serve NumPy and JAX."""

    def __init__(self, count=8, width=5, mu=0.01, seed=0):
        rng = np.random.default_rng(seed)
        rows = rng.standard_normal((count, width)) * np.logspace(0, -1.5, width)
        self.rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        self.targets, self.start = rng.standard_normal(count), 3 * rng.standard_normal(width)
        self.count, self.mu, self.smoothness = count, mu, 1 + mu
        self.hessian = self.rows.T @ self.rows / count + mu * np.eye(width)
        self.solution = np.linalg.solve(self.hessian, self.targets @ self.rows / count)

    def _term(self, x, i):
        xp = jnp if isinstance(i, jax.Array) else np
        row = xp.asarray(self.rows)[i]
        return row, row @ x - xp.asarray(self.targets)[i]

    def value(self, x, i):
        return self._term(x, i)[1] ** 2 / 2 + self.mu / 2 * x @ x

    def gradient(self, x, i):
        row, residual = self._term(x, i)
        return residual * row + self.mu * x

    def prox(self, x, step, i):
        x, step = x / (1 + step * self.mu), step / (1 + step * self.mu)
        row, residual = self._term(x, i)
        return x - step * residual / (1 + step) * row

    def full_gradient(self, x):
        return (x - self.solution) @ self.hessian

    def gap(self, x):
        return (self.full_gradient(x) * (x - self.solution)).sum(axis=-1) / 2

    def order(self, steps, seed=0):
        return np.random.default_rng(seed).integers(self.count, size=steps)

    def run(self, tx, order):
        """The parameters, the state and the answer after every step."""

        def step(carry, i):
            x, state = carry
            updates, state = tx.update(
                self.gradient(x, i),
                state,
                x,
                value=self.value(x, i),
                index=i,
                grad_fn=lambda y: self.gradient(y, i),
                full_grad_fn=self.full_gradient,
                prox_fn=lambda y, size: self.prox(y, size, i),
            )
            x = optax.apply_updates(x, updates)
            return (x, state), (x, state, polyax.eval_params(state, x))

        start = jnp.asarray(self.start)
        return jax.lax.scan(step, (start, tx.init(start)), jnp.asarray(order))[1]

    def runs(self, make, steps, seeds):
        """`run` for `make(key)` with many seeds, along a new first axis."""
        keys = jax.random.split(jax.random.key(0), seeds)
        one = lambda key, order: self.run(make(key), order)  # noqa: E731
        return jax.device_get(jax.jit(jax.vmap(one))(keys, self.order((seeds, steps))))


def descend(tx, gradient, start, steps):
    """The parameters and the answer after every step on full gradients."""

    def step(carry, _):
        x, state = carry
        updates, state = tx.update(gradient(x), state, x)
        return (x + updates, state), (x + updates, polyax.eval_params(state, x + updates))

    start = jnp.asarray(start)
    return jax.device_get(jax.lax.scan(step, (start, tx.init(start)), length=steps)[1])


def soft(x, limit):
    return np.sign(x) * np.maximum(np.abs(x) - limit, 0)
