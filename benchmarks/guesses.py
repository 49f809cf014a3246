"""What a wrong guess of `describe` costs: the loss of a scanned transformer on Shakespeare's plays.

Each row declares some leaves to be what they are not, and is compared with the right description
under the same preconditioner.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import data, report

_LAYERS = 3
_WIDTH = 48
_HEADS = 3
_CONTEXT = 32
_ROWS = 16
_WORDS = 128
_STEPS = 400


class Mistake(NamedTuple):
    name: str
    preconditioner: str
    leaves: dict[str, dict[str, int | str | bool]]


_MISTAKES = [
    Mistake("none", "soap", {}),
    Mistake("the layers are one matrix", "soap", {"layers/*": {"stack_axes": 0}}),
    Mistake("the heads of attention are layers", "soap", {"layers/out": {"stack_axes": 2}}),
    Mistake("the gains decay", "soap", {"*scale": {"decays": True}}),
    Mistake("none", "muon", {}),
    Mistake("the embeddings are hidden", "muon", {"*embedding": {"role": "hidden"}}),
    Mistake("the head is hidden", "muon", {"head": {"role": "hidden"}}),
    Mistake("a hidden matrix is an embedding", "muon", {"layers/up": {"role": "embedding"}}),
]
_RIGHT = {"layers/*": {"stack_axes": 1}}


def _initial(seed: int) -> optax.Params:
    rng = np.random.default_rng(seed)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32) / _WIDTH**0.5

    features = _WIDTH // _HEADS
    layers = {
        "scale": np.ones((_LAYERS, _WIDTH), np.float32),
        "qkv": normal(_LAYERS, _WIDTH, 3, _HEADS, features),
        "out": normal(_LAYERS, _HEADS, features, _WIDTH),
        "up": normal(_LAYERS, _WIDTH, 2 * _WIDTH),
        "down": normal(_LAYERS, 2 * _WIDTH, _WIDTH),
    }
    return {
        "word_embedding": normal(_WORDS, _WIDTH),
        "position_embedding": normal(_CONTEXT, _WIDTH),
        "layers": layers,
        "head": normal(_WIDTH, _WORDS),
    }


def _loss(params: optax.Params, tokens: jax.Array) -> jax.Array:
    def layer(x: jax.Array, own: optax.Params) -> tuple[jax.Array, None]:
        normalized = own["scale"] * jax.nn.standardize(x)
        projections = jnp.einsum("bti,ikhf->kbthf", normalized, own["qkv"])
        attended = jax.nn.dot_product_attention(*projections, is_causal=True)
        x += jnp.einsum("bthf,hfo->bto", attended, own["out"])
        return x + jax.nn.relu(jax.nn.standardize(x) @ own["up"]) @ own["down"], None

    embedded = params["word_embedding"][tokens[:, :-1]] + params["position_embedding"]
    features, _ = jax.lax.scan(layer, embedded, params["layers"])
    logits = jax.nn.standardize(features) @ params["head"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


def _trained(tx: optax.GradientTransformation, params: optax.Params, batches: jax.Array) -> object:
    def step(carry: tuple, tokens: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        loss, gradient = jax.value_and_grad(_loss)(params, tokens)
        updates, state = tx.update(gradient, state, params, value=loss)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, tx.init(params)), batches)
    return params


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    text = data.find("tinyshakespeare.txt", arguments.data_dir).read_bytes()
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(text, np.uint8), _CONTEXT + 1)
    rows = np.random.default_rng(0).permutation(windows[::_CONTEXT]).astype(np.int32)
    held_out = rows[:1024]

    table = []
    for mistake in _MISTAKES:
        leaves = _RIGHT | mistake.leaves
        tx = polyax.auto(
            _STEPS, preconditioner=mistake.preconditioner, leaves=leaves, weight_decay=0.1
        )
        train = jax.jit(functools.partial(_trained, tx))
        losses = []
        for seed in range(arguments.seeds):
            batches = np.random.default_rng(seed).choice(rows[len(held_out) :], (_STEPS, _ROWS))
            losses.append(float(jax.jit(_loss)(train(_initial(seed), batches), held_out)))
        if mistake.name == "none":
            right = losses
        costs = np.subtract(losses, right)
        spread = f"{costs.mean():+.3f} ({costs.min():+.3f} to {costs.max():+.3f})"
        table.append([mistake.preconditioner, mistake.name, f"{np.mean(losses):.3f}", spread])
    print(report.machine(), report.table(["", "mistake", "loss", "cost"], table), sep="\n")


if __name__ == "__main__":
    main()
