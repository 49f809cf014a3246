"""Forward passes of pretrained transformers, on weights under the names of their checkpoints."""

import re
from collections.abc import Sequence

import huggingface_hub
import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy

from examples import smollm

Weights = dict[str, jax.Array]
_UNUSED = r"position_ids|pooler|mask_token|\.attn\.bias"


def weights(name: str) -> Weights:
    stored = safetensors.numpy.load_file(huggingface_hub.hf_hub_download(name, "model.safetensors"))
    return {k: jnp.asarray(v) for k, v in stored.items() if not re.search(_UNUSED, k)}


def tokens_of(name: str, texts: Sequence[str]) -> list[list[int]]:
    encode = smollm.encoder(name)
    return [encode(text) for text in texts]


def padded(name: str, texts: Sequence[str], length: int) -> np.ndarray:
    """One row of tokens for each text, cut before its closing token or filled with zeros."""
    rows = ([*row[:-1][: length - 1], row[-1], *[0] * length] for row in tokens_of(name, texts))
    return np.array([row[:length] for row in rows], np.int32)


def _layers(w: Weights, prefix: str) -> list[str]:
    numbers = {int(k[len(prefix) :].split(".")[0]) for k in w if k.startswith(prefix)}
    return [f"{prefix}{number}" for number in sorted(numbers)]


def _dense(w: Weights, name: str, x: jax.Array) -> jax.Array:
    return x @ w[f"{name}.weight"].T + w[f"{name}.bias"]


def _normed(w: Weights, name: str, x: jax.Array, eps: float) -> jax.Array:
    standard = jax.nn.standardize(x, epsilon=eps, algorithm="stable")
    return standard * w[f"{name}.weight"] + w[f"{name}.bias"]


def _attend(parts: Sequence[jax.Array], rows: int, heads: int, **options: object) -> jax.Array:
    """Attention within each of `rows` sequences, whose tokens lie along the first axis."""
    split = (part.reshape(rows, -1, heads, part.shape[-1] // heads) for part in parts)
    return jax.nn.dot_product_attention(*split, **options).reshape(parts[0].shape)


def bert(w: Weights, tokens: jax.Array) -> jax.Array:
    """The mean of the last layer over a text's tokens, for an encoder with twelve heads."""
    (rows, length), real = tokens.shape, tokens > 0
    x = w["embeddings.word_embeddings.weight"][tokens]
    x += w["embeddings.position_embeddings.weight"][:length]
    x += w["embeddings.token_type_embeddings.weight"][0]
    x = _normed(w, "embeddings.LayerNorm", x.reshape(rows * length, -1), 1e-12)
    for at in _layers(w, "encoder.layer."):
        parts = [_dense(w, f"{at}.attention.self.{n}", x) for n in ("query", "key", "value")]
        attended = _attend(parts, rows, 12, mask=real[:, None, None])
        x += _dense(w, f"{at}.attention.output.dense", attended)
        x = _normed(w, f"{at}.attention.output.LayerNorm", x, 1e-12)
        hidden = jax.nn.gelu(_dense(w, f"{at}.intermediate.dense", x), approximate=False)
        x = _normed(w, f"{at}.output.LayerNorm", x + _dense(w, f"{at}.output.dense", hidden), 1e-12)
    return x.reshape(rows, length, -1).mean(axis=1, where=real[..., None])


def gpt2(w: Weights, tokens: jax.Array) -> jax.Array:
    """The logits of the next token. A layer may have two factors, `down` and `up`, as in LoRA."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        y = x @ w[f"{name}.weight"] + w[f"{name}.bias"]
        return y + x @ w[f"{name}.down"] @ w[f"{name}.up"] if f"{name}.up" in w else y

    (rows, length), table = tokens.shape, w["transformer.wte.weight"]
    x = (table[tokens] + w["transformer.wpe.weight"][:length]).reshape(rows * length, -1)
    for at in _layers(w, "transformer.h."):
        parts = jnp.split(dense(f"{at}.attn.c_attn", _normed(w, f"{at}.ln_1", x, 1e-5)), 3, axis=1)
        x += dense(f"{at}.attn.c_proj", _attend(parts, rows, 12, is_causal=True))
        hidden = jax.nn.gelu(dense(f"{at}.mlp.c_fc", _normed(w, f"{at}.ln_2", x, 1e-5)))
        x += dense(f"{at}.mlp.c_proj", hidden)
    return (_normed(w, "transformer.ln_f", x, 1e-5) @ table.T).reshape(rows, length, -1)


def dino(w: Weights, images: jax.Array) -> jax.Array:
    """The class token of DINOv2, for standardized images whose side is a multiple of 14."""
    rows, side = len(images), images.shape[1] // 14
    patches = images.reshape(rows, side, 14, side, 14, 3).transpose(0, 1, 3, 5, 2, 4)
    kernel = w["embeddings.patch_embeddings.projection.weight"].reshape(384, -1)
    x = patches.reshape(rows, side**2, -1) @ kernel.T
    x += w["embeddings.patch_embeddings.projection.bias"]
    first, places = jnp.split(w["embeddings.position_embeddings"][0], [1])
    x += jax.image.resize(places.reshape(37, 37, -1), (side, side, 384), "cubic").reshape(-1, 384)
    token = jnp.broadcast_to(w["embeddings.cls_token"] + first, (rows, 1, 384))
    x = jnp.concatenate([token, x], axis=1).reshape(-1, 384)
    for at in _layers(w, "encoder.layer."):
        y = _normed(w, f"{at}.norm1", x, 1e-6)
        parts = [_dense(w, f"{at}.attention.attention.{n}", y) for n in ("query", "key", "value")]
        y = _dense(w, f"{at}.attention.output.dense", _attend(parts, rows, 6))
        x += w[f"{at}.layer_scale1.lambda1"] * y
        y = _dense(w, f"{at}.mlp.fc1", _normed(w, f"{at}.norm2", x, 1e-6))
        y = _dense(w, f"{at}.mlp.fc2", jax.nn.gelu(y, approximate=False))
        x += w[f"{at}.layer_scale2.lambda1"] * y
    return _normed(w, "layernorm", x.reshape(rows, -1, 384)[:, 0], 1e-6)
