"""What a loss is."""

import abc
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from polyax._base import checks, control_flow, trees
from polyax._base.aliases import Scalar
from polyax._base.jit_argument import JitArgument

# A formula serves both libraries. It gets the one of its arrays as `xp`.
Array = TypeVar("Array", np.ndarray, jax.Array)


class _Bracket(NamedTuple, Generic[Array]):
    """Newton's iterate, the bounds on the root, and the length of the last move."""

    point: Array
    lower: Array
    upper: Array
    last_move: Array


class Root(NamedTuple):
    """A factor S of a Hessian S Sᵀ, as two linear functions, and its entries if it is diagonal."""

    times: Callable[[Any], Any]
    transposed_times: Callable[[Any], Any]
    diagonal: Any = None


class Loss(JitArgument, abc.ABC):
    """A function ℓ(z, y) of a model's output z and a target y.

    The methods work entry by entry, except in `cross_entropy`, whose outputs have one more axis
    than its targets. Get a loss from the functions of `polyax.losses`; the class is not for
    subclassing.

    Example:
        >>> import polyax
        >>> loss = polyax.losses.squared()
        >>> isinstance(loss, polyax.losses.Loss)
        True
        >>> print(loss.value([4.0], [1.0]), loss.derivative([4.0], [1.0]))
        [9.] [6.]
    """

    _binary: ClassVar[bool] = False
    _recedes: ClassVar[bool] = False  # whether its infimum may lie at infinity
    _saturates: ClassVar[bool] = False  # whether its curvature fades on both sides

    @property
    @abc.abstractmethod
    def smoothness(self) -> Any:
        """L, the largest size of the second derivative in z. It is infinite if there is none."""

    @property
    def weak_convexity(self) -> Scalar:
        """The least γ for which `ℓ + γ/2 z²` is convex."""
        return 0.0

    def value(self, outputs: ArrayLike, targets: ArrayLike) -> Any:
        """ℓ(z, y)."""
        return self._value(*self._prepare(outputs, targets))

    def derivative(self, outputs: ArrayLike, targets: ArrayLike) -> Any:
        """The derivative in z, or at a kink a subgradient."""
        return self._derivative(*self._prepare(outputs, targets))

    def conjugate(self, duals: ArrayLike, targets: ArrayLike) -> Any:
        """`sup_z ξz − ℓ(z, y) − γ/2 z²` with γ = `weak_convexity`. It may be infinite."""
        return self._conjugate(*self._prepare(duals, targets))

    def prox(self, outputs: ArrayLike, targets: ArrayLike, step: ArrayLike = 1.0) -> Any:
        """`argmin_u ℓ(u, y) + (u − z)² / (2 step)`, for steps from 0 to below `1 / weak_convexity`.

        For a row a, the proximal point of `x ↦ ℓ(aᵀx, y)` is `x − t ℓ′(u, y) a`, with u from
        `prox(aᵀx, y, t ‖a‖²)`. `cross_entropy` has no such operator.
        """
        _, start, encoded = self._prepare(outputs, targets)
        gamma = like(self.weak_convexity, start)
        allowed = checks.Range("from 0 to below 1 / γ", lambda t: (t >= 0) & (t * gamma < 1))
        step = checks.array_in("step", step, allowed)
        xp = control_flow.namespace(start, step)
        return self._prox(xp, start, encoded, xp.asarray(step, start.dtype))

    def _prox(self, xp: ModuleType, outputs: Array, targets: Array, step: Array) -> Array:
        """Newton's method on `u − z + step ℓ′(u) = 0`, within a bracket."""
        gamma = like(self.weak_convexity, outputs)
        eps = float(xp.finfo(outputs.dtype).eps)

        def is_moving(bracket: _Bracket) -> np.bool_ | jax.Array:
            return (bracket.last_move > 0).any()

        def refine(bracket: _Bracket) -> _Bracket:
            point, lower, upper, last_move = bracket
            excess = point - outputs + step * self._derivative(xp, point, targets)
            lower = xp.where(excess > 0, lower, point)
            upper = xp.where(excess > 0, point, upper)
            move = -excess / (1 + step * self._curvature(xp, point, targets))
            # A move that leaves the bracket, or does not halve the last one, yields to bisection.
            inside = (point + move >= lower) & (point + move <= upper)
            trusted = inside & (2 * abs(move) <= last_move)
            move = xp.where(trusted, move, (lower + upper) / 2 - point)
            move = xp.where(last_move > eps * (abs(point) + abs(outputs)), move, 0)
            return _Bracket(point + move, lower, upper, abs(move))

        # No curvature lies below −γ, so the root is between `outputs` and this.
        far = outputs - step * self._derivative(xp, outputs, targets) / (1 - step * gamma)
        reach = abs(far - outputs)
        start = _Bracket(
            point=outputs + 0 * far,  # in the shape that `step` broadcasts it to
            lower=xp.minimum(outputs, far) - reach,
            upper=xp.maximum(outputs, far) + reach,
            last_move=4 * reach,
        )
        return control_flow.while_loop(is_moving, refine, start).point

    def _root(self, xp: ModuleType, outputs: Array, targets: Array, weights: Array) -> Root:
        curvature = self._curvature(xp, outputs, targets) + like(self.weak_convexity, outputs)
        diagonal = xp.sqrt(weights * xp.maximum(curvature, 0))
        return Root(lambda x: diagonal * x, lambda x: diagonal * x, diagonal)

    def _majorant(self, outputs: Array, targets: Array, weights: Array) -> tuple["Loss", Array]:
        return self, weights

    def _prepare(self, outputs: ArrayLike, targets: ArrayLike) -> tuple[ModuleType, Any, Any]:
        """The array library, and the two arguments in working precision."""
        xp = control_flow.namespace(outputs, targets, self)
        array = xp.asarray(outputs)
        array = array.astype(_wide(xp, array), copy=False)
        return xp, array, self._encode(xp, xp.asarray(targets), array)

    def _encode(self, xp: ModuleType, targets: Array, outputs: Array) -> Array:
        if targets.ndim and outputs.ndim and targets.shape != outputs.shape:
            raise ValueError(
                f"The outputs have shape {outputs.shape}, but the targets have shape "
                f"{targets.shape}. Give both the same shape."
            )
        return targets.astype(outputs.dtype, copy=False)

    @abc.abstractmethod
    def _value(self, xp: ModuleType, outputs: Array, targets: Array) -> Array: ...

    @abc.abstractmethod
    def _derivative(self, xp: ModuleType, outputs: Array, targets: Array) -> Array: ...

    def _curvature(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        raise TypeError(f"{type(self).__name__} couples its outputs, and has no `prox`.")

    @abc.abstractmethod
    def _conjugate(self, xp: ModuleType, duals: Array, targets: Array) -> Array: ...


class Kinked(Loss):
    """The larger of two linear functions that meet where z = y."""

    smoothness = math.inf

    @abc.abstractmethod
    def _slopes(self, xp: ModuleType, targets: Array) -> tuple[Array, Array]:
        """The slopes below and above the kink."""

    def _value(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        return self._derivative(xp, outputs, targets) * (outputs - targets)

    def _derivative(self, xp: ModuleType, outputs: Array, targets: Array) -> Array:
        below, above = self._slopes(xp, targets)
        residuals = outputs - targets
        return xp.where(residuals > 0, above, xp.where(residuals < 0, below, 0 * residuals))

    def _conjugate(self, xp: ModuleType, duals: Array, targets: Array) -> Array:
        below, above = self._slopes(xp, targets)
        return xp.where((duals < below) | (duals > above), xp.inf, duals * targets)

    def _prox(self, xp: ModuleType, outputs: Array, targets: Array, step: Array) -> Array:
        below, above = self._slopes(xp, targets)
        return outputs - xp.clip(outputs - targets, step * below, step * above)


def hessian_root(loss: Loss, outputs: ArrayLike, targets: ArrayLike, weights: Array) -> Root:
    """The factor of the Hessian of `weights (ℓ + γ/2 z²)`."""
    return loss._root(*loss._prepare(outputs, targets), weights)


def entropy_term(xp: ModuleType, share: Array) -> Array:
    """`p log p`, which is 0 at 0 and infinite below it."""
    return xp.where(share < 0, xp.inf, share * xp.log(xp.where(share <= 0, 1, share)))


def is_binary(loss: Loss) -> bool:
    return loss._binary


def _wide(xp: ModuleType, array: np.ndarray | jax.Array) -> DTypeLike:
    if xp is np and (array.dtype == np.float64 or array.dtype.kind in "biu"):
        return np.float64
    return trees.working_dtype(array)


def like(setting: Scalar, array: np.ndarray | jax.Array) -> Any:
    """A setting in the precision of `array`."""
    return trees.cast_like(setting, array) if checks.is_traced(setting) else float(setting)


def check_loss(loss: object) -> None:
    if not isinstance(loss, Loss):
        raise TypeError(
            f"`loss` must come from `polyax.losses`, such as `polyax.losses.logistic()`, but got "
            f"{loss!r}. For a loss of your own, use `polyax.finite_sum`."
        )
