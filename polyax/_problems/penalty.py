"""A linear problem's regularizer, on NumPy arrays and with its conjugate.

`Entrywise` and `RowGroups` never call JAX, which would take longer than the work. `General` wraps
any other regularizer. An intercept is the last row of a point, and is never penalized.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import numpy as np

from polyax._base import versions
from polyax._problems import operators
from polyax.regularizers import Regularizer, Separable
from polyax.regularizers._groups import L2, GroupLasso, SparseGroupLasso
from polyax.regularizers._nuclear import NuclearNorm
from polyax.regularizers._separable import L1, Box, Boxed, ElasticNet, SquaredL2
from polyax.regularizers._sets import L2Ball, Simplex
from polyax.regularizers._variation import FusedLasso, TotalVariation

_NORMS = L2, NuclearNorm, GroupLasso, SparseGroupLasso, FusedLasso, TotalVariation


# One number for all the entries of a point, or an array with one for each.
PerEntry: TypeAlias = float | np.ndarray


class Conjugate(NamedTuple):
    """A `factor` s ≤ 1, and the `value` of φ*(s pull)."""

    factor: float
    value: float


class _Shrinking(NamedTuple):
    """A point after the ℓ1 term, its groups' norms, and the share that each of them loses."""

    point: np.ndarray
    norms: np.ndarray
    lost: np.ndarray


