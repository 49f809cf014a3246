"""Workloads on Fashion-MNIST, and on scikit-learn's digits and photograph."""

import functools
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from benchmarks import data
from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads import supervised as common
from benchmarks.no_tuning.workloads.supervised import split, supervised

_TRAINING = 55_000


def fashion(folder: Path, side: int = 28) -> tuple[np.ndarray, np.ndarray]:
    """Pixels in [0, 1], averaged down to `side` × `side`, and labels."""
    images, labels = data.fashion_mnist(folder)
    blocks = images.reshape(-1, side, 28 // side, side, 28 // side)
    return blocks.mean(axis=(2, 4), dtype=np.float32).reshape(-1, side**2) / 255, labels


def mlp(folder: Path) -> Setup:
    return supervised(models.MLP(), *split(_TRAINING, *fashion(folder)), metric=common.accuracy)


def mixer(folder: Path) -> Setup:
    return supervised(models.Mixer(), *split(_TRAINING, *fashion(folder)))


def deep_plain(folder: Path) -> Setup:
    return supervised(models.MLP((24,) * 11 + (10,)), *split(_TRAINING, *fashion(folder, 7)))


def autoencoder(folder: Path) -> Setup:
    images, _ = fashion(folder)
    parts = split(_TRAINING, images, images)
    return supervised(models.MLP((64, 16, 64, 784)), *parts, common.squared_error, common.rmse)


def digits(folder: Path) -> Setup:
    images, labels = datasets.load_digits(return_X_y=True)
    return supervised(models.MLP((32, 10)), *split(1400, images / 16, labels))


def resnet(folder: Path) -> Setup:
    model, (training, validation) = models.ResNet(), split(_TRAINING, *fashion(folder))

    def forward(params: Any, images: jax.Array) -> Any:
        return model.apply({"params": params}, images, True, mutable=["batch_stats"])

    def metric(params: Any, shared: Any) -> jax.Array:
        sample, (images, labels) = shared
        variables = {"params": params, **forward(params, sample)[1]}
        return common.accuracy(model.apply(variables, images, False), labels)

    return Setup(
        lambda key: model.init(key, training[0][:1], False)["params"],
        lambda params, batch, *_: common.cross_entropy(forward(params, batch[0])[0], batch[1]),
        metric,
        training,
        (training[0][:1000], validation),
        lambda shared: tuple((shared[0], half) for half in common.alternate_rows(shared[1])),
    )


@functools.cache
def _pretrained(folder: Path) -> tuple[nn.Module, Any, np.ndarray, np.ndarray]:
    """A network after one epoch on half of the images, and the other half, as 14 × 14 arrays."""
    model, (images, labels) = models.MLP((96, 96, 10)), fashion(folder, 14)
    tx = optax.adam(optax.linear_schedule(1e-2, 0.0, 600))

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        grads = jax.grad(lambda p: common.cross_entropy(model.apply(p, batch[0]), batch[1]))(
            carry[0]
        )
        updates, state = tx.update(grads, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    params = model.init(jax.random.key(0), images[:1])
    batches = images[:30_000].reshape(600, 50, -1), labels[:30_000].reshape(600, 50)
    (params, _), _ = jax.lax.scan(step, (params, tx.init(params)), batches)
    return model, params, images[30_000:].reshape(-1, 14, 14), labels[30_000:]


def fine_tuning(folder: Path) -> Setup:
    """The whole trained network adapts to images that have moved by one pixel."""
    model, trained, images, labels = _pretrained(folder)
    moved = np.roll(images, 1, axis=2).reshape(len(images), -1)
    return supervised(model, *split(25_000, moved, labels))._replace(init=lambda key: trained)


def lora(folder: Path) -> Setup:
    """Corrections of rank 4, which start at zero, adapt the network to images turned over."""
    model, trained, images, labels = _pretrained(folder)
    whole = supervised(model, *split(25_000, images[:, ::-1].reshape(len(images), -1), labels))

    def init(key: jax.Array) -> Any:
        def pair(key: jax.Array, rows: int, columns: int) -> Any:
            return jax.random.normal(key, (rows, 4)) / rows**0.5, jnp.zeros((4, columns))

        layers = zip(jax.random.split(key, 3), trained["params"].items(), strict=True)
        return {name: pair(key, *layer["kernel"].shape) for key, (name, layer) in layers}

    def merged(factors: Any) -> Any:
        layers = {
            name: layer | {"kernel": layer["kernel"] + jnp.matmul(*factors[name])}
            for name, layer in trained["params"].items()
        }
        return {"params": layers}

    return whole._replace(
        init=init,
        loss=lambda factors, *rest: whole.loss(merged(factors), *rest),
        metric=lambda factors, shared: whole.metric(merged(factors), shared),
    )


def sine_fit(folder: Path) -> Setup:
    """The colours of a photograph, at 64 × 64, as a function of the position."""
    photo = datasets.load_sample_image("china.jpg")[64:320, 64:320]
    colours = photo.reshape(64, 4, 64, 4, 3).mean(axis=(1, 3)).reshape(-1, 3) / 127.5 - 1
    pixels = np.argwhere(np.ones((64, 64))) / 31.5 - 1, colours

    def psnr(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        return 10 * jnp.log10(4 / common.squared_error(outputs, targets))

    return supervised(models.Sines(), pixels, pixels, common.squared_error, psnr)._replace(
        halves=None
    )


def two_tasks(folder: Path) -> Setup:
    """One trunk with two heads. One batch in five trains the second, whose loss is far larger."""
    network, (pixels, labels) = models.MLP((48, 32, 11)), fashion(folder, 7)

    def losses(params: Any, batch: Any) -> tuple[jax.Array, jax.Array]:
        outputs = network.apply(params, batch[0])
        second = common.squared_error(outputs[:, 10], batch[2])
        return common.cross_entropy(outputs[:, :10], batch[1]), second

    def loss(params: Any, batch: Any, key: jax.Array, _: Any) -> jax.Array:
        return jnp.where(jax.random.bernoulli(key, 0.8), *losses(params, batch))

    return Setup(
        lambda key: network.init(key, pixels[:1]),
        loss,
        lambda params, held: jnp.dot(jnp.array([0.8, 0.2]), jnp.stack(losses(params, held))),
        *split(56_000, pixels, labels, 10 * pixels.max(axis=1)),
        common.alternate_rows,
    )


def splatting(folder: Path) -> Setup:
    """Gaussian splats add up to a photograph, at 32 × 32, in a scene that is 0.01 units wide.

    The means are in those units, and so about a hundredth the size of the colours and angles.
    """
    side, splats, extent = 32, 96, 0.01
    photo = datasets.load_sample_image("flower.jpg")[20:404, 128:512]
    colours = photo.reshape(side, 12, side, 12, 3).mean(axis=(1, 3)).reshape(-1, 3) / 255
    positions = extent * (np.argwhere(np.ones((side, side))) + 0.5) / side

    def init(key: jax.Array) -> dict[str, jax.Array]:
        mean_key, angle_key, colour_key = jax.random.split(key, 3)
        return {
            "means": jax.random.uniform(mean_key, (splats, 2), maxval=extent),
            "log_scales": jnp.full((splats, 2), np.log(extent / 20), jnp.float32),
            "angles": jax.random.uniform(angle_key, (splats,), maxval=np.pi),
            "colours": jax.random.uniform(colour_key, (splats, 3), maxval=0.5),
            "opacities": jnp.zeros(splats),  # as logits
        }

    def render(params: Any, points: jax.Array) -> jax.Array:
        cosines, sines = jnp.cos(params["angles"]), jnp.sin(params["angles"])
        axes = jnp.array([[cosines, sines], [-sines, cosines]])  # axis, coordinate, splat
        axes /= jnp.exp(params["log_scales"].T)[:, None]
        centres = jnp.sum(axes * params["means"].T, axis=1)
        squares = sum(
            (points @ axis - centre) ** 2 for axis, centre in zip(axes, centres, strict=True)
        )
        footprints = jnp.exp(-jnp.minimum(squares / 2, 30))  # subnormal numbers are slow
        return footprints @ (nn.sigmoid(params["opacities"])[:, None] * params["colours"])

    def error(params: Any, pixels: Any, *_: Any) -> jax.Array:
        return common.squared_error(render(params, pixels[0]), pixels[1])

    def psnr(params: Any, pixels: Any) -> jax.Array:
        return -10 * jnp.log10(error(params, pixels))

    return Setup(init, error, psnr, (positions, colours), (positions, colours))
