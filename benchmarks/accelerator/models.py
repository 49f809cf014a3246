"""The models, each with the size of its batch. They hash by value, so programs can be cached.

Parameters are float32, and `dtype` is that of the activations. The hidden matrices, which Muon
takes, are those under "blocks".
"""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax

MOST_SHIFT = 2  # pixels by which an image may be moved each way
_CLASSES = 10


class Model(Protocol):
    """What a step needs of a model."""

    def init(self, seed: int) -> optax.Params: ...

    def random_batch(self, seed: int) -> optax.Params: ...

    def loss_and_gradient(
        self, params: optax.Params, batch: optax.Params
    ) -> tuple[jax.Array, optax.Updates]: ...

    def describe(self) -> str: ...


def count_parameters(model: Model) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(parameter_shapes(model)))


def parameter_shapes(model: Model) -> optax.Params:
    return jax.eval_shape(lambda: model.init(0))


class _Initializer:
    """Draws leaf by leaf. One program for a whole tree would take long to compile."""

    def __init__(self, seed: int) -> None:
        self._key = jax.random.key(seed)

    def normal(self, shape: tuple[int, ...], deviation: float) -> jax.Array:
        self._key, key = jax.random.split(self._key)
        return deviation * jax.random.normal(key, shape)

    def dense(self, inputs: int, outputs: int, deviation: float) -> dict[str, jax.Array]:
        return {"kernel": self.normal((inputs, outputs), deviation), "bias": jnp.zeros(outputs)}

    def convolution(self, side: int, inputs: int, outputs: int) -> dict[str, jax.Array]:
        """A kernel with He's deviation, and the norm that follows it."""
        deviation = math.sqrt(2 / (side * side * inputs))
        return {"kernel": self.normal((side, side, inputs, outputs), deviation), **_gains(outputs)}


def _gains(width: int) -> dict[str, jax.Array]:
    return {"scale": jnp.ones(width), "bias": jnp.zeros(width)}


def _dense(layer: optax.Params, inputs: jax.Array) -> jax.Array:
    # On a CPU, the gradient of a product is faster if the batch has a single axis.
    rows = inputs.reshape(-1, inputs.shape[-1])
    outputs = rows @ layer["kernel"].astype(rows.dtype) + layer["bias"].astype(rows.dtype)
    return outputs.reshape(*inputs.shape[:-1], -1)


def _normalize(layer: optax.Params, inputs: jax.Array, axes: int | tuple[int, ...]) -> jax.Array:
    standardized = jax.nn.standardize(inputs.astype(jnp.float32), axes)
    return (standardized * layer["scale"] + layer["bias"]).astype(inputs.dtype)


def _cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    logits = logits.astype(jnp.float32)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def _attention_kernel(dtype: jnp.dtype) -> str:
    """cuDNN's fused attention needs half precision and an NVIDIA GPU from Ampere on."""
    device = jax.devices()[0]
    if dtype != jnp.bfloat16 or "cuda" not in device.client.platform_version.lower():
        return "xla"
    return "cudnn" if float(device.compute_capability) >= 8 else "xla"


@dataclasses.dataclass(frozen=True)
class Transformer:
    """GPT-2's architecture and initialization. A batch has `rows` rows of `context` + 1 tokens."""

    vocabulary: int
    width: int
    depth: int
    heads: int
    context: int
    rows: int
    dtype: str

    def init(self, seed: int) -> optax.Params:
        draw = _Initializer(seed)
        deviation = 0.02
        residual_deviation = deviation / math.sqrt(2 * self.depth)

        def block() -> optax.Params:
            return {
                "attention_norm": _gains(self.width),
                "attention_in": draw.dense(self.width, 3 * self.width, deviation),
                "attention_out": draw.dense(self.width, self.width, residual_deviation),
                "mlp_norm": _gains(self.width),
                "mlp_in": draw.dense(self.width, 4 * self.width, deviation),
                "mlp_out": draw.dense(4 * self.width, self.width, residual_deviation),
            }

        return {
            "token_embedding": draw.normal((self.vocabulary, self.width), deviation),
            "position_embedding": draw.normal((self.context, self.width), deviation),
            "blocks": [block() for _ in range(self.depth)],
            "final_norm": _gains(self.width),
        }

    def _attend(self, block: optax.Params, hidden: jax.Array) -> jax.Array:
        projected = _dense(block["attention_in"], _normalize(block["attention_norm"], hidden, -1))
        by_head = projected.reshape(*hidden.shape[:2], 3 * self.heads, -1)
        queries, keys, values = jnp.split(by_head, 3, axis=2)
        attended = jax.nn.dot_product_attention(
            queries, keys, values, is_causal=True, implementation=_attention_kernel(hidden.dtype)
        )
        return _dense(block["attention_out"], attended.reshape(hidden.shape))

    def block(self, block: optax.Params, hidden: jax.Array) -> jax.Array:
        hidden += self._attend(block, hidden)
        expanded = _dense(block["mlp_in"], _normalize(block["mlp_norm"], hidden, -1))
        return hidden + _dense(block["mlp_out"], jax.nn.gelu(expanded))

    def through_the_blocks(self, blocks: optax.Params, hidden: jax.Array) -> jax.Array:
        for block in blocks:
            hidden = self.block(block, hidden)
        return hidden

    def loss(self, params: optax.Params, tokens: jax.Array) -> jax.Array:
        hidden = params["token_embedding"][tokens[:, :-1]] + params["position_embedding"]
        hidden = self.through_the_blocks(params["blocks"], hidden.astype(self.dtype))
        hidden = _normalize(params["final_norm"], hidden, -1)
        logits = hidden @ params["token_embedding"].astype(self.dtype).T
        return _cross_entropy(logits, tokens[:, 1:])

    def loss_and_gradient(
        self, params: optax.Params, batch: jax.Array
    ) -> tuple[jax.Array, optax.Updates]:
        return jax.value_and_grad(self.loss)(params, batch)

    def random_batch(self, seed: int) -> np.ndarray:
        shape = (self.rows, self.context + 1)
        return np.random.default_rng(seed).integers(self.vocabulary, size=shape, dtype=np.int32)

    def describe_shapes(self) -> str:
        return (
            f"a transformer of {count_parameters(self):,} parameters "
            f"(width {self.width:,}, depth {self.depth}, vocabulary {self.vocabulary:,})"
        )

    def describe(self) -> str:
        tokens = self.rows * self.context
        return f"{self.describe_shapes()} on {tokens:,} tokens a step in {self.dtype}"


