"""Flax models that are small enough to train hundreds of times on a CPU."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np


class MLP(nn.Module):
    widths: tuple[int, ...] = (100, 100, 10)
    activation: Callable[[jax.Array], jax.Array] = nn.relu

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths[:-1]:
            x = self.activation(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


def convolve(x: jax.Array, kernel: jax.Array, strides: Any, padding: Any, **_: Any) -> jax.Array:
    """A product with the patches. Inside a loop, XLA's own convolution is slow on a CPU."""
    side, stride, size = len(kernel), strides[0], x.shape[1]
    if side == stride:
        patches = x.reshape(len(x), size // side, side, size // side, -1).swapaxes(2, 3)
        return patches.reshape(*patches.shape[:3], -1) @ kernel.reshape(-1, kernel.shape[-1])
    if size == 1:  # all the rest of the window sees padding
        return x @ kernel[side // 2, side // 2]
    x = jnp.pad(x, [(0, 0), (side // 2,) * 2, (side // 2,) * 2, (0, 0)])
    shifts = [x[:, i : i + size : stride, j : j + size : stride] for i, j in np.ndindex(side, side)]
    return jnp.concatenate(shifts, axis=-1) @ kernel.reshape(-1, kernel.shape[-1])


class ResNet(nn.Module):
    """A stem that cuts the image into 7 × 7 patches, and two residual blocks.

    Batch norm keeps the statistics of the last batch alone. They are taken anew after training,
    which is fair to the optimizers whose answer is an average.
    """

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> jax.Array:
        def layer(x: jax.Array, width: int, side: int, stride: int = 1) -> jax.Array:
            x = nn.Conv(width, (side, side), stride, use_bias=False, conv_general_dilated=convolve)(
                x
            )
            return nn.BatchNorm(use_running_average=not train, momentum=0.0)(x)

        x = nn.relu(layer(images.reshape(-1, 28, 28, 1), 16, 4, 4))
        x = nn.relu(x + layer(nn.relu(layer(x, 16, 3)), 16, 3))
        x = nn.relu(layer(x, 32, 1, 2) + layer(nn.relu(layer(x, 32, 3, 2)), 32, 3))
        return nn.Dense(10)(x.mean(axis=(1, 2)))


class Mixer(nn.Module):
    """An MLP-Mixer of two blocks on 16 patches."""

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        x = nn.Dense(32)(images.reshape(-1, 4, 7, 4, 7).swapaxes(2, 3).reshape(-1, 16, 49))
        for _ in range(2):
            x += MLP((32, 16), nn.gelu)(nn.LayerNorm()(x).mT).mT
            x += MLP((64, 32), nn.gelu)(nn.LayerNorm()(x))
        return nn.Dense(10)(nn.LayerNorm()(x).mean(axis=1))


class Transformer(nn.Module):
    """Causal blocks with layer norm before each branch."""

    vocabulary: int
    width: int = 32
    depth: int = 2
    heads: int = 2

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        (rows, length), width = tokens.shape, self.width
        x = nn.Embed(self.vocabulary, width)(tokens)
        x += nn.Embed(length, width)(jnp.arange(length))[None]
        for _ in range(self.depth):
            parts = nn.Dense(3 * width)(nn.LayerNorm()(x)).reshape(rows, length, 3 * self.heads, -1)
            attended = jax.nn.dot_product_attention(*jnp.split(parts, 3, axis=2), is_causal=True)
            x += nn.Dense(width)(attended.reshape(x.shape))
            x += nn.Dense(width)(nn.relu(nn.Dense(4 * width)(nn.LayerNorm()(x))))
        return nn.Dense(self.vocabulary)(nn.LayerNorm()(x))


class Recurrent(nn.Module):
    """A gated recurrent unit of width 48."""

    vocabulary: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        return nn.Dense(self.vocabulary)(
            nn.RNN(nn.GRUCell(48))(nn.Embed(self.vocabulary, 16)(tokens))
        )


class Window(nn.Module):
    """The next token from the embeddings of those before it, through normalized residual blocks."""

    vocabulary: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Dense(32)(nn.Embed(self.vocabulary, 8)(tokens).reshape(len(tokens), -1))
        x += MLP((64, 32), nn.gelu)(nn.LayerNorm()(x))
        return nn.Dense(self.vocabulary)(nn.LayerNorm()(x))


class Sines(nn.Module):
    """A network of sines at frequency 30 (Sitzmann et al., 2020)."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def dense(width: int, reach: float) -> nn.Module:
            def draw(key: jax.Array, shape: Any, dtype: Any) -> jax.Array:
                return jax.random.uniform(key, shape, dtype, -reach, reach)

            return nn.Dense(width, kernel_init=draw)

        hidden = (6 / 48) ** 0.5 / 30
        for reach in (0.5, hidden, hidden):
            x = jnp.sin(30 * dense(48, reach)(x))
        return dense(3, hidden)(x)


class Factorization(nn.Module):
    """Entry (i, j) is `uᵢᵀvⱼ + bᵢ + cⱼ`, by default at rank 24 (Schaipp, 2024, §4.6.3)."""

    shape: tuple[int, int]
    rank: int = 24
    spread: float = 0.1
    biases: bool = True

    @nn.compact
    def __call__(self, places: jax.Array) -> jax.Array:
        factors, total = [], 0.0
        for axis, size in enumerate(self.shape):
            table = self.param(
                f"factor_{axis}", nn.initializers.normal(self.spread), (size, self.rank)
            )
            factors.append(table[places[:, axis]])
            if self.biases:
                total += self.param(f"bias_{axis}", nn.initializers.zeros, (size,))[places[:, axis]]
        return total + jnp.sum(factors[0] * factors[1], axis=1)
