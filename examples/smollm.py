"""SmolLM2-135M-Instruct (Allal et al., 2025) from Hugging Face: its weights, tokens and logits."""

import json
import pathlib
from collections.abc import Callable

import huggingface_hub
import jax
import jax.numpy as jnp
import safetensors.flax
import tokenizers

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
TABLE = "model.embed_tokens.weight"
_HEAD, _BASE = 64, 1e5  # the width of a head, and the base of the rotary embedding

Weights = dict[str, jax.Array]


def weights() -> Weights:
    """In float32, under the names of the checkpoint."""
    stored = safetensors.flax.load_file(huggingface_hub.hf_hub_download(NAME, "model.safetensors"))
    return {name: jnp.float32(array) for name, array in stored.items()}


def encoder(name: str = NAME) -> Callable[[str], list[int]]:
    """A function from a text to its tokens, which neither cuts nor pads them."""
    path = pathlib.Path(huggingface_hub.hf_hub_download(name, "tokenizer.json"))
    # The file's format is common to all versions of `tokenizers`, and their setters are not.
    settings = json.loads(path.read_bytes()) | {"truncation": None, "padding": None}
    tokenizer = tokenizers.Tokenizer.from_str(json.dumps(settings))
    if hasattr(tokenizer, "compile"):  # from version 1 on, only a compiled tokenizer encodes
        tokenizer = tokenizer.compile()
    return lambda text: list(tokenizer.encode(text).ids)


def features(w: Weights, tokens: jax.Array) -> jax.Array:
    """The last layer, for rows of tokens. Its product with `w[TABLE].T` is the logits."""
    rows, length = tokens.shape
    angles = jnp.arange(length)[:, None, None] * _BASE ** -(jnp.arange(0, _HEAD, 2) / _HEAD)

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ w[f"{name}.weight"].T

    def normed(name: str, x: jax.Array) -> jax.Array:
        return w[f"{name}.weight"] * x * jax.lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-5)

    def turned(x: jax.Array) -> jax.Array:
        (a, b), cos, sin = jnp.split(x, 2, axis=-1), jnp.cos(angles), jnp.sin(angles)
        return jnp.concatenate([a * cos - b * sin, b * cos + a * sin], axis=-1)

    x = w[TABLE][tokens.ravel()]
    for at in (f"model.layers.{number}" for number in range(30)):
        y = normed(f"{at}.input_layernorm", x)
        q, k, v = (
            dense(f"{at}.self_attn.{part}_proj", y).reshape(rows, length, -1, _HEAD)
            for part in "qkv"
        )
        y = jax.nn.dot_product_attention(turned(q), turned(k), v, is_causal=True)
        x += dense(f"{at}.self_attn.o_proj", y.reshape(x.shape))
        y = normed(f"{at}.post_attention_layernorm", x)
        y = jax.nn.silu(dense(f"{at}.mlp.gate_proj", y)) * dense(f"{at}.mlp.up_proj", y)
        x += dense(f"{at}.mlp.down_proj", y)
    return normed("model.norm", x).reshape(rows, length, -1)