@dataclasses.dataclass(frozen=True)
class UpdateAlone:
    """A transformer's parameters with no forward or backward pass: a batch is the gradient."""

    transformer: Transformer

    def init(self, seed: int) -> optax.Params:
        return self.transformer.init(seed)

    def loss_and_gradient(
        self, params: optax.Params, batch: optax.Updates
    ) -> tuple[jax.Array, optax.Updates]:
        # The loss depends on the batch, so that the compiler cannot fold it into the rule.
        return 3 + batch["final_norm"]["bias"][0], batch

    def random_batch(self, seed: int) -> optax.Updates:
        draw = _Initializer(seed)
        return jax.tree.map(lambda leaf: draw.normal(leaf.shape, 1e-3), parameter_shapes(self))

    def describe(self) -> str:
        return self.transformer.describe_shapes()


class Images(NamedTuple):
    """A batch of square grey images, and how each is to be augmented.

    Attributes:
        pixels: Bytes, by image, row and column.
        labels: The classes.
        shifts: The rows and the columns by which each image moves, up to `MOST_SHIFT` each way.
        mirrored: Whether left and right change places.
    """

    pixels: np.ndarray
    labels: np.ndarray
    shifts: np.ndarray
    mirrored: np.ndarray

    @classmethod
    def unchanged(cls, pixels: np.ndarray, labels: np.ndarray) -> "Images":
        count = len(labels)
        return cls(pixels, labels, np.zeros((count, 2), np.int32), np.zeros(count, bool))


def _augment(pixels: jax.Array, shift: jax.Array, mirrored: jax.Array) -> jax.Array:
    padded = jnp.pad(jnp.where(mirrored, pixels[:, ::-1], pixels), MOST_SHIFT)
    return jax.lax.dynamic_slice(padded, MOST_SHIFT + shift, pixels.shape)


def _convolve(layer: optax.Params, inputs: jax.Array, stride: int) -> jax.Array:
    """A convolution and batch norm.

    The norm takes the statistics of the batch at hand in validation too. So the model has no
    state, and no optimizer's loss suffers from running averages that lag.
    """
    outputs = jax.lax.conv_general_dilated(
        inputs,
        layer["kernel"].astype(inputs.dtype),
        window_strides=(stride, stride),
        padding="SAME",
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
    return _normalize(layer, outputs, (0, 1, 2))


@dataclasses.dataclass(frozen=True)
class ResNet:
    """A stem, and a residual block for each width. Each block after the first halves the side."""

    widths: tuple[int, ...]
    stem_stride: int
    side: int
    rows: int
    dtype: str

    def init(self, seed: int) -> optax.Params:
        draw = _Initializer(seed)
        channels = self.widths[0]
        stem = draw.convolution(max(3, self.stem_stride), 1, channels)  # it sees every pixel
        blocks = []
        for width in self.widths:
            block = {
                "first": draw.convolution(3, channels, width),
                "second": draw.convolution(3, width, width),
            }
            if blocks:
                block["shortcut"] = draw.convolution(1, channels, width)
            blocks.append(block)
            channels = width
        head = draw.dense(channels, _CLASSES, 1 / math.sqrt(channels))
        return {"stem": stem, "blocks": blocks, "head": head}

    def loss(self, params: optax.Params, batch: Images) -> jax.Array:
        pixels = jax.vmap(_augment)(batch.pixels, batch.shifts, batch.mirrored)
        hidden = (pixels[..., None] / 255).astype(self.dtype)
        hidden = jax.nn.relu(_convolve(params["stem"], hidden, self.stem_stride))
        for block in params["blocks"]:
            stride = 2 if "shortcut" in block else 1
            branch = jax.nn.relu(_convolve(block["first"], hidden, stride))
            branch = _convolve(block["second"], branch, 1)
            if "shortcut" in block:
                hidden = _convolve(block["shortcut"], hidden, stride)
            hidden = jax.nn.relu(hidden + branch)
        logits = _dense(params["head"], hidden.mean(axis=(1, 2)))
        return _cross_entropy(logits, batch.labels)

    def loss_and_gradient(
        self, params: optax.Params, batch: Images
    ) -> tuple[jax.Array, optax.Updates]:
        return jax.value_and_grad(self.loss)(params, batch)

    def random_batch(self, seed: int) -> Images:
        rng = np.random.default_rng(seed)
        pixels = rng.integers(256, size=(self.rows, self.side, self.side), dtype=np.uint8)
        return Images.unchanged(pixels, rng.integers(_CLASSES, size=self.rows, dtype=np.int32))

    def describe(self) -> str:
        return (
            f"a ResNet of {count_parameters(self):,} parameters (widths {self.widths}) "
            f"on {self.rows} images of {self.side} × {self.side} a step in {self.dtype}"
        )
