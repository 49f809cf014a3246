"""Losses of a score against a label. A label out of range raises, or gives NaN if it is traced."""

from types import ModuleType
from typing import Generic, NamedTuple

import numpy as np

from polyax._base import checks
from polyax.losses._base import Array, Kinked, Loss, Root, entropy_term


class _Odds(NamedTuple, Generic[Array]):
    """The scores less their largest, the exponentials of those, and their sum."""

    shifted: Array
    odds: Array
    total: Array


def _refuse_unless(valid: Array, labels: Array, wording: str) -> None:
    if not checks.is_traced(valid) and not valid.all():
        raise ValueError(f"Labels must be {wording}, but got {np.asarray(labels)[~valid].flat[0]}.")


class _Binary(Loss):
    _binary = True

    def _encode(self, xp: ModuleType, targets: Array, outputs: Array) -> Array:
        labels = super()._encode(xp, targets, outputs)
        valid = (xp.abs(labels) == 1) | (labels == 0)
        _refuse_unless(valid, labels, "1 or True for one class, and −1, 0 or False for the other")
        return xp.where(valid, 2 * xp.maximum(labels, 0) - 1, xp.nan)


class Logistic(_Binary):
    smoothness = 0.25
    _recedes = _saturates = True

    def _value(self, xp: ModuleType, outputs: Array, signs: Array) -> Array:
        if xp is np:  # whose `logaddexp` is several times slower
            return xp.log1p(xp.exp(-xp.abs(outputs))) + xp.maximum(-signs * outputs, 0)
        return xp.logaddexp(0, -signs * outputs)

    def _derivative(self, xp: ModuleType, outputs: Array, signs: Array) -> Array:
        right = signs * outputs > 0
        # The exponent is never positive, and so cannot overflow.
        odds = xp.exp(xp.where(right, -signs, signs) * outputs)
        return -signs * xp.where(right, odds, 1) / (1 + odds)

    def _curvature(self, xp: ModuleType, outputs: Array, signs: Array) -> Array:
        odds = xp.exp(-xp.abs(outputs))
        return odds / (1 + odds) ** 2

    def _conjugate(self, xp: ModuleType, duals: Array, signs: Array) -> Array:
        return entropy_term(xp, -signs * duals) + entropy_term(xp, 1 + signs * duals)


class SquaredHinge(_Binary):
    smoothness = 2.0

    def _value(self, xp: ModuleType, outputs: Array, signs: Array) -> Array:
        return xp.maximum(1 - signs * outputs, 0) ** 2

    def _derivative(self, xp: ModuleType, outputs: Array, signs: Array) -> Array:
        return -2 * signs * xp.maximum(1 - signs * outputs, 0)

    def _curvature(self, xp: ModuleType, outputs: Array, signs: Array) -> Array:
        return 2 * (signs * outputs <= 1).astype(outputs.dtype)

    def _conjugate(self, xp: ModuleType, duals: Array, signs: Array) -> Array:
        return xp.where(signs * duals > 0, xp.inf, duals * (duals / 4 + signs))


class Hinge(_Binary, Kinked):
    def _slopes(self, xp: ModuleType, signs: Array) -> tuple[Array, Array]:
        return -(1 + signs) / 2, (1 - signs) / 2


