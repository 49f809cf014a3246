"""Total variation along one axis.

Dynamic programming finds where the solution jumps, in time linear in the length on any input
(Johnson, *A Dynamic Programming Algorithm for the Fused Lasso and L0-Segmentation*, 2013). Between
the jumps the solution is a shifted mean, and differentiating that gives the Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from polyax._base import checks
from polyax.regularizers._base import Leafwise, Regularizer, scalar_like
from polyax.regularizers._separable import L1


class _Queue(NamedTuple):
    """The knots of a piecewise linear derivative, which lie from `first` to `last`."""

    knots: jax.Array
    first: jax.Array
    last: jax.Array


class _Walk(NamedTuple):
    """The next knot, and the linear piece that leads to it."""

    knot: jax.Array
    slope: jax.Array
    intercept: jax.Array


def _jump_signs(signal: jax.Array, threshold: jax.Array) -> jax.Array:
    """The sign of `y[k + 1] − y[k]` at the proximal point y.

    The best cost of the first k entries, as a function of `y[k]`, has an increasing,
    piecewise-linear derivative. Its knots are rows (position, change of slope, change of intercept)
    of a double-ended queue. Passing to k + 1 clips the derivative to ±threshold, which removes
    knots from both ends and adds one to each.
    """
    length = signal.size
    signal = signal - jnp.mean(signal)
    # The solution is constant well before this, and a larger threshold would only cost digits.
    threshold = jnp.minimum(threshold, 2 * jnp.max(jnp.abs(jnp.cumsum(signal))))

    def clip_end(
        knots: jax.Array,
        start: jax.Array,
        stop: jax.Array,
        intercept: jax.Array,
        level: jax.Array,
        side: int,
    ) -> tuple[jax.Array, jax.Array]:
        """Walks inwards from one end to where the derivative is `level`; returns the new knot."""

        def outside(walk: _Walk) -> jax.Array:
            index, slope, intercept = walk
            return (index != stop) & (side * (slope * knots[index, 0] + intercept - level) <= 0)

        def absorb(walk: _Walk) -> _Walk:
            index, slope, intercept = walk
            return _Walk(
                index + side, slope + side * knots[index, 1], intercept + side * knots[index, 2]
            )

        walk = _Walk(start, jnp.ones_like(intercept), intercept)
        index, slope, intercept = jax.lax.while_loop(outside, absorb, walk)
        knot = jnp.stack([(level - intercept) / slope, side * slope, side * (intercept - level)])
        return index - side, knot

    def forward(queue: _Queue, entry: tuple[jax.Array, ...]) -> tuple[_Queue, jax.Array]:
        knots, first, last = queue
        value, clipped, level = entry
        first, low = clip_end(knots, first, last + 1, -clipped - value, -level, 1)
        last, high = clip_end(knots, last, first, clipped - value, level, -1)
        knots = knots.at[jnp.stack([first, last])].set(jnp.stack([low, high]))
        return _Queue(knots, first, last), jnp.stack([low[0], high[0]])

    # The first entry has no neighbour before it, and the last one seeks the derivative's zero.
    thresholds = threshold * jnp.ones_like(signal)
    entries = (signal, thresholds.at[0].set(0), thresholds.at[-1].set(0))
    middle = jnp.full_like(signal, length, jnp.int32, shape=())
    queue = _Queue(jnp.zeros_like(signal, shape=(2 * length + 1, 3)), middle + 1, middle)
    lows, highs = jax.lax.scan(forward, queue, entries)[1].T

    def backward(
        following: jax.Array, limits: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        current = jnp.clip(following, *limits)
        return current, jnp.sign(following - current)

    return jax.lax.scan(backward, lows[-1], (lows[:-1], highs[:-1]), reverse=True)[1]


def _denoise(signal: jax.Array, threshold: jax.Array) -> jax.Array:
    signs = _jump_signs(*jax.lax.stop_gradient((signal, threshold)))
    jumps = (signs != 0) | (threshold == 0)
    segment = jnp.cumsum(jnp.pad(jumps, (1, 0)), dtype=jnp.int32)

    def segment_sums(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, segment, signal.size, indices_are_sorted=True)[segment]

    count = segment_sums(jnp.ones_like(signal))
    pull = segment_sums(jnp.diff(jnp.pad(signs, 1)))
    mean = segment_sums(signal) / count
    mean += segment_sums(signal - mean) / count  # recovers the digits that a long sum loses
    return mean + threshold * pull / count


class TotalVariation(Leafwise):
    static = ("axis",)

    def __init__(self, strength: ArrayLike, axis: int) -> None:
        self.strength = checks.array_in("strength", strength, checks.NONNEGATIVE)
        self.axis = checks.whole_number("axis", axis, minimum=-64)

    def _strength_for(self, leaf: jax.Array) -> jax.Array:
        if not -leaf.ndim <= self.axis < leaf.ndim:
            raise ValueError(
                f"Total variation runs along axis {self.axis}, which a leaf of shape {leaf.shape} "
                "lacks. Leave the leaf out with a `mask`."
            )
        return scalar_like("strength", self.strength, leaf)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return self._strength_for(leaf) * jnp.abs(jnp.diff(leaf, axis=self.axis))

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        threshold = self._strength_for(leaf) * self._uniform(step)
        if leaf.shape[self.axis] < 2:
            return leaf
        return jnp.apply_along_axis(_denoise, self.axis, leaf, threshold)


class FusedLasso(Leafwise):
    def __init__(self, l1: ArrayLike, tv: ArrayLike, axis: int) -> None:
        self.l1 = L1(checks.array_in("l1", l1, checks.NONNEGATIVE))
        self.tv = TotalVariation(checks.array_in("tv", tv, checks.NONNEGATIVE), axis)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        strength = scalar_like("l1", self.l1.strength, leaf)
        return strength * jnp.sum(jnp.abs(leaf)) + jnp.sum(self.tv.leaf_value(leaf))

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        # The two compose only because one threshold for all entries keeps their order.
        scalar_like("l1", self.l1.strength, leaf)
        return self.l1.leaf_prox(self.tv.leaf_prox(leaf, self._uniform(step)), step)


def total_variation(strength: ArrayLike, *, axis: int = 0) -> Regularizer:
    """`strength Σ |x[k + 1] − x[k]|` along `axis` of each leaf, which makes it piecewise constant.

    The proximal operator is exact and sequential along the axis. There is none under a
    preconditioner.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> print(polyax.regularizers.total_variation(1.0).prox(jnp.array([0.0, 1.0, 5.0, 4.0])))
        [1. 1. 4. 4.]
    """
    return TotalVariation(strength, axis)


def fused_lasso(l1: ArrayLike, tv: ArrayLike, *, axis: int = 0) -> Regularizer:
    """`l1 ‖x‖₁` plus `total_variation(tv, axis=axis)`. Both strengths are scalars.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> regularizer = polyax.regularizers.fused_lasso(l1=1.0, tv=1.0)
        >>> print(regularizer.prox(jnp.array([0.0, 1.0, 5.0, 4.0])).round(4))
        [0. 0. 3. 3.]
    """
    return FusedLasso(l1, tv, axis)
