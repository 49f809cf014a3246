"""Flax models that are small enough to train hundreds of times on a CPU."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np


class MLP(nn.Module):
    widths: tuple[int, ...] = (100, 100, 10)

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> jax.Array:
        x = images.reshape(len(images), -1)
        for width in self.widths[:-1]:
            x = nn.relu(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


def _convolve(x: jax.Array, kernel: jax.Array, strides: Any, padding: Any, **_: Any) -> jax.Array:
    """A product with the patches. Inside a loop, XLA's own convolution is slow on a CPU."""
    side, stride, size = len(kernel), strides[0], x.shape[1]
    if side == stride:
        patches = x.reshape(len(x), size // side, side, size // side, -1).swapaxes(2, 3)
        return patches.reshape(*patches.shape[:3], -1) @ kernel.reshape(-1, kernel.shape[-1])
    x = jnp.pad(x, [(0, 0), (side // 2,) * 2, (side // 2,) * 2, (0, 0)])
    shifts = [x[:, i : i + size : stride, j : j + size : stride] for i, j in np.ndindex(side, side)]
    return jnp.concatenate(shifts, axis=-1) @ kernel.reshape(-1, kernel.shape[-1])


class ResNet(nn.Module):
    """A stem that cuts the image into 7 × 7 patches, and two residual blocks."""

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> jax.Array:
        def layer(x: jax.Array, width: int, side: int, stride: int = 1) -> jax.Array:
            x = nn.Conv(
                width, (side, side), stride, use_bias=False, conv_general_dilated=_convolve
            )(x)
            return nn.BatchNorm(use_running_average=not train, momentum=0.9)(x)

        x = nn.relu(layer(images.reshape(-1, 28, 28, 1), 16, 4, 4))
        x = nn.relu(x + layer(nn.relu(layer(x, 16, 3)), 16, 3))
        x = nn.relu(layer(x, 32, 1, 2) + layer(nn.relu(layer(x, 32, 3, 2)), 32, 3))
        return nn.Dense(10)(x.mean(axis=(1, 2)))


class Transformer(nn.Module):
    """Two causal blocks of width 32, with two heads each."""

    vocabulary: int

    @nn.compact
    def __call__(self, tokens: jax.Array, train: bool) -> jax.Array:
        (rows, length), width = tokens.shape, 32
        x = nn.Embed(self.vocabulary, width)(tokens)
        x += nn.Embed(length, width)(jnp.arange(length))[None]
        for _ in range(2):
            parts = nn.Dense(3 * width)(nn.LayerNorm()(x)).reshape(rows, length, 6, -1)
            attended = jax.nn.dot_product_attention(*jnp.split(parts, 3, axis=2), is_causal=True)
            x += nn.Dense(width)(attended.reshape(x.shape))
            x += nn.Dense(width)(nn.relu(nn.Dense(4 * width)(nn.LayerNorm()(x))))
        return nn.Dense(self.vocabulary)(nn.LayerNorm()(x))


class Factorization(nn.Module):
    """Entry (i, j) is `uᵢᵀvⱼ + bᵢ + cⱼ`, at rank 24 (Schaipp, 2024, §4.6.3)."""

    shape: tuple[int, int]

    @nn.compact
    def __call__(self, places: jax.Array, train: bool) -> jax.Array:
        factors, total = [], 0.0
        for axis, size in enumerate(self.shape):
            table = self.param(f"factor_{axis}", nn.initializers.normal(0.1), (size, 24))
            factors.append(table[places[:, axis]])
            total += self.param(f"bias_{axis}", nn.initializers.zeros, (size,))[places[:, axis]]
        return total + jnp.sum(factors[0] * factors[1], axis=1)
