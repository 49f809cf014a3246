"""Pretrains a transformer on the bytes of a text file, with no learning rate.

    python examples/pretrain.py FILE.txt

It splits each batch over all the devices. On an accelerator the model is larger, and computes in
bfloat16. With `--checkpoint-dir`, the same command goes on where it was stopped.
"""

import argparse
import pathlib
import time
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax

VOCABULARY = 256  # bytes
HEAD_WIDTH = 32
VALIDATION_SHARE = 0.05
MOST_VALIDATION_BATCHES = 16
SAMPLE_LENGTH = 300
TEMPERATURE = 0.8


class Size(NamedTuple):
    width: int
    depth: int
    context: int
    rows_a_device: int
    dtype: str


ON_CPU = Size(width=96, depth=2, context=64, rows_a_device=16, dtype="float32")
ON_ACCELERATOR = Size(width=512, depth=8, context=256, rows_a_device=64, dtype="bfloat16")


class Transformer(nn.Module):
    """The parameters are float32, whatever the dtype of the activations."""

    size: Size

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        width = self.size.width
        dtype = self.size.dtype
        small = nn.initializers.normal(0.02)
        hidden = nn.Embed(VOCABULARY, width, dtype=dtype, embedding_init=small)(tokens)
        hidden += self.param("position_embedding", small, (self.size.context, width)).astype(dtype)
        causal = nn.make_causal_mask(tokens)
        for _ in range(self.size.depth):
            attention = nn.MultiHeadAttention(width // HEAD_WIDTH, dtype=dtype, use_bias=False)
            hidden += attention(nn.LayerNorm(dtype=dtype)(hidden), mask=causal)
            expanded = nn.Dense(4 * width, dtype=dtype)(nn.LayerNorm(dtype=dtype)(hidden))
            hidden += nn.Dense(width, dtype=dtype)(nn.gelu(expanded))
        logits = nn.Dense(VOCABULARY, dtype=dtype, name="head")(nn.LayerNorm(dtype=dtype)(hidden))
        return logits.astype(jnp.float32)


class Speedometer:
    """A `log` for `fit`, which prints each validation and times the steps between records."""

    def __init__(self) -> None:
        self.steps: list[float] = []
        self.times: list[float] = []

    def __call__(self, record: dict[str, float]) -> None:
        self.steps.append(record["step"])
        self.times.append(time.perf_counter())
        if "score" in record:
            print(f"step {record['step']}: loss {record['loss']:.3f}, score {record['score']:.3f}")

    def steps_a_second(self) -> float:
        """The median leaves out the few intervals that compile, validate or save."""
        return np.median(np.diff(self.steps) / np.diff(self.times))


def read_rows(path: pathlib.Path, length: int) -> np.ndarray:
    text = np.frombuffer(path.read_bytes(), np.uint8)
    return text[: len(text) - len(text) % length].reshape(-1, length)


def sample(model: Transformer, params: optax.Params, prompt: np.ndarray) -> str:
    """Continues a prompt that fills the context, one byte at a time."""

    @jax.jit
    def next_token(params: optax.Params, window: jax.Array, key: jax.Array) -> jax.Array:
        logits = model.apply(params, window[None])[0, -1]
        return jax.random.categorical(key, logits / TEMPERATURE)

    tokens = prompt.tolist()
    for key in jax.random.split(jax.random.key(1), SAMPLE_LENGTH):
        window = np.array(tokens[-len(prompt) :])
        tokens.append(int(next_token(params, window, key)))
    return bytes(tokens[len(prompt) :]).decode(errors="replace")


def main() -> None:
    parser = argparse.ArgumentParser(description="Pretrains a transformer on a text file.")
    parser.add_argument("file", type=pathlib.Path)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--batch-size", type=int, help="by default it grows with the devices")
    parser.add_argument("--checkpoint-dir", help="needs the extra polyax[checkpoints]")
    arguments = parser.parse_args()

    size = ON_CPU if jax.default_backend() == "cpu" else ON_ACCELERATOR
    batch_size = arguments.batch_size or size.rows_a_device * jax.device_count()
    rows = read_rows(arguments.file, size.context + 1)
    if len(rows) < 2 * batch_size:
        parser.error(f"The text needs at least {2 * batch_size * (size.context + 1):,} bytes.")
    validation_batches = int(VALIDATION_SHARE * len(rows) / batch_size)
    held_out = batch_size * np.clip(validation_batches, 1, MOST_VALIDATION_BATCHES)

    model = Transformer(size)
    # `fit` splits the batches over the "data" axis of the mesh that the parameters are on.
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("data",))
    init = jax.jit(model.init, out_shardings=jax.NamedSharding(mesh, jax.P()))
    params = init(jax.random.key(0), rows[:1, :-1])

    def loss_fn(params: optax.Params, batch: jax.Array, key: jax.Array) -> jax.Array:
        tokens = batch.astype(jnp.int32)
        logits = model.apply(params, tokens[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()

    speedometer = Speedometer()
    result = polyax.fit(
        loss_fn,
        params,
        rows[:-held_out],
        validation=rows[-held_out:],
        batch_size=batch_size,
        num_steps=arguments.steps,
        runs=1,
        checkpoint_dir=arguments.checkpoint_dir,
        log=speedometer,
        progress=False,
    )

    print(f"validation loss {result.score:.3f} nats a byte")
    if len(speedometer.steps) > 1:  # a finished checkpoint leaves no step to time
        speed = speedometer.steps_a_second() * batch_size * size.context
        print(
            f"{speed:,.0f} tokens a second on {len(mesh.devices)} × {mesh.devices[0].device_kind}"
        )
    print(f"sample:\n{sample(model, result.params, rows[-1, :-1])}")


if __name__ == "__main__":
    main()
