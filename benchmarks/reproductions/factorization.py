"""ProxSPS, SPS and SGD on matrix-fac1 (Table 4.1, Figures 4.2 and 4.5), over ten runs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import report, reproductions

EPOCHS = 50
BATCHES = 50
BATCH_SIZE = 20
RATES = np.array([0.1, 0.3, 1.0, 2.0, 5.0, 10.0])
STRENGTHS = np.logspace(-5, -1, 5)
METHODS = {"ProxSPS": "C0", "SPS": "C1", "SGD": "C2"}
_RNG = np.random.default_rng(0)
MATRIX = np.logspace(0, -5, 10)[:, None] * _RNG.random((10, 6))
INPUTS = _RNG.standard_normal((BATCHES * BATCH_SIZE, 6))
START = _RNG.uniform(-1, 1, (4, 6)) / 6**0.5, _RNG.uniform(-1, 1, (10, 4)) / 2


def error(factors: Any, inputs: Any) -> jax.Array:
    return jnp.mean(jnp.sum((inputs @ (factors[1] @ factors[0] - MATRIX).T) ** 2, axis=1))


def train(method: str, decays: bool, rate: Any, strength: Any, key: jax.Array) -> dict[str, Any]:
    def schedule(step: jax.Array) -> jax.Array:
        return rate / jnp.sqrt(1 + decays * (step // BATCHES))

    def objective(factors: Any, inputs: Any, strength: Any) -> jax.Array:
        return error(factors, inputs) + strength / 2 * optax.tree.norm(factors, squared=True)

    tx, in_loss = {
        "ProxSPS": (polyax.prox_sps(schedule, strength), 0.0),
        "SPS": (polyax.sps(schedule), strength),
        "SGD": (polyax.prox_sgd(schedule), strength),
    }[method]

    def step(carry: Any, inputs: jax.Array) -> tuple[Any, None]:
        value, grads = jax.value_and_grad(objective)(carry[0], inputs, in_loss)
        updates, state = tx.update(grads, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), None

    def epoch(carry: Any, key: jax.Array) -> tuple[Any, dict[str, Any]]:
        batches = jax.random.permutation(key, INPUTS).reshape(BATCHES, BATCH_SIZE, -1)
        (factors, _) = carry = jax.lax.scan(step, carry, batches)[0]
        return carry, {
            "objective": objective(factors, INPUTS, strength),
            "validation error": error(factors, validation),
            "norm": optax.tree.norm(factors),
        }

    keys = jax.random.split(key, EPOCHS + 1)
    start = jax.tree.map(jnp.asarray, START)
    validation = jax.random.normal(keys[0], INPUTS.shape)
    return jax.lax.scan(epoch, (start, tx.init(start)), keys[1:])[1]


def runs(method: str, decays: bool, strengths: Any) -> dict[str, np.ndarray]:
    """Each curve's mean over the runs, by rate, strength and epoch."""

    def each(rate: jax.Array, key: jax.Array) -> Any:
        return jax.vmap(functools.partial(train, method, decays, rate, key=key))(strengths)

    return jax.tree.map(lambda x: x.mean(axis=1), polyax.sweep(each, RATES, 10).results)


def main() -> None:
    path = reproductions.arguments(__doc__, "factorization").figure
    jax.config.update("jax_enable_x64", True)
    figure, axes = reproductions.panels(4)
    constant = {m: runs(m, False, np.array([1e-3]))["objective"][:, 0] for m in METHODS}
    decaying = {m: runs(m, True, STRENGTHS) for m in METHODS}
    curves = {"constant": constant, "sqrt": {m: r["objective"][:, 2] for m, r in decaying.items()}}
    best = np.nanmin([[*c.values()] for c in curves.values()])
    rows = []
    for ax, (schedule, by_method) in zip(axes, curves.items(), strict=False):
        for method, gaps in by_method.items():
            for rate, shade in [(0.1, 0.3), (1.0, 0.6), (10.0, 1.0)]:
                gap = gaps[rate == RATES][0] - best + 1e-9
                label = f"{method}, {rate:g}"
                ax.plot(np.arange(1, EPOCHS + 1), gap, METHODS[method], alpha=shade, label=label)
            rows.append(
                [f"{method}, {schedule}", *(f"{g:.0e}" for g in np.median(gaps[:, 40:] - best, 1))]
            )
        ax.set(yscale="log", ylim=(1e-6, 0.1), xlabel="epoch", title=f"objective gap, {schedule}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside left center", frameon=False)
    print(report.table(["gap in the last ten epochs", *RATES], rows))

    rows = []
    for ax, metric in zip(axes[2:], ("validation error", "norm"), strict=True):
        for method in ("ProxSPS", "SPS"):
            medians = np.median(decaying[method][metric][-1, :, 40:], axis=1)
            ax.plot(STRENGTHS, medians, "o-", color=METHODS[method])
            rows.append([f"{method}, {metric}", *(f"{x:.2g}" for x in medians)])
        ax.set(xscale="log", yscale="log", xlabel="λ", title=f"{metric}, sqrt from 10")
    print(report.table(["λ", *(f"{s:g}" for s in STRENGTHS)], rows))
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
