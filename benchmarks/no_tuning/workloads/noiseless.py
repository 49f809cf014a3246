"""Workloads whose loss is the same function at every step: layouts, inverse problems, energies,
matrix equations and full-batch fits.
"""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage
from scipy.sparse import csgraph
from sklearn import datasets, neighbors

from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup

Objective = Callable[[optax.Params], jax.Array]


def minimizing(
    init: Callable[[jax.Array], optax.Params], loss: Objective, metric: Objective | None = None
) -> Setup:
    """Judged by `metric`, or else by the loss."""
    return Setup(init, lambda params, *_: loss(params), lambda params, _: (metric or loss)(params))


def digits_of(loss: Objective) -> Objective:
    """For a loss whose minimum is 0, which float32 may hit exactly."""
    return lambda params: jnp.log10(jnp.maximum(loss(params), 1e-15))


def photograph(name: str, side: int) -> np.ndarray:
    """A square from one of scikit-learn's two photographs, with three colours from 0 to 1."""
    square = datasets.load_sample_image(name)[20:404, 100:484]
    return np.float32(square.reshape(side, -1, side, 384 // side, 3).mean((1, 3)) / 255)


def _psnr(truth: np.ndarray) -> Objective:
    return lambda image: -10 * jnp.log10(jnp.mean((image - truth) ** 2))


def _distances(points: jax.Array) -> jax.Array:
    """Between all pairs. That of a point from itself is 1, where the root has a derivative."""
    squares = jnp.sum((points[:, None] - points) ** 2, axis=-1)
    return jnp.sqrt(squares + jnp.eye(len(points)))


def layout(folder: Path) -> Setup:
    """Draws the graph of nearest neighbours of 150 digits, by the stress of its hop counts."""
    graph = neighbors.kneighbors_graph(datasets.load_digits().data[:150], 10)
    hops = np.float32(csgraph.shortest_path(graph, directed=False) + np.eye(150))
    hops = np.minimum(hops, 1 + hops[np.isfinite(hops)].max())

    def stress(points: jax.Array) -> jax.Array:
        return jnp.mean((_distances(points) / hops - 1) ** 2)

    return minimizing(lambda key: jax.random.normal(key, (150, 2)), stress)


def deblurring(folder: Path) -> Setup:
    """Undoes a Gaussian blur of a photograph, under a smooth total variation."""
    truth = photograph("china.jpg", 64).mean(axis=-1)
    blur = np.float32(ndimage.gaussian_filter1d(np.eye(64), 1.5, axis=0))
    seen = blur @ truth @ blur.T + np.random.default_rng(0).normal(0, 1e-3, truth.shape)

    def loss(image: jax.Array) -> jax.Array:
        edges = jnp.stack([jnp.diff(image, axis=0), jnp.diff(image, axis=1).T])
        misfit = jnp.mean((blur @ image @ blur.T - seen) ** 2)
        return misfit + 2e-5 * jnp.mean(jnp.sqrt(edges**2 + 1e-4))

    return minimizing(lambda key: jnp.zeros((64, 64)), loss, _psnr(truth))


def charges(folder: Path) -> Setup:
    """Thomson's problem: the energy of 100 charges on a sphere."""

    def energy(points: jax.Array) -> jax.Array:
        on_the_sphere = points / jnp.linalg.norm(points, axis=1, keepdims=True)
        return jnp.sum(jnp.triu(1 / _distances(on_the_sphere), 1))

    return minimizing(lambda key: jax.random.normal(key, (100, 3)), energy)


def sylvester(folder: Path) -> Setup:
    """AX + XB = C, for matrices of 24 × 24 with eigenvalues around 1."""
    left, right, solution = np.float32(np.random.default_rng(0).standard_normal((3, 24, 24)))
    left = np.eye(24) + left / 6
    right = np.eye(24) + right / 6

    def residual(x: jax.Array) -> jax.Array:
        return jnp.mean((left @ (x - solution) + (x - solution) @ right) ** 2)

    return minimizing(lambda key: jnp.zeros((24, 24)), residual, digits_of(residual))


def surface(folder: Path) -> Setup:
    """A network fits a wavy surface at all its 256 points."""
    points = np.float32(np.random.default_rng(0).uniform(-2, 2, (256, 2)))
    heights = np.sin(2 * points[:, :1]) * np.cos(points[:, :1] * points[:, 1:])
    network = models.MLP((32, 32, 1), jnp.tanh)

    def loss(params: optax.Params) -> jax.Array:
        return jnp.mean((network.apply(params, points) - heights) ** 2)

    return minimizing(lambda key: network.init(key, points), loss, digits_of(loss))


def tomography(folder: Path) -> Setup:
    """A photograph of 24 × 24 from its shadows at 40 angles."""
    truth = photograph("flower.jpg", 24).mean(axis=-1)
    pixels = np.eye(576).reshape(576, 24, 24)
    angles = np.linspace(0, 180, 40, endpoint=False)
    turned = (ndimage.rotate(pixels, angle, (1, 2), order=1) for angle in angles)
    shadows = np.float32(np.hstack([own.sum(axis=1) for own in turned]))

    def loss(image: jax.Array) -> jax.Array:
        return jnp.mean(((image - truth).ravel() @ shadows) ** 2)

    return minimizing(lambda key: jnp.zeros((24, 24)), loss, _psnr(truth))


def hanging_chain(folder: Path) -> Setup:
    """The energy of 40 masses that stiff springs join, between two hooks."""
    hooks = np.float32([[0, 0], [30, 0]])

    def energy(masses: jax.Array) -> jax.Array:
        chain = jnp.vstack([hooks[0], masses, hooks[1]])
        lengths = jnp.linalg.norm(jnp.diff(chain, axis=0), axis=1)
        return 250 * jnp.sum((lengths - 1) ** 2) + jnp.sum(masses[:, 1])

    def init(key: jax.Array) -> jax.Array:
        return jnp.linspace(*hooks, 42)[1:-1] + 0.1 * jax.random.normal(key, (40, 2))

    return minimizing(init, energy)


def matrix_root(folder: Path) -> Setup:
    """A factor of the covariance of the 30 standardized features of the breast-cancer data."""
    covariance = np.float32(np.corrcoef(datasets.load_breast_cancer().data.T))

    def residual(factor: jax.Array) -> jax.Array:
        return jnp.mean((factor @ factor.T - covariance) ** 2)

    return minimizing(
        lambda key: 0.1 * jax.random.normal(key, (30, 30)), residual, digits_of(residual)
    )


def steering(folder: Path) -> Setup:
    """The 60 accelerations and turns that take a car through three gates at the least effort."""
    gates = np.float32([[4, 2], [5, 7], [0, 9]])

    def cost(controls: dict[str, jax.Array]) -> jax.Array:
        speeds = 0.1 * jnp.cumsum(controls["push"])
        headings = 0.1 * jnp.cumsum(controls["turn"])
        velocities = speeds[:, None] * jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1)
        places = 0.1 * jnp.cumsum(velocities, axis=0)
        effort = optax.tree.norm(controls, squared=True)
        return jnp.sum((places[19::20] - gates) ** 2) + 0.01 * effort

    def init(key: jax.Array) -> dict[str, jax.Array]:
        push, turn = 0.1 * jax.random.normal(key, (2, 60))
        return {"push": push, "turn": turn}

    return minimizing(init, cost)
