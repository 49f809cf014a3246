"""The economies of a large model: products in bfloat16, and work that its leaves share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from stages.test_accelerators import last_losses
from stages.test_soap import draw, moves
from support import assert_close

import polyax


@pytest.fixture
def every_model_is_large(monkeypatch):
    monkeypatch.setattr("polyax._stages.matrices._LARGE", 0)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def muon():
    return optax.chain(polyax.precondition_by_muon(mask=True), polyax.linear_step(1.0))


@pytest.mark.usefixtures("every_model_is_large")
@pytest.mark.parametrize(
    "make",
    [
        muon,
        functools.partial(polyax.soap, 0.1, block_size=8),
        functools.partial(polyax.auto, 20, block_size=8),
    ],
    ids=["muon", "soap", "auto"],
)
def test_products_round_a_little_unless_a_precision_is_chosen(make):
    gradients = np.float32(draw(14, 24, 40))
    rounded = moves(make(), gradients)
    with jax.default_matmul_precision("highest"):
        exact = moves(make(), gradients)
    assert rounded.dtype == np.float32
    assert 1e-4 < distance(rounded, exact) < 0.05


@pytest.mark.parametrize("shape", [(512, 2560), (2560, 512)])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_muon_levels_a_large_matrix_of_any_scale(shape, scale):
    gradient = draw(*shape) * np.logspace(0, -1, 512).reshape(np.where(np.equal(shape, 512), -1, 1))
    tx, scaled = muon(), np.float32(scale * gradient)
    direction = -jax.jit(tx.update)(scaled, tx.init(scaled))[0] / (0.3 * 2560**0.5)
    left, _, right = np.linalg.svd(gradient, full_matrices=False)
    assert np.abs(np.linalg.eigvals(left.T @ direction @ right.T) - 1).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["soap", "muon"])
def test_the_loss_is_as_low_as_with_exact_products(preconditioner, every_model_is_large):
    blocks = {"block_size": 16} if preconditioner == "soap" else {"matrices": True}
    tx = polyax.auto(600, preconditioner=preconditioner, **blocks)
    rounded = last_losses(tx, spike=0.0)
    with jax.default_matmul_precision("highest"):
        exact = last_losses(tx, spike=0.0)
    assert rounded != exact
    assert rounded == pytest.approx(exact, rel=0.05)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "stage",
    [
        polyax.precondition_by_soap(block_size=16, orthogonalize=True, period=3),
        polyax.precondition_by_muon(mask=True),
    ],
    ids=["soap", "muon"],
)
def test_leaves_that_share_their_products_move_as_each_would_alone(stage):
    tx = optax.chain(stage, polyax.momentum(), polyax.linear_step(0.1))
    shapes = [(32, 48), (48, 32), (32, 48), (40, 40)]
    gradients = {f"{i}": draw(7, *shape, seed=i) for i, shape in enumerate(shapes)}
    together = moves(tx, gradients)
    for name, own in gradients.items():
        assert_close(together[name], moves(tx, own), 1e-9)


@pytest.mark.parametrize("factor", [1, 4])
def test_a_class_of_preconditioners_gets_all_its_leaves_in_one_call(factor):
    class ByTheLargestEntry(polyax.Preconditioner):
        def apply(self, array):
            return array

        @classmethod
        def directions(cls, own, slopes):
            largest = max(jnp.abs(slope).max() for slope in slopes)
            return [slope / largest for slope in slopes]

    def update(subproblem, state, params):
        own = ByTheLargestEntry() if factor == 1 else factor * ByTheLargestEntry()
        inverses = [own, jnp.array(2.0), own]
        return subproblem.replace(inverse_metric=inverses), state

    tx = optax.chain(polyax.stage(lambda _: (), update), polyax.linear_step(1.0))
    gradient = [jnp.array([1.0, 2.0]), jnp.array([8.0]), jnp.array([-4.0])]
    updates, _ = tx.update(gradient, tx.init(gradient))
    assert [update.tolist() for update in updates] == [[-factor / 4, -factor / 2], [-16], [factor]]
