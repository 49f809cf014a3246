"""The online bound from −10, on a linear system whose least loss is 0 (§5.10.4)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import polyax
from benchmarks import report, reproductions

RATES = np.logspace(-2, 2, 5)
_RNG = np.random.default_rng(0)
FEATURES = _RNG.standard_normal((200, 10))
SOLUTION = _RNG.standard_normal(10)


def loss(x: jax.Array, rows: Any) -> jax.Array:
    return jnp.mean((rows @ (x - SOLUTION)) ** 2) / 2


def train(make: Any, adapt: bool, rate: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    tx = make(rate, lower_bound=-10.0, adapt_lower_bound=adapt)
    start = jnp.zeros(10)

    def step(carry: Any, rows: jax.Array) -> tuple[Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(carry[0], rows)
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (carry[0] + updates, state), polyax.diagnostics(state)["lower_bound"]

    batches = jax.random.choice(key, FEATURES, (1000, 20))
    (x, _), bounds = jax.lax.scan(step, (start, tx.init(start)), batches)
    return {"final loss": loss(x, FEATURES) + 1e-14, "bound": bounds}


def main() -> None:
    path = reproductions.arguments(__doc__, "online_bound").figure
    figure, axes = reproductions.panels(3)
    sweeps = {
        name + ", online" * adapt: polyax.sweep(functools.partial(train, make, adapt), RATES, 3)
        for name, make in [("MoMo", polyax.momo), ("MoMo-Adam", polyax.momo_adam)]
        for adapt in (False, True)
    }
    polyax.plot.stability(sweeps, "final loss", ax=axes[0]).set(yscale="log")
    rows = [
        [f"{n}: loss", *(f"{x:.0e}" for x in s.scores("final loss").mean(1))]
        for n, s in sweeps.items()
    ]
    for ax, name in zip(axes[1:], ("MoMo, online", "MoMo-Adam, online"), strict=True):
        bounds = sweeps[name].results["bound"]
        ax.plot(
            np.arange(1001),
            np.c_[np.full(5, -10), bounds[:, 0]].T,
            label=[f"rate {r:g}" for r in RATES],
        )
        ax.set(xscale="symlog", xlim=(0, 1000), xlabel="step", ylabel="lower bound", title=name)
        rows.append([f"{name}: bound", *(f"{x:.0e}" for x in bounds[..., -1].mean(1))])
    axes[0].legend(fontsize=7, loc="upper left", frameon=False)
    axes[2].legend(frameon=False)
    print(report.table(["learning rate", *RATES], rows))
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
