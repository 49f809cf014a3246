"""Parameter trees: their checks, their working precision and per-leaf settings."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree

_NUMERIC = (numbers.Number, np.generic, np.ndarray, jax.Array)


def structure(tree: Tree) -> Any:
    """`jax.tree.structure`, whose own return type a type checker cannot resolve."""
    return jax.tree.structure(tree)


def layout(tree: Tree) -> Any:
    """The structure and the shapes."""
    return structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def working_dtype(tree: Tree) -> np.dtype:
    """The dtype for arithmetic on an array or a tree: float64 if it has any, else float32."""
    double = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if double else np.float32)


def widen(array: Any) -> jax.Array:
    return jnp.asarray(array, working_dtype(array))


def widened(tree: Tree) -> Tree:
    return jax.tree.map(widen, tree)


def copy(params: Tree) -> Tree:
    """Fresh buffers in working precision, which can be donated along with `params`."""
    return jax.tree.map(lambda leaf: widen(leaf).copy(), params)


def cast_like(value: Any, reference: Any) -> jax.Array:
    return jnp.asarray(value, jnp.result_type(reference))


def zeros_like(params: Tree, dtype: Any = None) -> Tree:
    """Fresh buffers with the sharding of `params`, in working precision unless told otherwise."""
    return jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, working_dtype(leaf) if dtype is None else dtype), params
    )


def combine(*terms: tuple[Any, Tree]) -> Tree:
    """`Σ factor × tree` for pairs of a scalar and a tree, in the first tree's working precision."""

    def add(*leaves: Any) -> jax.Array:
        first = widen(leaves[0])
        parts = [
            cast_like(factor, first) * cast_like(leaf, first)
            for (factor, _), leaf in zip(terms, leaves, strict=True)
        ]
        return sum(parts[1:], parts[0])

    return jax.tree.map(add, *(tree for _, tree in terms))


def move_to(point: Tree, params: Tree) -> Tree:
    """The updates that take `params` to `point`."""
    return jax.tree.map(cast_like, combine((-1.0, params), (1.0, point)), params)


def no_update(param: Any) -> jax.Array:
    """The update that changes no bit. It is −0, since adding +0 turns a −0 into +0."""
    return jnp.full_like(param, -0.0, jnp.result_type(param))


def select(condition: bool | jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def as_real(tree: Tree) -> Tree:
    """A complex leaf as a real one, with the imaginary parts after the real ones on its last axis.

    A tree without one stays the same object.
    """

    def side_by_side(leaf: Any) -> Any:
        if not _is_complex(leaf):
            return leaf
        return jnp.concatenate([jnp.atleast_1d(leaf.real), jnp.atleast_1d(leaf.imag)], axis=-1)

    has_any = any(map(_is_complex, jax.tree.leaves(tree)))
    return jax.tree.map(side_by_side, tree) if has_any else tree


def as_given(array: jax.Array, reference: Any) -> jax.Array:
    """In the dtype of `reference`. If that is complex, this is the inverse of `as_real`."""
    if _is_complex(reference) and not _is_complex(array):
        array = jax.lax.complex(*jnp.split(array, 2, axis=-1)).reshape(jnp.shape(reference))
    return cast_like(array, reference)


def _is_complex(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.complexfloating)


def check_real(tree: Tree, name: str = "params") -> None:
    """Refuses leaves that are not real floating-point arrays."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        place = f"`{name}{jax.tree_util.keystr(path)}`"
        if not hasattr(leaf, "dtype") and not isinstance(leaf, numbers.Number):
            raise TypeError(
                f"{place} is a {type(leaf).__name__}, not an array. Pass the trainable arrays "
                "only, such as `equinox.filter(model, equinox.is_inexact_array)`."
            )
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(
                f"{place} is complex, which only chains of stages with no regularizer take. "
                "Store the real and the imaginary part as two leaves."
            )
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"{place} has dtype {dtype}, but parameters must be floating-point. "
                "To freeze it, leave it out of the tree, or give it to `optax.set_to_zero()` "
                "with `optax.partition`."
            )


def check_same_shapes(gradient: Tree, reference: Tree, name: str = "params") -> None:
    """Refuses gradients that would be broadcast against the tree they belong to."""
    if structure(gradient) != structure(reference):
        check_real(reference, name)  # names what an unfiltered Equinox model has too many
        raise ValueError(
            f"The gradients must have the structure of `{name}`, but got "
            f"{structure(gradient)} and {structure(reference)}. Pass only the leaves that were "
            "differentiated, such as `equinox.filter(model, equinox.is_inexact_array)`."
        )
    pairs = zip(jax.tree.leaves_with_path(reference), jax.tree.leaves(gradient), strict=True)
    for (path, leaf), other in pairs:
        if jnp.shape(leaf) != jnp.shape(other):
            raise ValueError(
                f"`{name}{jax.tree_util.keystr(path)}` has shape {jnp.shape(leaf)}, "
                f"but its gradient has shape {jnp.shape(other)}."
            )


def per_leaf(name: str, setting: Tree | Callable[[Tree], Tree], params: Tree) -> Tree:
    """Expands a prefix of `params`, or a function that returns one, to one entry a leaf."""
    if not jax.tree.leaves(params):  # the stand-in with which `optax.tree_map_params` calls `init`
        return params
    # An Equinox module is callable too. It counts as a tree when it holds nothing but settings.
    entries = jax.tree.leaves(setting)
    if callable(setting) and not (entries and all(isinstance(e, _NUMERIC) for e in entries)):
        setting = setting(params)
    try:
        return jax.tree.map(
            lambda entry, subtree: jax.tree.map(lambda _: entry, subtree), setting, params
        )
    except ValueError as error:
        raise ValueError(
            f"`{name}` must have the structure of the parameters, or be a prefix of it: {error}"
        ) from None


def mask_per_leaf(
    mask: Tree | Callable[[Tree], Tree] | None, params: Tree, name: str = "mask"
) -> Tree:
    """One boolean a leaf; all true without a mask."""
    expanded = per_leaf(name, True if mask is None else mask, params)
    for path, entry in jax.tree.leaves_with_path(expanded):
        scalar = isinstance(entry, _NUMERIC) and not getattr(entry, "ndim", 0)
        if not scalar or jnp.result_type(entry) != jnp.bool_:
            raise TypeError(
                f"`{name}` must hold one True or False for each leaf, but "
                f"`{name}{jax.tree_util.keystr(path)}` is {entry!r}."
            )
    return expanded


def static_mask(name: str, mask: Tree | Callable[[Tree], Tree] | None, params: Tree) -> Tree:
    """A mask that decides the shape of the state or of the program."""
    expanded = mask_per_leaf(mask, params, name)
    if any(isinstance(entry, jax.core.Tracer) for entry in jax.tree.leaves(expanded)):
        raise TypeError(f"Here `{name}` must hold Python booleans, not tracers.")
    return jax.tree.map(bool, expanded)
