"""Losses of a residual z − y."""

import math
from types import ModuleType

from polyax._base import checks, control_flow
from polyax._base.aliases import Scalar
from polyax.losses._base import Array, Kinked, Loss, entropy_term, like


class Squared(Loss):
    smoothness = 2.0

    def _value(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return (outputs - targets) ** 2

    def _derivative(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return 2 * (outputs - targets)

    def _curvature(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return xp.full_like(outputs, 2)

    def _conjugate(self, xp: ModuleType, duals: Array, targets: Array) -> Array:
        return duals * (duals / 4 + targets)


class _Robust(Loss):
    """A loss that is quadratic for residuals well under μ, and linear for those well over it."""

    def __init__(self, mu: Scalar) -> None:
        self.mu = checks.scalar_in("mu", mu, checks.POSITIVE)

    @property
    def smoothness(self) -> Scalar:
        return 1 / self.mu


class Huber(_Robust):
    def _value(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        size = xp.abs(outputs - targets)
        mu = like(self.mu, outputs)
        return xp.where(size <= mu, (outputs - targets) ** 2 / (2 * mu), size - mu / 2)

    def _derivative(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return xp.clip((outputs - targets) / like(self.mu, outputs), -1, 1)

    def _curvature(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        mu = like(self.mu, outputs)
        return (xp.abs(outputs - targets) <= mu).astype(outputs.dtype) / mu

    def _conjugate(self, xp: ModuleType, duals: Array, targets: Array) -> Array:
        inside = duals * (like(self.mu, duals) * duals / 2 + targets)
        return xp.where(xp.abs(duals) > 1, xp.inf, inside)


class PseudoHuber(_Robust):
    def _length(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return xp.sqrt((outputs - targets) ** 2 + like(self.mu, outputs) ** 2)

    def _value(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        length = self._length(xp, outputs, targets)
        # This is `length − μ`, without the cancelling.
        return (outputs - targets) ** 2 / (length + like(self.mu, outputs))

    def _derivative(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return (outputs - targets) / self._length(xp, outputs, targets)

    def _curvature(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return like(self.mu, outputs) ** 2 / self._length(xp, outputs, targets) ** 3

    def _conjugate(self, xp: ModuleType, duals: Array, targets: Array) -> Array:
        arc = duals**2 / (1 + xp.sqrt(xp.maximum(1 - duals**2, 0)))
        return xp.where(xp.abs(duals) > 1, xp.inf, duals * targets + like(self.mu, duals) * arc)


class StudentT(Loss):
    def __init__(self, nu: Scalar) -> None:
        self.nu = checks.scalar_in("nu", nu, checks.POSITIVE)

    @property
    def smoothness(self) -> Scalar:
        return 2 / self.nu

    @property
    def weak_convexity(self) -> Scalar:
        return 1 / (4 * self.nu)

    def _value(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return xp.log1p((outputs - targets) ** 2 / like(self.nu, outputs))

    def _derivative(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return 2 * (outputs - targets) / (like(self.nu, outputs) + (outputs - targets) ** 2)

    def _curvature(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        square = (outputs - targets) ** 2
        nu = like(self.nu, outputs)
        return 2 * (nu - square) / (nu + square) ** 2

    def _majorant(self, outputs: Array, targets: Array, weights: Array) -> tuple[Loss, Array]:
        return Squared(), weights / (like(self.nu, outputs) + (outputs - targets) ** 2)

    def _conjugate(self, xp: ModuleType, duals: Array, targets: Array) -> Array:
        gamma = like(self.weak_convexity, duals)
        steepest = like(self.nu, duals) ** -0.5
        best = control_flow.bisect(
            lambda z: self._derivative(xp, z, targets) + gamma * z - duals,
            (duals - steepest) / gamma,
            (duals + steepest) / gamma,
        )
        return duals * best - self._value(xp, best, targets) - gamma / 2 * best**2


class Quantile(Kinked):
    def __init__(self, q: Scalar) -> None:
        self.q = checks.scalar_in(
            "q", q, checks.Range("between 0 and 1", lambda q: (q > 0) & (q < 1))
        )

    def _slopes(self, xp: ModuleType, targets: Array) -> tuple[Array, Array]:
        q = like(self.q, targets) + xp.zeros_like(targets)
        return -q, 1 - q


class Poisson(Loss):
    smoothness = math.inf
    _recedes = True

    def _encode(self, xp: ModuleType, targets: Array, outputs: Array) -> Array:
        counts = super()._encode(xp, targets, outputs)
        if not checks.is_traced(counts) and (counts < 0).any():
            raise ValueError(
                f"The Poisson loss needs targets of at least 0, but got {counts.min()}."
            )
        return xp.where(counts < 0, xp.nan, counts)

    def _value(self, xp: ModuleType, outputs: Array, counts: Array) -> Array:
        excess = outputs - xp.log(xp.where(counts == 0, 1, counts))
        return xp.where(counts == 0, xp.exp(excess), counts * (xp.expm1(excess) - excess))

    def _derivative(self, xp: ModuleType, outputs: Array, counts: Array) -> Array:
        return xp.exp(outputs) - counts

    def _curvature(self, xp: ModuleType, outputs: Array, counts: Array) -> Array:
        return xp.exp(outputs)

    def _conjugate(self, xp: ModuleType, duals: Array, counts: Array) -> Array:
        return entropy_term(xp, duals + counts) - entropy_term(xp, counts) - duals


def squared() -> Loss:
    """`(z − y)²`, without a half.

    Example:
        >>> import polyax
        >>> print(polyax.losses.squared().value([3.0, 1.0], [1.0, 1.0]))
        [4. 0.]
    """
    return Squared()


def huber(mu: Scalar) -> Loss:
    """`(z − y)² / (2μ)` for residuals up to μ, and `|z − y| − μ/2` beyond.

    Example:
        >>> import polyax
        >>> print(polyax.losses.huber(1.0).value([0.5, 10.0], [0.0, 0.0]))
        [0.125 9.5  ]
    """
    return Huber(mu)


def pseudo_huber(mu: Scalar) -> Loss:
    """`√(μ² + (z − y)²) − μ`.

    Example:
        >>> import polyax
        >>> print(polyax.losses.pseudo_huber(3.0).value([0.0, 4.0], [0.0, 0.0]))
        [0. 2.]
    """
    return PseudoHuber(mu)


def quantile(q: Scalar) -> Loss:
    """`q (y − z)` below the target and `(1 − q)(z − y)` above it, which fits the q-th quantile.

    It has a kink. `quantile(0.5)` is half the absolute error.

    Example:
        >>> import polyax
        >>> print(polyax.losses.quantile(0.75).value([-1.0, 1.0], [0.0, 0.0]))
        [0.75 0.25]
    """
    return Quantile(q)


def poisson() -> Loss:
    """`exp(z) − yz`, for counts y with the mean exp(z), plus `y log y − y`.

    That is half the deviance, whose least value is 0. Its curvature has no bound.

    Example:
        >>> import polyax
        >>> print(polyax.losses.poisson().value([0.0, 0.0], [1.0, 0.0]).round(4))
        [0. 1.]
    """
    return Poisson()


def student_t(nu: Scalar) -> Loss:
    """`log(1 + (z − y)² / ν)`. It is only weakly convex, so a solver finds a stationary point.

    Example:
        >>> import polyax
        >>> print(polyax.losses.student_t(1.0).value([1.0, 100.0], [0.0, 0.0]).round(4))
        [0.6931 9.2104]
    """
    return StudentT(nu)
