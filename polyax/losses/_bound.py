"""A loss with its targets and weights, which is all that the linear solvers see of it."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np

from polyax.losses._base import Kinked, Loss, entropy_term
from polyax.losses._classification import CrossEntropy
from polyax.losses._regression import Poisson, Squared


class Curvature(NamedTuple):
    """Each row's Hessian in its outputs, `diag(own) − shared sharedᵀ`, times the row's weight."""

    own: np.ndarray
    shared: np.ndarray | None = None

    def times(self, change: np.ndarray) -> np.ndarray:
        if self.shared is None:
            return self.own * change
        image = self.shared * -np.einsum("ik,ik->i", self.shared, change)[:, None]
        image += self.own * change
        return image

    @property
    def diagonal(self) -> np.ndarray:
        return self.own if self.shared is None else np.maximum(self.own - self.shared**2, 0)

    @property
    def by_row(self) -> np.ndarray:
        """The trace of each row's Hessian."""
        return self.diagonal.reshape(len(self.own), -1).sum(axis=1)

    def of_rows(self, rows: np.ndarray | slice, factors: np.ndarray) -> "Curvature":
        """Some rows, with their weights times `factors`."""
        factors = factors.reshape(-1, *[1] * (self.own.ndim - 1))
        shared = None if self.shared is None else self.shared[rows] * np.sqrt(factors)
        return Curvature(self.own[rows] * factors, shared)


def kind_of(loss: Loss) -> str:
    """What the targets are. For "residuals", shifting outputs and targets alike changes nothing."""
    if loss._binary or isinstance(loss, CrossEntropy):
        return "labels"
    return "counts" if isinstance(loss, Poisson) else "residuals"


def outputs_of(loss: Loss, targets: np.ndarray | jax.Array) -> tuple[int, ...]:
    """The shape of one row's outputs."""
    return (loss.num_classes,) if isinstance(loss, CrossEntropy) else targets.shape[1:]


class RowLosses:
    """`z ↦ Σᵢ wᵢ ℓ(zᵢ, yᵢ)` on NumPy arrays. The targets are checked and encoded once.

    Attributes:
        loss: ℓ.
        targets: y, as the loss takes it.
        weights: w, shaped to broadcast against the outputs.
        coupled: Whether a row's outputs enter its loss together.
        kinked: Whether ℓ has no derivative at z = y.
        recedes: Whether the infimum of ℓ may lie at infinity.
    """

    def __init__(self, loss: Loss, targets: np.ndarray, weights: np.ndarray) -> None:
        self.loss = loss
        self.targets = targets
        self.coupled = isinstance(loss, CrossEntropy)
        self.kinked = isinstance(loss, Kinked)
        self.recedes = loss._recedes
        outputs = outputs_of(loss, targets)
        self.shape = (len(targets), *outputs)
        self.weights = weights.reshape(len(targets), *(weights.shape[1:] or (1,) * len(outputs)))
        self._encoded = loss._encode(np, targets, np.empty(self.shape))

    def _sum(self, terms: np.ndarray) -> float:
        return float(np.sum((self.weights[:, 0] if self.coupled else self.weights) * terms))

    def value(self, outputs: np.ndarray) -> float:
        return self._sum(self.loss._value(np, outputs, self._encoded))

    def by_row(self, outputs: np.ndarray) -> np.ndarray:
        """The terms of `value`."""
        terms = self.loss._value(np, outputs, self._encoded).reshape(len(outputs), -1)
        return np.sum(self.weights.reshape(len(outputs), -1) * terms, axis=1)

    def scales(self, outputs: np.ndarray, total: Callable[[float], float]) -> tuple[float, float]:
        """The loss's L or a typical curvature, and about how large the losses are at `outputs`."""
        squares = float(total(np.sum(self.weights * self.slopes(outputs) ** 2)))
        bound = self.loss.smoothness
        if bound < math.inf:
            return bound, squares / bound
        size = float(total((self.weights * abs(self.targets)).sum(axis=0).mean())) or 1.0
        return (1 / size, squares * size) if self.kinked else (size, size)

    @property
    def vanishing(self) -> np.ndarray:
        """Marks the outputs whose loss falls to zero as they grow or shrink without end."""
        kind = kind_of(self.loss)
        return self.targets == 0 if kind == "counts" else np.full(self.shape, kind == "labels")

    def slopes(self, outputs: np.ndarray) -> np.ndarray:
        """The derivatives, before their weights."""
        return self.loss._derivative(np, outputs, self._encoded)

    def conjugate(self, slopes: np.ndarray) -> float:
        if self.coupled:  # the shares add up to 1 but for rounding, which may also take one below 0
            shares = slopes + self._encoded
            return self._sum(entropy_term(np, np.where(abs(shares) < 1e-15, 0, shares)).sum(axis=1))
        return self._sum(self.loss._conjugate(np, slopes, self._encoded))

    def curvature(self, outputs: np.ndarray, slopes: np.ndarray | None = None) -> Curvature:
        if self.coupled:
            shares = (self.slopes(outputs) if slopes is None else slopes) + self._encoded
            return Curvature(self.weights * shares, np.sqrt(self.weights) * shares)
        return Curvature(self.weights * self.loss._curvature(np, outputs, self._encoded))

    def blurred_curvature(self, outputs: np.ndarray, swings: float | np.ndarray) -> Curvature:
        """Roughly its mean around `outputs`, where `swings` are the squares of the rows' moves.

        A row that a classifier is sure of has no curvature, and lets a Newton step throw it far.
        """
        if self.loss._saturates:
            outputs = outputs / np.sqrt(1 + 0.05 * swings)
        return self.curvature(outputs)

    def firm_curvature(self, outputs: np.ndarray, slopes: np.ndarray | None = None) -> Curvature:
        """The same with a trace of it on the straight parts of the Huber and squared hinge losses.

        Without it the Hessian may be singular, and hide a direction in which the loss still falls.
        """
        curvature = self.curvature(outputs, slopes)
        if self.recedes:
            return curvature
        return Curvature(np.maximum(curvature.own, 1e-9 * self.loss.smoothness * self.weights))

    def slope_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of a kinked loss, below and above its kink."""
        assert isinstance(self.loss, Kinked)
        return self.loss._slopes(np, self._encoded)

    def majorant(self, outputs: np.ndarray) -> Self:
        """A convex loss that lies above this one and touches it at `outputs`, up to a constant."""
        loss, weights = self.loss._majorant(outputs, self.targets, self.weights)
        return self if loss is self.loss else type(self)(loss, self.targets, weights)

    def of_rows(self, rows: np.ndarray | slice, weights: np.ndarray) -> Self:
        return type(self)(self.loss, self.targets[rows], weights)

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.loss, Squared)
