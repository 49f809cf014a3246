"""What a regularizer is."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from polyax._base import checks, trees
from polyax._base.aliases import Scalar, Tree
from polyax._base.jit_argument import JitArgument


class Regularizer(JitArgument, abc.ABC):
    """A convex penalty or constraint φ on a tree of arrays.

    To define one, subclass this and write `value` and `prox` in JAX. The Jacobian and the search
    for a Polyak step size differentiate `prox`, so give it a `jax.custom_jvp` if JAX cannot. For a
    sum over single entries, `Separable` is less work.

    Every subclass is a pytree whose leaves are its attributes, except those named in `static`.

    Example:
        The constraint that every leaf has mean zero:

        >>> import jax, jax.numpy as jnp, polyax
        >>> class Centred(polyax.regularizers.Regularizer):
        ...     def value(self, params):
        ...         means = jnp.array([x.mean() for x in jax.tree.leaves(params)])
        ...         return jnp.where(jnp.abs(means).max() < 1e-6, 0.0, jnp.inf)
        ...     def prox(self, params, step=1.0):
        ...         return jax.tree.map(lambda x: x - x.mean(), params)
        >>> print(Centred().prox(jnp.array([1.0, 3.0])))
        [-1.  1.]
    """

    @abc.abstractmethod
    def value(self, params: Tree) -> jax.Array:
        """φ(params). A constraint is worth 0 where it holds to rounding, and infinity elsewhere."""

    @abc.abstractmethod
    def prox(self, params: Tree, step: Scalar = 1.0) -> Tree:
        """`argmin_y φ(y) + ‖y − params‖² / (2 step)` for a scalar `step`."""

    def scaled_prox(self, params: Tree, steps: Tree) -> Tree:
        """`argmin_y φ(y) + Σᵢ (yᵢ − paramsᵢ)² / (2 stepsᵢ)`, which a preconditioner calls for.

        `steps` has the structure of `params`. Each leaf is a scalar or has its parameter's shape.
        """
        raise ValueError(
            f"{type(self).__name__} has no exact proximal operator under a preconditioner, or "
            "where rates or weight decay differ between its leaves. Use an optimizer without them, "
            "such as `momo` or `prox_sgd`."
        )

    def __add__(self, other: "Regularizer") -> "Regularizer":
        """The sum, where its `prox` is known: a `Separable` and a box, or ℓ1 and ridge."""
        if not isinstance(other, Regularizer):
            return NotImplemented
        total = self._plus(other) or other._plus(self)
        if total is not None:
            return total
        raise ValueError(
            f"{type(self).__name__} and {type(other).__name__} apply to the same leaf, and the "
            "proximal operator of a sum is not that of its terms in turn. Only an entrywise "
            "penalty and a box add up, or `l1` and `squared_l2`. Give others disjoint masks, or "
            "use one regularizer for the sum, such as `sparse_group_lasso` or `fused_lasso`."
        )

    def _plus(self, other: "Regularizer") -> "Regularizer | None":
        """The sum, if this term knows it."""
        return None

    def prox_jacobian(self, params: Tree, step: Scalar = 1.0) -> Callable[[Tree], Tree]:
        """An element of the generalized Jacobian of `prox` at `params`, as a linear function."""
        return jax.linearize(lambda point: self.prox(point, step), as_floats(params))[1]


def as_floats(params: Tree) -> Tree:
    """A tree of floating-point JAX arrays."""

    def convert(leaf: ArrayLike) -> jax.Array:
        array = jnp.asarray(leaf)
        if jnp.iscomplexobj(array):
            raise TypeError("Regularizers take real arrays, but got a complex one.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    return jax.tree.map(convert, params)


def checked_step(step: ArrayLike) -> Scalar:
    return checks.scalar_in("step", step, checks.NONNEGATIVE)


def scalar_like(name: str, setting: Scalar, array: jax.Array) -> jax.Array:
    """A setting that must be a scalar by the time it is used, which may be inside `vmap`."""
    if jnp.ndim(setting):
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {jnp.shape(setting)}. "
            "To try several values, use `jax.vmap`."
        )
    return trees.cast_like(setting, array)


def entrywise_like(name: str, setting: ArrayLike, array: jax.Array) -> jax.Array:
    """A setting that is a scalar or has one value for each entry of `array`."""
    cast = trees.cast_like(setting, array)
    try:
        return jnp.broadcast_to(cast, array.shape) if cast.ndim else cast
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {cast.shape}, which does not broadcast to {array.shape}."
        ) from None


def indicator(violation: jax.Array, size: Scalar, eps: float) -> jax.Array:
    """0 where `violation` is a rounding error on a number of this `size`, else infinity."""
    outside = jnp.where(jnp.isnan(violation), violation, jnp.inf)
    return jnp.where(violation <= 16 * eps * size, 0, outside)


class Leafwise(Regularizer):
    """A sum of one term for each leaf. The terms see their leaf in working precision."""

    @abc.abstractmethod
    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        """The leaf's term, or an array that adds up to it."""

    @abc.abstractmethod
    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        """The proximal operator of the leaf's term. `step` is a scalar or has the leaf's shape."""

    def value(self, params: Tree) -> jax.Array:
        params = as_floats(params)
        dtype = trees.working_dtype(params)

        def term(leaf: jax.Array) -> jax.Array:
            total = self._placed(lambda own, x: jnp.sum(own.leaf_value(x)), leaf, jax.P())
            return total(self, leaf).astype(dtype)

        terms = _map_leaves(term, params)
        return sum(jax.tree.leaves(terms), jnp.zeros((), dtype))

    def prox(self, params: Tree, step: Scalar = 1.0) -> Tree:
        step = checked_step(step)
        return self.scaled_prox(params, jax.tree.map(lambda _: step, params))

    def scaled_prox(self, params: Tree, steps: Tree) -> Tree:
        params = as_floats(params)

        def point(leaf: jax.Array, step: Scalar) -> jax.Array:
            prox = self._placed(type(self).leaf_prox, leaf, jax.typeof(leaf).sharding.spec)
            return prox(self, leaf, entrywise_like("step", step, leaf))

        return jax.tree.map(trees.cast_like, _map_leaves(point, params, steps), params)

    def _placed(
        self, function: Callable[..., jax.Array], leaf: jax.Array, result: jax.P
    ) -> Callable[..., jax.Array]:
        """Scans, gathers and factorizations refuse an explicit sharding, so XLA chooses one."""
        if isinstance(self, Separable) or not any(jax.typeof(leaf).sharding.spec):
            return function
        return jax.sharding.auto_axes(function, out_sharding=result)

    def _uniform(self, step: jax.Array) -> jax.Array:
        """For a term whose proximal operator is known for a scalar step only."""
        return Regularizer.scaled_prox(self, None, None) if step.ndim else step