class CrossEntropy(Loss):
    static = ("num_classes",)
    smoothness = 0.5
    _recedes = _saturates = True

    def __init__(self, num_classes: int) -> None:
        self.num_classes = checks.whole_number("num_classes", num_classes, minimum=2)

    def _encode(self, xp: ModuleType, targets: Array, outputs: Array) -> Array:
        if outputs.shape != (*targets.shape, self.num_classes):
            raise ValueError(
                f"For labels of shape {targets.shape} and {self.num_classes} classes, the outputs "
                f"must have shape {(*targets.shape, self.num_classes)}, not {outputs.shape}."
            )
        classes = xp.arange(self.num_classes, dtype=outputs.dtype)
        one_hot = targets.astype(outputs.dtype)[..., None] == classes[(None,) * targets.ndim]
        valid = one_hot.any(axis=-1)
        _refuse_unless(valid, targets, f"integers from 0 to {self.num_classes - 1}")
        return xp.where(valid[..., None], one_hot.astype(outputs.dtype), xp.nan)

    def _odds(self, xp: ModuleType, outputs: Array) -> _Odds[Array]:
        if xp is not np:
            shifted = outputs - outputs.max(axis=-1, keepdims=True)
            odds = xp.exp(shifted)
            return _Odds(shifted, odds, odds.sum(axis=-1, keepdims=True))
        # NumPy's `max` and `sum` are slow along a short last axis.
        shifted = outputs - xp.take_along_axis(outputs, outputs.argmax(axis=-1)[..., None], -1)
        odds = xp.exp(shifted)
        return _Odds(shifted, odds, xp.einsum("...k->...", odds)[..., None])

    def _log_shares(self, xp: ModuleType, outputs: Array) -> Array:
        shifted, _, total = self._odds(xp, outputs)
        return shifted - xp.log(total)

    def _value(self, xp: ModuleType, outputs: Array, one_hot: Array) -> Array:
        terms = one_hot * self._log_shares(xp, outputs)
        return -np.einsum("...k->...", terms) if xp is np else -terms.sum(axis=-1)

    def _derivative(self, xp: ModuleType, outputs: Array, one_hot: Array) -> Array:
        _, odds, total = self._odds(xp, outputs)
        odds /= total
        odds -= one_hot
        return odds

    def _root(self, xp: ModuleType, outputs: Array, one_hot: Array, weights: Array) -> Root:
        """S = diag(√p) (I − √p √pᵀ), of rank K − 1.

        The duals that S reaches add up to zero, and it sees only differences of scores. That is the
        reduced cross entropy, without a class that is singled out and then regularized differently.
        """
        roots = xp.exp(self._log_shares(xp, outputs) / 2)
        scales = xp.sqrt(weights) * roots

        def project(x: Array) -> Array:
            return x - roots * (roots * x).sum(axis=-1, keepdims=True)

        return Root(lambda x: scales * project(x), lambda x: project(scales * x))

    def _conjugate(self, xp: ModuleType, duals: Array, one_hot: Array) -> Array:
        rounding = 4 * self.num_classes * float(xp.finfo(duals.dtype).eps)
        entropy = entropy_term(xp, duals + one_hot).sum(axis=-1)
        return xp.where(xp.abs(duals.sum(axis=-1)) > rounding, xp.inf, entropy)


def logistic() -> Loss:
    """`log(1 + exp(−yz))` for labels y = ±1. A label of 0 or False counts as −1."""
    return Logistic()


def hinge() -> Loss:
    """`max(0, 1 − yz)` for labels y = ±1, the loss of a support vector machine. It has a kink.

    Example:
        >>> import polyax
        >>> print(polyax.losses.hinge().value([2.0, 0.5, -1.0], [1, 1, 1]))
        [0.  0.5 2. ]
    """
    return Hinge()


def squared_hinge() -> Loss:
    """`max(0, 1 − yz)²` for labels y = ±1. A label of 0 or False counts as −1.

    Example:
        >>> import polyax
        >>> print(polyax.losses.squared_hinge().value([2.0, 0.5, -1.0], [1, 1, 1]))
        [0.   0.25 4.  ]
    """
    return SquaredHinge()


def cross_entropy(num_classes: int) -> Loss:
    """`log Σₖ exp(zₖ) − z_y` for `num_classes` scores on the last axis and a label y from 0 up.

    Example:
        >>> import polyax
        >>> print(polyax.losses.cross_entropy(2).value([[0.0, 0.0], [0.0, 5.0]], [0, 1]).round(4))
        [0.6931 0.0067]
    """
    return CrossEntropy(num_classes)
