"""The user's parameters, model state and loss, as lists of arrays and a function of them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree


class Weights(NamedTuple):
    """What changes in a run.

    Attributes:
        trained: A tree like the parameters in at least float32, with None for what does not train.
        state: The arrays of the model state.
    """

    trained: Tree
    state: list[jax.Array]


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _with_numbers_as_arrays(tree: Tree, kinds: Any) -> Tree:
    """A number in a dictionary, list or tuple is data. One in a module is a setting."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, kinds) else leaf,
        tree,
        is_leaf=lambda node: not isinstance(node, dict | list | tuple),
    )


class _Slots:
    """A tree, some of whose leaves are taken out and put back."""

    def __init__(self, tree: Tree, chosen: Callable[[int, Any], bool]) -> None:
        self._leaves, self._structure = jax.tree.leaves(tree), trees.structure(tree)
        self.places = [i for i, leaf in enumerate(self._leaves) if chosen(i, leaf)]
        self.values = [self._leaves[i] for i in self.places]

    def filled(self, values: Sequence[Any], rest: Tree = None) -> Tree:
        """The tree with these values, and the other leaves of `rest` or else its own."""
        leaves = list(self._leaves if rest is None else self._structure.flatten_up_to(rest))
        for place, value in zip(self.places, values, strict=True):
            leaves[place] = value
        return self._structure.unflatten(leaves)

    def alone(self, values: Sequence[Any]) -> Tree:
        """The tree with these values, and None for the other leaves."""
        found = dict(zip(self.places, values, strict=True))
        return self._structure.unflatten(map(found.get, range(len(self._leaves))))