def _map_leaves(function: Callable[..., jax.Array], params: Tree, *rest: Tree) -> Tree:
    """Maps over leaves in working precision, and names the leaf in a complaint about its shape."""

    def apply(path: jax.tree_util.KeyPath, leaf: jax.Array, *others: jax.Array) -> jax.Array:
        try:
            return function(trees.widen(leaf), *others)
        except ValueError as error:
            if not path:
                raise
            raise ValueError(f"At `params{jax.tree_util.keystr(path)}`: {error}") from error

    return jax.tree.map_with_path(apply, params, *rest)


class Separable(Leafwise):
    """A sum of one term for each entry, which therefore works under any diagonal preconditioner.

    To define one, subclass this and write `leaf_value` and `leaf_prox` entry by entry.

    Example:
        A penalty on negative entries:

        >>> import jax.numpy as jnp, polyax
        >>> class Hinge(polyax.regularizers.Separable):
        ...     def __init__(self, strength):
        ...         self.strength = strength
        ...     def leaf_value(self, leaf):
        ...         return self.strength * jnp.maximum(-leaf, 0)
        ...     def leaf_prox(self, leaf, step):
        ...         return leaf - jnp.clip(leaf, -step * self.strength, 0)
        >>> print(Hinge(1.0).prox(jnp.array([-3.0, -0.5, 2.0])))
        [-2.  0.  2.]
    """


def check_unsplit(regularizer: Regularizer, axes: tuple[Any, ...]) -> None:
    if not isinstance(regularizer, Separable) and axes:
        raise ValueError(
            f"{type(regularizer).__name__} couples the entries of a leaf that is split among "
            "devices by hand. Replicate that leaf, or shard it with `jax.jit` instead."
        )


class Joint(Regularizer):
    """A function of all the leaves as one vector. Its methods see them in working precision."""

    @abc.abstractmethod
    def _value(self, leaves: list[jax.Array], eps: float) -> jax.Array:
        """φ, for leaves that were stored with the rounding error `eps`."""

    @abc.abstractmethod
    def _prox(self, leaves: list[jax.Array], steps: list[jax.Array] | jax.Array) -> list[jax.Array]:
        """The proximal operator for one scalar step, or for a list with one entry a leaf."""

    def value(self, params: Tree) -> jax.Array:
        stored = jax.tree.leaves(as_floats(params))
        eps = max((float(jnp.finfo(leaf.dtype).eps) for leaf in stored), default=0.0)
        dtype = trees.working_dtype(stored)
        return self._value([leaf.astype(dtype) for leaf in stored] or [jnp.zeros(0, dtype)], eps)

    def prox(self, params: Tree, step: Scalar = 1.0) -> Tree:
        step = checked_step(step)
        return self._apply(params, lambda leaves: trees.cast_like(step, leaves[0]))

    def scaled_prox(self, params: Tree, steps: Tree) -> Tree:
        steps = trees.structure(params).flatten_up_to(steps)
        return self._apply(
            params, lambda leaves: list(map(entrywise_like, ["step"] * len(steps), steps, leaves))
        )

    def _apply(
        self, params: Tree, steps_for: Callable[[list[jax.Array]], list[jax.Array] | jax.Array]
    ) -> Tree:
        stored = jax.tree.leaves(as_floats(params))
        structure = trees.structure(params)
        if not stored:
            return params
        leaves = [leaf.astype(trees.working_dtype(stored)) for leaf in stored]
        return structure.unflatten(
            map(trees.cast_like, self._prox(leaves, steps_for(leaves)), stored)
        )
