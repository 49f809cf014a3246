"""Workloads that start from pretrained weights, which they download from Hugging Face.

Batches and texts are short, so that a run takes under a minute.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import data
from benchmarks.no_tuning import models, pretrained
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads.supervised import cross_entropy
from examples import resnet, smollm

_GPT = "distilbert/distilgpt2"


def _setup(
    init: Any, forward: Any, arrays: Any, held: tuple[int, int], frozen: Any = None
) -> Setup:
    """Holds out the last rows, as many as `held` gives for validation and for the test."""
    cuts = [-sum(held), -held[1]]
    training, validation, test = zip(*(np.split(array, cuts) for array in arrays), strict=True)

    def loss(params: Any, batch: Any, key: Any, shared: Any) -> jax.Array:
        return cross_entropy(forward(params, shared[0], batch[0]), batch[1])

    return Setup(
        init,
        loss,
        lambda params, shared: loss(params, shared[1], None, shared),
        training,
        (frozen, test, validation),
        lambda shared: ((shared[0], shared[2]), shared),
    )


def _classifier(name: str, body: Callable[..., Any], arrays: Any, held: tuple[int, int]) -> Setup:
    """All of a transformer of width 384, and a new head."""
    weights, head = pretrained.weights(name), nn.Dense(int(arrays[1].max()) + 1)
    return _setup(
        lambda key: {"body": weights, "head": head.init(key, jnp.zeros(384))},
        lambda params, _, inputs: head.apply(params["head"], body(params["body"], inputs)),
        arrays,
        held,
    )


def _clothes(folder: Path, count: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    images, labels = (part[:count] for part in data.fashion_mnist(folder))
    images = np.float32(images.reshape(-1, 28, 28, 1) / 255)
    return np.asarray(jax.image.resize(images, (count, side, side, 1), "linear")), labels


def resnet18(folder: Path) -> Setup:
    """All of ResNet-18 and a new head, on 12,000 images. Batch norm uses the batch that it gets."""
    model, (weights, statistics) = resnet.ResNet18(10, 0.0, models.convolve), resnet.pretrained()

    def forward(params: Any, statistics: Any, images: jax.Array) -> jax.Array:
        variables = {"params": params, "batch_stats": statistics}
        return model.apply(variables, images, True, mutable=["batch_stats"])[0]

    def init(key: jax.Array) -> Any:
        return resnet.with_new_head(weights, 10, key)

    return _setup(init, forward, _clothes(folder, 13_756, 32), (256, 1500), statistics)


def dino(folder: Path) -> Setup:
    def body(weights: Any, images: jax.Array) -> jax.Array:
        return pretrained.dino(weights, (images - resnet.MEAN) / resnet.SPREAD)

    return _classifier("facebook/dinov2-small", body, _clothes(folder, 4000, 42), (64, 384))


def _intents(folder: Path, name: str, held: tuple[int, int]) -> Setup:
    texts, labels = data.banking(folder)
    return _classifier(name, pretrained.bert, (pretrained.padded(name, texts, 16), labels), held)


def minilm(folder: Path) -> Setup:
    return _intents(folder, "sentence-transformers/all-MiniLM-L6-v2", (96, 512))


def e5(folder: Path) -> Setup:
    return _intents(folder, "intfloat/e5-small-v2", (64, 384))


def _plays(
    folder: Path, name: str = _GPT, table: str = "transformer.wte.weight"
) -> tuple[pretrained.Weights, tuple[np.ndarray, np.ndarray]]:
    """A language model with the words of a fifth of the plays alone, and stretches of 32 tokens."""
    text = data.find("tinyshakespeare.txt", folder).read_text()[:220_000]
    words, tokens = np.unique(pretrained.tokens_of(name, [text])[0], return_inverse=True)
    weights = smollm.weights() if name == smollm.NAME else pretrained.weights(name)
    weights[table] = weights[table][words]
    rows = np.lib.stride_tricks.sliding_window_view(tokens, 33)[::32]
    rows = np.random.default_rng(0).permutation(rows)
    return weights, (rows[:, :-1], rows[:, 1:])


def gpt(folder: Path) -> Setup:
    weights, arrays = _plays(folder)
    return _setup(lambda key: weights, lambda w, _, x: pretrained.gpt2(w, x), arrays, (16, 96))


def smol(folder: Path) -> Setup:
    def forward(weights: Any, _: Any, tokens: jax.Array) -> jax.Array:
        return smollm.features(weights, tokens) @ weights[smollm.TABLE].T

    weights, arrays = _plays(folder, smollm.NAME, smollm.TABLE)
    return _setup(lambda key: weights, forward, arrays, (8, 96))


def gpt_lora(folder: Path) -> Setup:
    """Corrections of rank 8, which start at zero, to the matrices of attention."""
    weights, arrays = _plays(folder)
    layers = [name.removesuffix(".weight") for name in weights if ".attn." in name]
    layers = sorted(name for name in layers if f"{name}.weight" in weights)

    def init(key: jax.Array) -> Any:
        factors = {}
        for name, own in zip(layers, jax.random.split(key, len(layers)), strict=True):
            rows, columns = weights[f"{name}.weight"].shape
            factors[f"{name}.down"] = jax.random.normal(own, (rows, 8)) / rows**0.5
            factors[f"{name}.up"] = jnp.zeros((8, columns))
        return factors

    def forward(factors: Any, frozen: Any, tokens: jax.Array) -> jax.Array:
        return pretrained.gpt2(frozen | factors, tokens)

    return _setup(init, forward, arrays, (16, 96), weights)