class Penalty(abc.ABC):
    """φ. `separable` says that the Jacobian of its `prox` is diagonal."""

    separable = False
    has_conjugate = True

    @abc.abstractmethod
    def value(self, point: np.ndarray) -> float: ...

    @abc.abstractmethod
    def prox(self, point: np.ndarray, steps: PerEntry) -> np.ndarray: ...

    @abc.abstractmethod
    def prox_derivative(
        self, point: np.ndarray, steps: PerEntry, direction: np.ndarray
    ) -> np.ndarray: ...

    @abc.abstractmethod
    def times(self, factor: float) -> Self: ...

    @abc.abstractmethod
    def metric(self, squares: np.ndarray) -> PerEntry:
        """The columns' mean squares, evened out as far as `prox` demands."""

    @abc.abstractmethod
    def flat(self, point: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Marks the entries along which φ does not grow, so that a dual `pull` must be 0 there."""

    @abc.abstractmethod
    def gauge(self, pull: np.ndarray) -> float:
        """The least c for which `pull / c` is a subgradient of φ's norm part at zero."""

    @abc.abstractmethod
    def conjugates(self, pull: np.ndarray) -> list[Conjugate]:
        """φ* at some multiples of `pull`. It needs `has_conjugate`."""


def _largest_ratio(sizes: np.ndarray, limits: PerEntry) -> float:
    return float(np.max(sizes / np.where(limits > 0, limits, math.inf), initial=0.0))


def _soft(point: np.ndarray, limit: PerEntry) -> np.ndarray:
    return point - np.minimum(np.maximum(point, -limit), limit)


@dataclasses.dataclass(frozen=True)
class Entrywise(Penalty):
    """`l1 ‖x‖₁ + l2/2 ‖x‖²` on a box. Each field is a number, or an array like a point."""

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf
    separable = True

    @property
    def fields(self) -> tuple[Any, ...]:
        return self.l1, self.l2, self.lower, self.upper

    @functools.cached_property
    def boxed(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def smooth(self) -> bool:
        return not (np.any(self.l1) or self.boxed)

    def take(self, places: np.ndarray | slice | tuple[np.ndarray, ...]) -> "Entrywise":
        return Entrywise(*(field[places] if np.ndim(field) else field for field in self.fields))

    def value(self, point: np.ndarray) -> float:
        sizes = abs(point)
        if self.boxed:
            violations = abs(point - np.clip(point, self.lower, self.upper))
            if np.any(violations > 4e-15 * sizes):  # more than a rounding error
                return math.inf
        rates = self.l1 + self.l2 / 2 * sizes if np.any(self.l2) else self.l1
        return float(np.sum(rates * sizes))

    def prox(self, point: np.ndarray, steps: PerEntry) -> np.ndarray:
        if np.any(self.l1):
            point = _soft(point, steps * self.l1)
        if np.any(self.l2):
            point = point / (1 + steps * self.l2)
        if self.boxed:
            point = np.minimum(np.maximum(point, self.lower), self.upper)
        return point

    def prox_derivative(
        self, point: np.ndarray, steps: PerEntry, direction: np.ndarray
    ) -> np.ndarray:
        moved = self.prox(point, steps)
        free = (np.abs(point) >= steps * self.l1) & (moved > self.lower) & (moved < self.upper)
        return free / (1 + steps * self.l2) * direction

    def times(self, factor: PerEntry) -> Self:
        return dataclasses.replace(self, l1=factor * self.l1, l2=factor * self.l2)

    def metric(self, squares: np.ndarray) -> np.ndarray:
        return squares

    def flat(self, point: np.ndarray, pull: np.ndarray) -> np.ndarray:
        if np.all(np.add(self.l1, self.l2)):
            return np.zeros(point.shape, bool)
        rises = (self.upper == math.inf) & ((pull > 0) | (point > self.lower))
        falls = (self.lower == -math.inf) & ((pull < 0) | (point < self.upper))
        return (np.add(self.l1, self.l2) == 0) & (rises | falls)

    def gauge(self, pull: np.ndarray) -> float:
        return _largest_ratio(
            np.where(pull > 0, self.upper > 0, self.lower < 0) * abs(pull), self.l1
        )

    def conjugates(self, pull: np.ndarray) -> list[Conjugate]:
        unbounded = not self.boxed or np.where(
            pull > 0, self.upper == math.inf, self.lower == -math.inf
        )
        # The factor that takes the pull just inside the dual ball of the ℓ1 term.
        ratio = _largest_ratio(unbounded * abs(pull), self.l1)
        inside = (1 - 1e-15) / max(ratio, 1 - 1e-15)
        if not (self.boxed or np.any(self.l2)) and np.all(self.l1):  # a norm
            return [Conjugate(inside, 0.0)]

        def at(factor: float) -> Conjugate:
            excess = _soft(factor * pull, self.l1)
            best = np.clip(np.where(excess == 0, 0, excess / self.l2), self.lower, self.upper)
            if not np.isfinite(best).all():
                return Conjugate(factor, math.inf)
            return Conjugate(factor, float(np.sum(factor * pull * best)) - self.value(best))

        if inside < 1 and np.any(self.l2):  # a ridge may keep φ* finite outside that ball too
            return [at(inside), at(1.0)]
        return [at(inside)]


@dataclasses.dataclass(frozen=True)
class RowGroups(Penalty):
    """`l1 ‖x‖₁ + Σ strength_G ‖x_G‖`, where `labels` gives each row of a point its group."""

    l1: PerEntry
    strengths: np.ndarray
    labels: np.ndarray

    def pool(self, terms: np.ndarray) -> np.ndarray:
        rows = terms.sum(axis=1) if terms.ndim > 1 else terms
        return np.bincount(self.labels, rows, self.strengths.size)

    def spread(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        return values[self.labels].reshape(-1, *[1] * (like.ndim - 1))

    def value(self, point: np.ndarray) -> float:
        return float(np.sum(self.l1 * abs(point)) + self.strengths @ np.sqrt(self.pool(point**2)))

    def _shrinking(self, point: np.ndarray, steps: PerEntry) -> _Shrinking:
        if np.any(self.l1):
            point = _soft(point, steps * self.l1)
        norms = self.spread(np.maximum(np.sqrt(self.pool(point**2)), 1e-300), point)
        thresholds = steps * self.spread(self.strengths, point)
        return _Shrinking(point, norms, np.minimum(thresholds, norms) / norms)

    def prox(self, point: np.ndarray, steps: PerEntry) -> np.ndarray:
        point, _, lost = self._shrinking(point, steps)
        return (1 - lost) * point

    def prox_derivative(
        self, point: np.ndarray, steps: PerEntry, direction: np.ndarray
    ) -> np.ndarray:
        direction = (abs(point) >= steps * self.l1) * direction
        point, norms, lost = self._shrinking(point, steps)
        along = self.spread(self.pool(point / norms * direction), point) * point / norms
        return (lost < 1) * (direction - lost * (direction - along))

    def times(self, factor: float) -> Self:
        return dataclasses.replace(self, l1=factor * self.l1, strengths=factor * self.strengths)

    def metric(self, squares: np.ndarray) -> np.ndarray:
        return (self.pool(squares) / np.maximum(np.bincount(self.labels), 1))[self.labels]

    def flat(self, point: np.ndarray, pull: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.spread(self.strengths, point) + self.l1 == 0, point.shape)

    def gauge(self, pull: np.ndarray) -> float:
        if not np.any(self.l1):
            return _largest_ratio(np.sqrt(self.pool(pull**2)), self.strengths)
        return _gauge_by_prox(self, np.where(self.flat(pull, pull), 0, pull))

    def conjugates(self, pull: np.ndarray) -> list[Conjugate]:
        return [Conjugate(1 / max(self.gauge(pull), 1), 0.0)]


def _gauge_by_prox(penalty: Penalty, pull: np.ndarray) -> float:
    """The proximal operator of c times a norm maps just c times its dual ball to zero."""
    # A bisection on log c, over the range of float64.
    lower = -700.0
    upper = 700.0
    for _ in range(56):
        middle = (lower + upper) / 2
        if penalty.prox(pull, math.exp(middle)).any():
            lower = middle
        else:
            upper = middle
    return math.exp(upper) if upper < 700 else math.inf


@dataclasses.dataclass(frozen=True)
class General(Penalty):
    """`factor` times any regularizer, through JAX."""

    inner: Regularizer
    intercept: bool
    takes_metric: bool
    factor: float = 1.0

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return isinstance(self.inner, Separable)

    @property
    def has_conjugate(self) -> bool:  # type: ignore[override]
        variation = self._variation
        if isinstance(variation, TotalVariation):
            return variation.axis == 0
        return isinstance(self.inner, (*_NORMS, L2Ball, Simplex))

    @property
    def _variation(self) -> Any:
        """The regularizer, or for a fused lasso with no ℓ1 term its total variation."""
        inner = self.inner
        return inner.tv if isinstance(inner, FusedLasso) and not inner.l1.strength else inner

    @property
    def _whole(self) -> Regularizer:
        return operators.SparingIntercept(self.inner) if self.intercept else self.inner

    def value(self, point: np.ndarray) -> float:
        value = float(operators.value(self._whole, point))
        return value if value == math.inf else self.factor * value

    def prox(self, point: np.ndarray, steps: PerEntry) -> np.ndarray:
        return np.asarray(operators.prox(self._whole, point, self.factor * steps))

    def prox_derivative(
        self, point: np.ndarray, steps: PerEntry, direction: np.ndarray
    ) -> np.ndarray:
        return np.asarray(
            operators.prox_derivative(self._whole, point, self.factor * steps, direction)
        )

    def times(self, factor: float) -> Self:
        return dataclasses.replace(self, factor=factor * self.factor)

    def metric(self, squares: np.ndarray) -> PerEntry:
        return squares if self.takes_metric else float(squares.mean())

    def flat(self, point: np.ndarray, pull: np.ndarray) -> np.ndarray:
        marks = np.zeros(point.shape, bool)
        marks[len(point) - self.intercept :] = True
        return marks

    @property
    def ignores_level(self) -> bool:
        """Whether it is total variation down the rows, to which a shift of all of them is free."""
        return isinstance(self._variation, TotalVariation) and self._variation.axis == 0

    def gauge(self, pull: np.ndarray) -> float:
        if self.ignores_level:
            sums = np.cumsum(pull[: len(pull) - self.intercept], axis=0)[:-1]
            strength = self.factor * self._variation.strength
            return float(np.max(abs(sums), initial=0) / strength)
        if isinstance(self.inner, _NORMS) and self.has_conjugate:
            return _gauge_by_prox(self, np.where(self.flat(pull, pull), 0, pull))
        return math.inf

    def conjugates(self, pull: np.ndarray) -> list[Conjugate]:
        own = pull[: len(pull) - self.intercept]
        if isinstance(self.inner, L2Ball):
            return [Conjugate(1.0, self.inner.radius * float(np.linalg.norm(own)))]
        if isinstance(self.inner, Simplex):
            return [Conjugate(1.0, self.inner.total * float(own.max()))]
        return [Conjugate(1 / max(self.gauge(pull), 1), 0.0)]


def is_norm(regularizer: Regularizer | None) -> bool:
    """Whether it is one of those that are not entrywise, and vanish with their strength."""
    return isinstance(regularizer, _NORMS)


def makes_zeros(regularizer: Regularizer | None) -> bool:
    plain = entrywise_of(regularizer)
    if plain:
        return bool(np.any(plain.l1))
    return isinstance(regularizer, GroupLasso | SparseGroupLasso | FusedLasso)


def entrywise_of(regularizer: Regularizer | None) -> Entrywise | None:
    match regularizer:
        case None:
            return Entrywise()
        case L1():
            return Entrywise(l1=regularizer.strength)
        case SquaredL2():
            return Entrywise(l2=regularizer.strength)
        case ElasticNet():
            return Entrywise(regularizer.l1.strength, regularizer.l2.strength)
        case Box():
            return Entrywise(lower=regularizer.lower, upper=regularizer.upper)
        case Boxed() if inner := entrywise_of(regularizer.penalty):
            return Entrywise(inner.l1, inner.l2, regularizer.box.lower, regularizer.box.upper)
    return None


def by_feature(regularizer: Regularizer | None, shape: tuple[int, ...]) -> Regularizer | None:
    """With several outputs, a vector with one setting a feature becomes a column."""

    def turn(setting: Any) -> Any:
        if len(shape) < 2 or np.shape(setting) != shape[:1] or shape[0] == 1:
            return setting
        if shape[0] == shape[1]:
            raise ValueError(
                f"The regularizer has a vector of {shape[0]} settings, and there are as many "
                "features as outputs, so its meaning is ambiguous. Give it the shape "
                f"({shape[0]}, 1) for one setting a feature, or (1, {shape[0]}) for one an output."
            )
        return setting[:, None]

    def is_entrywise(node: object) -> bool:
        return isinstance(node, L1 | SquaredL2 | Box)

    def turn_settings(node: object) -> object:
        return jax.tree.map(turn, node) if is_entrywise(node) else node

    return jax.tree.map(turn_settings, regularizer, is_leaf=is_entrywise)


def penalty_of(regularizer: Regularizer | None, shape: tuple[int, ...], intercept: bool) -> Penalty:
    """The penalty for parameters of `shape`. A setting that does not fit it raises."""

    def padded(setting: PerEntry, free: float) -> PerEntry:
        if not np.ndim(setting) and (setting == free or not intercept):
            return setting
        return np.concatenate(
            [np.broadcast_to(setting, shape), np.full((int(intercept), *shape[1:]), free)]
        )

    def check() -> None:
        with versions.enable_x64():
            jax.eval_shape(
                operators.prox, regularizer, jax.ShapeDtypeStruct(shape, np.float64), 1.0
            )

    entrywise = entrywise_of(regularizer)
    if entrywise:
        if any(map(np.ndim, entrywise.fields)):
            check()
        return Entrywise(*map(padded, entrywise.fields, Entrywise().fields))
    assert regularizer is not None
    if is_norm(regularizer) and not any(map(np.any, jax.tree.leaves(regularizer))):
        check()
        return Entrywise()
    groups = regularizer.group if isinstance(regularizer, SparseGroupLasso) else regularizer
    if isinstance(groups, GroupLasso) and groups.axis in (0, -len(shape)):
        l1 = regularizer.l1.strength if isinstance(regularizer, SparseGroupLasso) else 0.0
        labels = np.arange(shape[0]) if groups.labels is None else np.array(groups.labels)
        count = int(labels.max()) + 1
        if (
            labels.size != shape[0]
            or np.shape(groups.strength) not in ((), (count,))
            or np.ndim(l1)
        ):
            check()
        strengths = np.r_[np.broadcast_to(groups.strength, count), np.zeros(int(intercept))]
        labels = np.r_[labels, np.full(int(intercept), count)]  # the intercept's own, free group
        return RowGroups(padded(l1, 0.0), strengths, labels)
    check()
    with versions.enable_x64():
        takes_metric = operators.has_scaled_prox(
            regularizer, jax.ShapeDtypeStruct(shape, np.float64)
        )
    return General(regularizer, intercept, takes_metric)