class Model:
    """A loss of the arrays that train. The other arrays are `fixed`, and the rest is static.

    Half-precision parameters train as float32 copies, since most updates would round to nothing.
    The loss and the user see them in their own dtype.
    """

    def __init__(
        self, loss_fn: Callable[..., Any], params: Tree, model_state: Tree, frozen: Any
    ) -> None:
        if not callable(loss_fn):
            raise TypeError(f"`loss_fn` must be a function, but got {loss_fn!r}.")
        self._loss_fn, self.stateful = loss_fn, model_state is not None
        self.has_idle = False
        self._params = _with_numbers_as_arrays(params, float)
        self._state = _Slots(
            _with_numbers_as_arrays(model_state, int | float), lambda _, leaf: is_array(leaf)
        )
        marks = trees.static_mask("frozen", False if frozen is None else frozen, self._params)
        self._choose({i for i, mark in enumerate(jax.tree.leaves(marks)) if mark})
        _check_arguments(loss_fn, self.stateful)

    def _choose(self, frozen: set[int]) -> None:
        def trains(i: int, leaf: Any) -> bool:
            return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) and i not in frozen

        self._frozen, self._trained = frozen, _Slots(self._params, trains)
        self._fixed = _Slots(self._params, lambda i, leaf: is_array(leaf) and not trains(i, leaf))
        if not self._trained.places:
            raise ValueError(
                "There is nothing to train: `params` has no floating-point array that is not "
                "frozen and that the loss depends on."
            )
        trees.check_real(self._trained.alone(self._trained.values))
        self.fixed = jax.device_put(self._fixed.values)
        arrays = jax.device_put((self._trained.values, self._state.values))
        self._dtypes = [array.dtype for array in arrays[0]]
        strong = [jnp.asarray(x, x.dtype) if jax.typeof(x).weak_type else x for x in arrays[1]]
        self.start = Weights(self._trained.alone([trees.widen(x) for x in arrays[0]]), strong)

    def params(self, trained: Tree, fixed: Sequence[Any] | None = None) -> Tree:
        rest = None if fixed is None else self._fixed.filled(fixed)
        pairs = zip(jax.tree.leaves(trained), self._dtypes, strict=True)
        return self._trained.filled([leaf.astype(dtype) for leaf, dtype in pairs], rest)

    def state(self, arrays: Sequence[jax.Array]) -> Tree:
        return self._state.filled(arrays)

    def loss(
        self, trained: Tree, state: list[jax.Array], fixed: Any, batch: Any, key: jax.Array
    ) -> tuple[jax.Array, list[jax.Array]]:
        """The loss, and the arrays of the next model state."""
        params = self.params(trained, fixed)
        before = jax.tree.leaves(params)
        found = self._loss_fn(params, batch, key, *[self.state(state)] * self.stateful)
        if any(a is not b for a, b in zip(before, jax.tree.leaves(params), strict=False)):
            raise ValueError(
                "`loss_fn` changes `params` in place, and `fit` would lose the change. Pass what "
                "changes, such as batch statistics and random streams, as `model_state`. With Flax "
                "NNX, use `graph, params, model_state = nnx.split(model, nnx.Param, ...)`."
            )
        if not self.stateful:
            return scalar("loss_fn", found), state
        if not isinstance(found, tuple) or len(found) != 2:
            raise TypeError("With a `model_state`, `loss_fn` must return `(loss, model_state)`.")
        arrays = [leaf for leaf in jax.tree.leaves(found[1]) if is_array(leaf)]
        if list(map(jnp.shape, arrays)) != list(map(jnp.shape, state)):
            raise ValueError(
                "`loss_fn` must return a model state like the one it gets, but it turns "
                f"{jax.tree.map(jnp.shape, self.state(state))} into "
                f"{jax.tree.map(jnp.shape, found[1])}."
            )
        return scalar("loss_fn", found[0]), [
            new if new.dtype == old.dtype else new.astype(old.dtype)
            for new, old in zip(arrays, state, strict=True)
        ]

    def trace(self, batch: Any, key: jax.Array, typical: bool) -> Any:
        """The jaxpr of the gradient. A `typical` batch freezes the leaves that it does not reach.

        Weight decay would otherwise shrink a leaf behind `stop_gradient`.
        """
        reached: list[bool] = []

        def note(_: None, cotangents: tuple[Any]) -> tuple[None]:
            reached[:] = [
                not isinstance(x, jax.custom_derivatives.SymbolicZero) for x in cotangents
            ]
            return (None,)

        watch = jax.custom_vjp(lambda leaves: leaves)
        watch.defvjp(lambda leaves: ([x.value for x in leaves], None), note, symbolic_zeros=True)

        def loss(leaves: list[jax.Array], *rest: Any) -> jax.Array:
            return self.loss(self._trained.alone(watch(leaves)), *rest)[0]

        leaves = jax.tree.leaves(self.start.trained)
        traced = jax.make_jaxpr(jax.grad(loss))(leaves, self.start.state, self.fixed, batch, key)
        places = self._trained.places
        if typical and (idle := {p for i, p in enumerate(places) if not (reached and reached[i])}):
            self.has_idle = True
            self._choose(self._frozen | idle)
        return traced.jaxpr

    def call(self, function: Callable[..., Any], weights: Weights, fixed: Any, *rest: Any) -> Any:
        """A user's function of the parameters, which gets the model state too if it takes one."""
        arguments = self.params(weights.trained, fixed), *rest
        if self.stateful and _wants_state(function, len(arguments)):
            return function(*arguments, self.state(weights.state))
        return function(*arguments)


def scalar(name: str, value: Any) -> jax.Array:
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"`{name}` must return one scalar, but returns a {type(value).__name__}. Only with a "
            "`model_state` does `loss_fn` return `(loss, model_state)`."
        )
    if jnp.ndim(value):
        raise ValueError(
            f"`{name}` must return a scalar, but returns shape {jnp.shape(value)}. "
            "Take the mean over the batch."
        )
    return trees.widen(value)


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def _wants_state(function: Callable[..., Any], count: int) -> bool:
    """An optional argument after the first `count` is the state only if its name says so."""
    if not _accepts(function, count):
        return True
    return any("state" in name for name in [*inspect.signature(function).parameters][count:][:1])


def _check_arguments(loss_fn: Callable[..., Any], stateful: bool) -> None:
    if not _accepts(loss_fn, 3 + stateful):
        raise TypeError(
            f"`loss_fn` must take `(params, batch, key{', model_state' * stateful})`, "
            "even where it has no use for the batch or the key."
        )
