"""Likelihoods and their bounds, whose least loss is neither known nor near zero."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import stats
from sklearn import datasets, decomposition

from benchmarks import data
from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads import images, tables
from benchmarks.no_tuning.workloads.supervised import alternate_rows, split


def _judged_by_its_loss(init: Any, loss: Any, training: Any, validation: Any) -> Setup:
    def metric(params: Any, held: Any) -> jax.Array:
        return loss(params, held, jax.random.key(0), None)

    return Setup(init, loss, metric, training, validation, alternate_rows)


def density(folder: Path) -> Setup:
    """A flow of four affine couplings, on eight readings, in units that make the loss negative."""
    network = models.MLP((32, 8), jax.nn.gelu)

    def init(key: jax.Array) -> Any:
        layers = [network.init(key, jnp.zeros(4)) for key in jax.random.split(key, 4)]
        return jax.tree.map(lambda x: x / 3, layers)

    def loss(layers: Any, batch: Any, *_: Any) -> jax.Array:
        kept, moved, volume = batch[0][:, ::2], batch[0][:, 1::2], 0.0
        for layer in layers:
            shift, stretch = jnp.split(network.apply(layer, kept), 2, axis=1)
            stretch = 3 * jnp.tanh(stretch / 3)
            kept, moved, volume = (moved - shift) * jnp.exp(stretch), kept, volume + stretch
        return -(stats.norm.logpdf(kept) + stats.norm.logpdf(moved) + volume).sum(axis=1).mean()

    return _judged_by_its_loss(init, loss, *split(-8000, tables.series(folder, 8) / 10))


def gaussian_process(folder: Path) -> Setup:
    """The exact evidence of 150 diabetes patients, with one length scale for each feature."""
    features, targets = (part[:150] for part in datasets.load_diabetes(return_X_y=True))
    squares = ((features[:, None] - features) / features.std(axis=0)) ** 2

    def init(key: jax.Array) -> Any:
        return {"lengths": jax.random.normal(key, (10,)) / 10, "signal": 0.0, "noise": 0.0}

    def evidence(logs: Any, shared: Any) -> jax.Array:
        kernel = jnp.exp(2 * logs["signal"] - shared[0] @ jnp.exp(-2 * logs["lengths"]) / 2)
        kernel += (jnp.exp(2 * logs["noise"]) + 1e-4) * jnp.eye(150)
        return -stats.multivariate_normal.logpdf(shared[1], jnp.zeros(150), kernel)

    return Setup(
        lambda key: jax.tree.map(jnp.float32, init(key)),
        lambda logs, batch, key, shared: evidence(logs, shared),
        evidence,
        shared=(squares, (targets - targets.mean()) / 50),
    )


def variational(folder: Path) -> Setup:
    """A mean-field posterior of a logistic regression. The ELBO is summed over all 8,124 rows."""
    features, labels = data.libsvm("mushrooms", folder)
    rows = features.toarray(), np.float32(labels == 1)

    def loss(posterior: Any, batch: Any, key: jax.Array, _: Any) -> jax.Array:
        mean, spread = posterior["mean"], jnp.exp(posterior["log_spread"])
        weights = mean + spread * jax.random.normal(key, mean.shape)
        misfit = optax.sigmoid_binary_cross_entropy(batch[0] @ weights, batch[1]).mean()
        divergence = jnp.sum((mean**2 + spread**2 - 1) / 2 - posterior["log_spread"])
        return labels.size * misfit + divergence

    def metric(posterior: Any, shared: Any) -> jax.Array:
        everything, keys = shared[0], jax.random.split(jax.random.key(shared[1]), 256)
        return jax.vmap(lambda key: loss(posterior, everything, key, None))(keys).mean()

    start = {"mean": jnp.zeros(112), "log_spread": jnp.full(112, np.float32(-2))}
    return Setup(lambda key: start, loss, metric, rows, (rows, 0), lambda s: ((s[0], 1), s))


def flow_matching(folder: Path) -> Setup:
    """The velocity from noise to the eight leading components of Fashion-MNIST."""
    points = decomposition.PCA(8, whiten=True, random_state=0).fit_transform(
        images.fashion(folder, 7)[0]
    )
    network = models.MLP((40, 40, 8), jax.nn.silu)

    def loss(params: Any, batch: Any, key: jax.Array, _: Any) -> jax.Array:
        draws = jax.random.normal(key, (len(batch[0]), 9))
        noise, time = draws[:, :8], stats.norm.cdf(draws[:, 8:])
        inputs = jnp.c_[noise + time * (batch[0] - noise), time, jnp.cos(jnp.pi * time)]
        return jnp.mean((network.apply(params, inputs) - (batch[0] - noise)) ** 2)

    return _judged_by_its_loss(
        lambda key: network.init(key, jnp.zeros(10)), loss, *split(40_000, points)
    )


def vae(folder: Path) -> Setup:
    """A variational autoencoder of 14 × 14 images, with eight latent numbers."""
    encoder, decoder = models.MLP((48, 16)), models.MLP((48, 196))

    def init(key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        return encoder.init(first, jnp.zeros(196)), decoder.init(second, jnp.zeros(8))

    def loss(params: Any, batch: Any, key: jax.Array, _: Any) -> jax.Array:
        mean, log_spread = jnp.split(encoder.apply(params[0], batch[0]), 2, axis=1)
        latent = mean + jnp.exp(log_spread) * jax.random.normal(key, mean.shape)
        misfit = optax.sigmoid_binary_cross_entropy(decoder.apply(params[1], latent), batch[0])
        divergence = (mean**2 + jnp.exp(2 * log_spread) - 1) / 2 - log_spread
        return jnp.mean(misfit.sum(axis=1) + divergence.sum(axis=1))

    return _judged_by_its_loss(init, loss, *split(55_000, images.fashion(folder, 14)[0]))
