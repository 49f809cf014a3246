"""ProxSPS, SPS and SGD fill in the readings of air-quality sensors (§4.6.3, Figure 4.7).

A model of rank 24 with biases is fitted to four fifths of the readings, for 100 epochs at a
constant rate. The error on the other fifth and the parameters' norm are medians over the last ten
epochs, averaged over three seeds. The values of λ and the random start are this script's own.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import data, report

RANK = 24
BATCH_SIZE = 128
EPOCHS = 100
SEEDS = 3
RATES = (1.0, 5.0)
STRENGTHS = (1e-5, 1e-4, 1e-3)
Readings = tuple[Any, Any, Any]  # the sensors, the hours and the values


def split(matrix: np.ndarray) -> tuple[Readings, Readings]:
    """Four fifths of the readings and the rest, both standardised by the former."""
    sensors, hours = np.random.default_rng(0).permutation(np.argwhere(matrix)).T
    values = matrix[sensors, hours]
    cut = int(0.8 * len(sensors))
    values = (values - values[:cut].mean()) / values[:cut].std()
    return (sensors[:cut], hours[:cut], values[:cut]), (sensors[cut:], hours[cut:], values[cut:])


def error(params: Any, readings: Readings) -> jax.Array:
    """The mean squared error. The last column of each factor holds its biases."""
    u = params[0][readings[0]]
    v = params[1][readings[1]]
    estimates = jnp.sum(u[:, :-1] * v[:, :-1], axis=1) + u[:, -1] + v[:, -1]
    return jnp.mean((estimates - readings[2]) ** 2)


@functools.partial(jax.jit, static_argnums=0)
def train(method: str, rate: Any, strength: Any, start: Any, orders: Any, parts: Any) -> jax.Array:
    """The validation error and the parameters' norm, as medians over the last ten epochs."""
    tx = {
        "ProxSPS": polyax.prox_sps(rate, strength),
        "SPS": polyax.sps(rate),
        "SGD": optax.sgd(rate),
    }[method]

    def objective(params: Any, batch: Readings) -> jax.Array:
        penalty = 0 if method == "ProxSPS" else strength / 2 * optax.tree.norm(params, squared=True)
        return error(params, batch) + penalty

    def step(carry: Any, batch: Readings) -> tuple[Any, None]:
        value, grads = jax.value_and_grad(objective)(carry[0], batch)
        updates, state = tx.update(grads, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), None

    def epoch(carry: Any, order: jax.Array) -> tuple[Any, jax.Array]:
        carry = jax.lax.scan(step, carry, tuple(column[order] for column in parts[0]))[0]
        return carry, jnp.stack([jnp.sqrt(error(carry[0], parts[1])), optax.tree.norm(carry[0])])

    return jnp.median(jax.lax.scan(epoch, (start, tx.init(start)), orders)[1][-10:], axis=0)


def draw(seed: int, shape: tuple[int, ...], count: int) -> tuple[Any, np.ndarray]:
    """A start, and the readings in each batch of each epoch."""
    rng = np.random.default_rng(seed)
    used = count - count % BATCH_SIZE
    orders = [rng.permutation(count)[:used].reshape(-1, BATCH_SIZE) for _ in range(EPOCHS)]
    return [0.1 * rng.standard_normal((size, RANK + 1)) for size in shape], np.stack(orders)


def main() -> None:
    matrix = data.sensors(data.parser(__doc__).parse_args().data_dir)
    parts = split(matrix)
    rows = []
    draws = [draw(seed, matrix.shape, len(parts[0][0])) for seed in range(SEEDS)]
    for method, rate in itertools.product(("ProxSPS", "SPS", "SGD"), RATES):
        rows.append([f"{method}, α = {rate:g}"])
        for strength in STRENGTHS:
            rmse, norm = np.mean([train(method, rate, strength, *d, parts) for d in draws], axis=0)
            rows[-1].append(f"{rmse:.3f} ({norm:.1f})" if np.isfinite(rmse) else "diverges")
    print(report.table(["error (norm)", *(f"λ = {s:.0e}" for s in STRENGTHS)], rows))


if __name__ == "__main__":
    main()
