"""The seconds to trace and compile a whole step, and then to run it, over AdamW's.

Times are those of the processor, and the least of a few turns.
"""

import argparse
import dataclasses
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import report
from benchmarks.accelerator.models import Model, Transformer

_STEPS = 10  # which hold one of SOAP's refreshes
OTHERS = {  # those besides `auto` that take a gradient and a loss alone
    "soap": polyax.soap(1e-3, block_size=128),
    "momo_soap": polyax.momo_soap(block_size=128),
    "momo_adam": polyax.momo_adam(),
    "momo_adabelief": polyax.momo_adabelief(),
    "momo": polyax.momo(),
    "sps": polyax.sps(),
    "prox_sps": polyax.prox_sps(1.0, 1e-3),
    "prox_adagrad": polyax.prox_adagrad(1e-2),
    "truncate(adam)": polyax.truncate(optax.adam(1e-3)),
}
OPTIMIZERS = {
    "AdamW": optax.adamw(1e-3),
    "auto": polyax.auto(1000),
    "auto, Adam's": polyax.auto(1000, preconditioner="adam"),
    "auto, Muon's": polyax.auto(1000, preconditioner="muon"),
} | OTHERS


@dataclasses.dataclass(frozen=True)
class Perceptron:
    widths: tuple[int, ...]

    def init(self, seed: int) -> optax.Params:
        rng = np.random.default_rng(seed)
        shapes = zip(self.widths[:-1], self.widths[1:], strict=True)
        kernels = [rng.standard_normal(shape, np.float32) / shape[0] ** 0.5 for shape in shapes]
        return [{"kernel": jnp.array(x), "bias": jnp.zeros(x.shape[1])} for x in kernels]

    def random_batch(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal((32, self.widths[0]), np.float32)

    def loss_and_gradient(
        self, params: optax.Params, batch: jax.Array
    ) -> tuple[jax.Array, optax.Updates]:
        def loss(params: optax.Params) -> jax.Array:
            x = batch
            for layer in params[:-1]:
                x = jax.nn.relu(x @ layer["kernel"] + layer["bias"])
            logits = x @ params[-1]["kernel"] + params[-1]["bias"]
            labels = jnp.arange(len(batch)) % self.widths[-1]
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        return jax.value_and_grad(loss)(params)

    def describe(self) -> str:
        return f"an MLP of widths {self.widths}"


def _transformer(width: int, depth: int) -> Transformer:
    return Transformer(256, width, depth, heads=4, context=64, rows=16, dtype="float32")


MODELS: dict[str, Model] = {
    "MLP": Perceptron((64, 128, 96, 10)),
    "transformer": _transformer(width=128, depth=4),
    "deep transformer": _transformer(width=64, depth=24),
}


class Seconds(NamedTuple):
    compiling: float
    stepping: float


def measure(model: Model, optimizer: optax.GradientTransformation) -> Seconds:
    tx = optax.with_extra_args_support(optimizer)

    def step(params: optax.Params, state: optax.OptState, batch: jax.Array) -> tuple:
        loss, gradient = model.loss_and_gradient(params, batch)
        updates, state = tx.update(gradient, state, params, value=loss)
        return optax.apply_updates(params, updates), state

    params = model.init(0)
    carry = params, tx.init(params)
    batches = [jnp.asarray(model.random_batch(seed)) for seed in range(_STEPS)]
    jax.clear_caches()
    began = time.process_time()
    program = jax.jit(step, donate_argnums=(0, 1)).lower(*carry, batches[0]).compile()
    compiling = time.process_time() - began
    for _ in range(2):  # the first turn has SOAP's first refreshes
        began = time.process_time()
        for batch in batches:
            carry = jax.block_until_ready(program(*carry, batch))
    return Seconds(compiling, (time.process_time() - began) / _STEPS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    print(report.machine())
    for title in arguments.models:
        seconds = {}
        for name in dict.fromkeys(["AdamW", *arguments.optimizers]):
            turns = [measure(MODELS[title], OPTIMIZERS[name]) for _ in range(arguments.turns)]
            seconds[name] = np.min(turns, axis=0)
        rows = [
            [name, f"{own[0]:.1f}", *(f"{ratio:.1f}" for ratio in own / seconds["AdamW"])]
            for name, own in seconds.items()
        ]
        print(report.table([title, "s to compile", "over AdamW's", "a step over AdamW's"], rows))


if __name__ == "__main__":
    main()
