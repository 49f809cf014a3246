"""Small workloads on which no constant of `auto` or of `fit` was chosen."""

import re
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import stats

from benchmarks import data
from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads import images, tables, text
from benchmarks.no_tuning.workloads import supervised as common
from benchmarks.no_tuning.workloads.supervised import split, supervised


class _Convolutional(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, 14, 14, 1)
        for width in (12, 24):
            x = nn.relu(nn.Conv(width, (3, 3), 2, conv_general_dilated=models.convolve)(x))
        return models.MLP((32, 10))(x.reshape(len(x), -1))


def convolutional(folder: Path) -> Setup:
    """Two strided convolutions and two dense layers, with no normalization."""
    return supervised(_Convolutional(), *split(56_000, *images.fashion(folder, 14)))


class _Experts(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        outputs = jnp.stack([models.MLP((16, 10), nn.gelu)(x) for _ in range(4)], axis=-1)
        return jnp.sum(outputs * nn.softmax(nn.Dense(4)(x))[:, None], axis=-1)


def experts(folder: Path) -> Setup:
    """A soft mixture of four small networks."""
    return supervised(_Experts(), *split(56_000, *images.fashion(folder, 7)))


def half_precision(folder: Path) -> Setup:
    """A network whose parameters are stored in bfloat16."""
    setup = supervised(models.MLP((64, 32, 10)), *split(56_000, *images.fashion(folder, 7)))
    return setup._replace(init=lambda key: jax.tree.map(jnp.bfloat16, setup.init(key)))


class _Towers(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        top, bottom = (models.MLP((48, 16))(half) for half in jnp.split(x, 2, axis=1))
        top, bottom = (v / jnp.sqrt(jnp.sum(v**2, 1, keepdims=True) + 1e-6) for v in (top, bottom))
        sharpness = jnp.exp(self.param("log_sharpness", nn.initializers.ones, ()))
        top, bottom = (v.reshape(-1, min(len(v), 50), 16) for v in (top, bottom))
        return sharpness * top @ bottom.mT


def contrastive(folder: Path) -> Setup:
    """Matches the upper halves of 50 images with their lower halves, at a learned temperature."""

    def loss(logits: jax.Array, _: jax.Array) -> jax.Array:
        return -jnp.diagonal(nn.log_softmax(logits), axis1=1, axis2=2).mean()

    return supervised(_Towers(), *split(56_000, *images.fashion(folder, 14)), loss)


class _Bag(nn.Module):
    @nn.compact
    def __call__(self, words: jax.Array) -> jax.Array:
        return nn.Dense(77)(nn.Embed(1000, 24)(words).mean(axis=1, where=words[..., None] > 0))


def bag_of_words(folder: Path) -> Setup:
    """The intent of a question, from the mean of its words' embeddings."""
    texts, labels = data.banking(folder)
    rows = [[*re.findall(r"[a-z]+", line.lower()), *[""] * 20][:20] for line in texts]
    _, words, counts = np.unique(rows, return_inverse=True, return_counts=True)
    ranks = np.minimum(np.argsort(np.argsort(-counts, kind="stable")), 999)
    return supervised(_Bag(), *split(-2000, ranks[words].reshape(-1, 20), labels))


def mixture_density(folder: Path) -> Setup:
    """The next reading as a mixture of four Gaussians, from the last eight."""

    def loss(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        logits, means, log_spreads = jnp.split(outputs, 3, axis=1)
        densities = stats.norm.logpdf(targets[:, None], means, jnp.exp(log_spreads) + 1e-2)
        return -nn.logsumexp(nn.log_softmax(logits) + densities, axis=1).mean()

    rows = tables.series(folder, 9)
    return supervised(
        models.MLP((32, 32, 12), jnp.tanh), *split(-8000, rows[:, :8], rows[:, 8]), loss
    )


class _Memory(nn.Module):
    @nn.compact
    def __call__(self, readings: jax.Array) -> jax.Array:
        return nn.Dense(3)(nn.RNN(nn.OptimizedLSTMCell(16))(readings[..., None])[:, -1])


def quantiles(folder: Path) -> Setup:
    """An LSTM gives three quantiles of the next reading."""

    def pinball(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        errors = targets[:, None] - outputs
        return jnp.mean(errors * (jnp.array([0.1, 0.5, 0.9]) - (errors < 0)))

    rows = tables.series(folder, 11)
    return supervised(_Memory(), *split(-6000, rows[:, :10], rows[:, 10]), pinball)


def counts(folder: Path) -> Setup:
    """Poisson regression by a network: how many pixels of an image's lower half are bright."""

    def deviance(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        return jnp.mean(jnp.exp(outputs[:, 0]) - targets * outputs[:, 0])

    top, bottom = np.split(images.fashion(folder, 14)[0], 2, axis=1)
    parts = split(56_000, top, np.float32(np.sum(bottom > 0.4, axis=1)))
    return supervised(models.MLP((32, 32, 1), nn.silu), *parts, deviance)


class _Flow(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        field, points = models.MLP((32, 2), jnp.tanh), []
        for _ in range(6):
            points.append(x := x + 0.25 * field(x))
        return jnp.stack(points, axis=1)


def dynamics(folder: Path) -> Setup:
    """A vector field, fitted through six of its own steps to noisy Van der Pol paths."""
    rng = np.random.default_rng(0)
    points = [rng.uniform(-2, 2, (6000, 2))]
    for _ in range(150):
        place, speed = points[-1].T
        points.append(points[-1] + 0.01 * np.c_[speed, (1 - place**2) * speed - place])
    paths = np.stack(points[25::25], axis=1) + 0.05 * rng.standard_normal((6000, 6, 2))
    return supervised(_Flow(), *split(4000, points[0], paths), common.squared_error)


class _RoutedBlock(nn.Module):
    """A residual block that sends a row to two of four experts, and its load-balancing loss.

    The loss is that of the Switch Transformer, which is 1 at an even load. Every expert computes
    every row, and the gates of those that were not chosen are zero.
    """

    @nn.compact
    def __call__(self, x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        count, active, width, hidden_width = 4, 2, x.shape[-1], 48
        draw = nn.initializers.lecun_normal(batch_axis=0)
        up = self.param("up", draw, (count, width, hidden_width))
        down = self.param("down", draw, (count, hidden_width, width))
        normalized = nn.LayerNorm()(x)
        chances = nn.softmax(nn.Dense(count, use_bias=False, name="router")(normalized))
        chosen = nn.one_hot(jax.lax.top_k(chances, active)[1], count).sum(axis=1)
        hidden = nn.relu(jnp.einsum("ri,eih->reh", normalized, up))
        mixed = jnp.einsum("reh,eho->ro", hidden * (chosen * chances)[..., None], down)
        imbalance = count * jnp.dot(chosen.mean(axis=0) / active, chances.mean(axis=0))
        return x + mixed, imbalance


class _Routed(nn.Module):
    vocabulary: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> tuple[jax.Array, jax.Array]:
        stack = nn.scan(
            _RoutedBlock, variable_axes={"params": 0}, split_rngs={"params": True}, length=3
        )
        x = nn.Dense(32)(nn.Embed(self.vocabulary, 8)(tokens).reshape(len(tokens), -1))
        x, imbalances = stack(name="blocks")(x, None)
        return nn.Dense(self.vocabulary)(nn.LayerNorm()(x)), imbalances.mean()


def routed_experts(folder: Path) -> Setup:
    """The next character from the last six, through three scanned blocks of routed experts.

    The experts' kernels have the shape (layers, experts, in, out). The metric leaves out the
    load-balancing loss.
    """

    def metric(outputs: Any, labels: jax.Array) -> jax.Array:
        return common.cross_entropy(outputs[0], labels)

    def loss(outputs: Any, labels: jax.Array) -> jax.Array:
        return metric(outputs, labels) + 0.01 * outputs[1]

    size, rows = text.windows(folder, 6)
    return supervised(_Routed(size), *split(-20_000, rows[:, :-1], rows[:, -1]), loss, metric)


def _reference(model: nn.Module, rows: np.ndarray) -> Any:
    """The parameters after 1,500 steps of Adam on predicting a row's last character."""
    tx = optax.adam(optax.linear_schedule(1e-2, 0.0, 1500))

    def loss(params: Any, batch: jax.Array) -> jax.Array:
        return common.cross_entropy(model.apply(params, batch[:, :-1]), batch[:, -1])

    def step(carry: Any, batch: jax.Array) -> tuple[Any, None]:
        params, state = carry
        updates, state = tx.update(jax.grad(loss)(params, batch), state)
        return (optax.apply_updates(params, updates), state), None

    params = jax.jit(model.init)(jax.random.key(0), rows[:1, :-1])
    batches = np.random.default_rng(0).choice(rows, (1500, 64))
    (params, _), _ = jax.lax.scan(step, (params, tx.init(params)), batches)
    return params


def _continued(model: nn.Module, params: Any, prompts: np.ndarray, length: int) -> np.ndarray:
    """Each prompt, followed by `length` characters that the model draws."""

    def step(window: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        drawn = jax.random.categorical(key, model.apply(params, window))
        return jnp.column_stack([window[:, 1:], drawn]), drawn

    _, replies = jax.lax.scan(step, prompts, jax.random.split(jax.random.key(1), length))
    return np.c_[prompts, replies.T]


def preferences(folder: Path) -> Setup:
    """Direct preference optimization (DPO) of a character model, against its frozen start.

    The preferences are synthetic. The reference draws two replies of eight characters to a prompt
    of six. The preferred one has more characters that end a run of four which occurs in the plays.
    Ties are dropped.
    """
    context, length, beta = 6, 8, 0.1
    size, rows = text.windows(folder, context)
    model = models.Window(size)
    reference = _reference(model, rows)

    def runs_of_four(tokens: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(tokens, 4, axis=-1) @ size ** np.arange(4)

    def log_odds(params: Any, pairs: jax.Array) -> jax.Array:
        """The log-probability of a pair's first reply, less that of its second."""
        windows = pairs[..., np.arange(length)[:, None] + np.arange(context)]
        logits = model.apply(params, windows.reshape(-1, context))
        surprises = optax.softmax_cross_entropy_with_integer_labels(
            logits, pairs[..., context:].ravel()
        )
        totals = surprises.reshape(-1, 2, length).sum(axis=2)
        return totals[:, 1] - totals[:, 0]

    def loss(params: Any, batch: Any, *_: Any) -> jax.Array:
        pairs, reference_odds = batch
        return -nn.log_sigmoid(beta * (log_odds(params, pairs) - reference_odds)).mean()

    prompts = np.random.default_rng(1).permutation(rows[:, :context])[:24_000]
    pairs = _continued(model, reference, prompts.repeat(2, axis=0), length)
    pairs = pairs.reshape(len(prompts), 2, -1)
    known = runs_of_four(rows[:, :context].ravel())
    merits = np.isin(runs_of_four(pairs)[..., -length:], known).sum(axis=2)
    pairs = np.take_along_axis(pairs, np.argsort(-merits, axis=1)[..., None], axis=1)
    pairs = pairs[merits[:, 0] != merits[:, 1]]
    parts = split(-2000, pairs, np.asarray(jax.jit(log_odds)(reference, pairs)))
    return Setup(lambda key: reference, loss, loss, *parts, common.alternate_rows)
