"""The user's parameters, model state and loss, as lists of arrays and a function of them."""

import copy
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.data.reading import check_range
from polyax._fit.mean import Entries, Mean, entries
from polyax._fit.model import signatures
from polyax._fit.model.clocks import Clocks

T = TypeVar("T")

_STATISTICS = "_overwrite_with_gradient"  # the scales of float8


class Weights(NamedTuple):
    """What changes in a run.

    Attributes:
        trained: A tree like the parameters in at least float32, with None for what does not train.
        state: The arrays of the model state.
    """

    trained: Tree
    state: list[jax.Array]


class Outcome(NamedTuple):
    """What `loss_fn` gives: its entries, and the arrays of the next model state."""

    entries: Entries
    state: list[jax.Array]


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_from_an_integer(leaf: object) -> bool:
    """Whether it was made like `jnp.array(0)`, with no dtype of the user's choice."""
    return isinstance(leaf, jax.Array) and leaf.weak_type and leaf.dtype.kind == "i"


def _as_arrays(tree: Tree, kinds: Any) -> Tree:
    """A number in a dictionary, list or tuple is data. One in a module is a setting."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, kinds) else leaf,
        tree,
        is_leaf=lambda node: not isinstance(node, dict | list | tuple),
    )


def _with_numbers_as_arrays(name: str, tree: Tree, kinds: Any) -> Tree:
    converted = _as_arrays(tree, kinds)
    for path, leaf in jax.tree.leaves_with_path(converted):
        if isinstance(leaf, np.ndarray):
            check_range(name, path, leaf)
    return converted


def _check_no_statistics(trained: Tree) -> None:
    for path, _ in jax.tree.leaves_with_path(trained):
        if _STATISTICS in jax.tree_util.keystr(path):
            raise ValueError(
                f"`params` has Flax's collection `{_STATISTICS}`, whose entries are replaced by "
                "their gradients. `fit` would train them as weights. Use a loop of your own with "
                "Flax's `TrainState` and `polyax.auto`."
            )


class _Slots:
    """A tree, some of whose leaves are taken out and put back.

    Attributes:
        places: The numbers of those leaves.
        values: The leaves themselves.
    """

    def __init__(self, tree: Tree, is_taken: Callable[[int, Any], bool]) -> None:
        self._leaves = jax.tree.leaves(tree)
        self._structure = trees.structure(tree)
        self.places = [i for i, leaf in enumerate(self._leaves) if is_taken(i, leaf)]
        self.values = [self._leaves[i] for i in self.places]

    def filled(self, values: Sequence[jax.Array], rest: Tree = None) -> Tree:
        """The tree with these values, and the other leaves of `rest` or else its own."""
        leaves = list(self._leaves if rest is None else self._structure.flatten_up_to(rest))
        for place, value in zip(self.places, values, strict=True):
            leaves[place] = value
        return self._structure.unflatten(leaves)

    def alone(self, values: Sequence[jax.Array]) -> Tree:
        """The tree with these values, and None for the other leaves."""
        by_place = dict(zip(self.places, values, strict=True))
        return self._structure.unflatten(map(by_place.get, range(len(self._leaves))))


class Model:
    """A loss of the arrays that train. The other arrays are `fixed`, and the rest is static.

    Half-precision parameters train as float32 copies, since most updates would round to nothing.
    The loss and the user see them in their own dtype.

    Attributes:
        start: The initial weights, once they have been placed on the devices.
        fixed: The arrays of the parameters that do not train.
        frozen: The numbers of the leaves that the user has frozen.
        has_modes: Whether the loss takes `train`.
        clocks: Those of the state, once a survey has found them.
        idle: The numbers of the leaves that train, but that no batch has reached yet.
    """

    def __init__(
        self, loss_fn: Callable[..., Any], params: Tree, model_state: Tree, frozen: Tree
    ) -> None:
        self._params = _with_numbers_as_arrays("params", params, float)
        model_state = _with_numbers_as_arrays("model_state", model_state, int | float)
        self._stateful = model_state is not None
        self.has_modes = signatures.has_modes(loss_fn, self._stateful)
        if self.has_modes and isinstance(loss_fn, jax.stages.Wrapped):  # which would trace `train`
            loss_fn = getattr(loss_fn, "__wrapped__", loss_fn)
        self._loss_fn = loss_fn
        self._state = _Slots(model_state, lambda _, leaf: _is_array(leaf))
        marks = trees.static_mask("frozen", False if frozen is None else frozen, self._params)
        self.frozen = [i for i, mark in enumerate(jax.tree.leaves(marks)) if mark]
        self._freeze(set(self.frozen))
        _check_no_statistics(self._trained.alone(self._trained.values))
        self.clocks = Clocks()
        self.idle: set[int] = set()

    def _freeze(self, frozen: set[int]) -> None:
        def trains(i: int, leaf: Any) -> bool:
            return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) and i not in frozen

        self._frozen = frozen
        self._trained = _Slots(self._params, trains)
        self._fixed = _Slots(self._params, lambda i, leaf: _is_array(leaf) and not trains(i, leaf))
        if not self._trained.places:
            raise ValueError(
                "There is nothing to train: `params` has no floating-point array that is not "
                "frozen and that the loss depends on."
            )
        trees.check_real(self._trained.alone(self._trained.values))
        self._dtypes = [jnp.result_type(array) for array in self._trained.values]

    def place(self, placed: Callable[[Tree], Tree]) -> None:
        """Puts the arrays on the devices."""
        self.fixed: list[jax.Array] = placed(self._fixed.values)
        trained = [trees.widen(leaf) for leaf in placed(self._trained.values)]
        # A weakly typed array would come back from the first step as a strong one.
        state = [jnp.asarray(leaf, leaf.dtype) for leaf in placed(self._state.values)]
        self.start = Weights(self._trained.alone(trained), state)

    def whole_numbers(self) -> dict[str, "Model"]:
        """For each plain integer in `params` that is not frozen, a model that trains it alone."""
        leaves = jax.tree.leaves_with_path(self._params)
        as_data = jax.tree.leaves(_as_arrays(self._params, int))
        models = {}
        for i, (path, leaf) in enumerate(leaves):
            is_number = type(leaf) is int and as_data[i] is not leaf
            if (is_number or _is_from_an_integer(leaf)) and i not in self._frozen:
                model = copy.copy(self)
                changed = [
                    np.asarray(x, np.float32) if j == i else x for j, (_, x) in enumerate(leaves)
                ]
                model._params = trees.structure(self._params).unflatten(changed)
                model._freeze(set(range(len(leaves))) - {i})
                models[jax.tree_util.keystr(path)] = model
        return models

    def freeze_idle(self, placed: Callable[[Tree], Tree]) -> None:
        if self.idle:
            self._freeze(self._frozen | {self._trained.places[i] for i in self.idle})
            self.place(placed)
        self.idle = set()

    def params(self, trained: Tree, fixed: Sequence[jax.Array] | None = None) -> Tree:
        """The tree as the user knows it."""
        rest = None if fixed is None else self._fixed.filled(fixed)
        pairs = zip(jax.tree.leaves(trained), self._dtypes, strict=True)
        return self._trained.filled([leaf.astype(dtype) for leaf, dtype in pairs], rest)

    def state(self, arrays: Sequence[jax.Array]) -> Tree:
        return self._state.filled(arrays)

    def loss(
        self,
        weights: Weights,
        fixed: Sequence[jax.Array],
        batch: Tree,
        key: jax.Array,
        train: bool = True,
    ) -> Outcome:
        """Calls `loss_fn` once, and checks what it does."""
        params = self.params(weights.trained, fixed)
        before = jax.tree.leaves(params)
        arguments = [params, batch, key]
        if self._stateful:
            arguments.append(self.state(weights.state))
        mode = {"train": train} if self.has_modes else {}
        returned = self._loss_fn(*arguments, **mode)
        if any(old is not new for old, new in zip(before, jax.tree.leaves(params), strict=False)):
            raise ValueError(
                "`loss_fn` changes `params` in place, and `fit` would lose the change. Pass what "
                "changes, such as batch statistics and random streams, as `model_state`. With Flax "
                "NNX, use `graph, params, model_state = nnx.split(model, nnx.Param, ...)`."
            )
        if not self._stateful:
            return Outcome(entries("loss_fn", returned), weights.state)
        if not isinstance(returned, tuple) or isinstance(returned, Mean) or len(returned) != 2:
            raise TypeError("With a `model_state`, `loss_fn` must return `(loss, model_state)`.")
        state = self._next_state(returned[1], weights.state)
        named = entries("loss_fn", returned[0])
        if isinstance(named["loss"], Mean):  # statistics of no token may be NaN
            for i in self.clocks.statistics:
                state[i] = jnp.where(named["loss"].count == 0, weights.state[i], state[i])
        return Outcome(named, state)

    def _next_state(self, returned: Tree, before: list[jax.Array]) -> list[jax.Array]:
        arrays = [leaf for leaf in jax.tree.leaves(returned) if _is_array(leaf)]
        if list(map(jnp.shape, arrays)) != list(map(jnp.shape, before)):
            raise ValueError(
                "`loss_fn` must return a model state like the one it gets, but it turns "
                f"{jax.tree.map(jnp.shape, self.state(before))} into "
                f"{jax.tree.map(jnp.shape, returned)}."
            )
        return [
            new if new.dtype == old.dtype else new.astype(old.dtype)
            for new, old in zip(arrays, before, strict=True)
        ]

    def call(
        self,
        function: Callable[..., T],
        weights: Weights,
        fixed: Sequence[jax.Array] | None,
        *rest: Tree,
    ) -> T:
        """A user's function of the parameters, which gets the model state too if it takes one."""
        arguments = self.params(weights.trained, fixed), *rest
        if self._stateful and signatures.wants_state(function, len(arguments)):
            return function(*arguments, self.state(weights.state))
        return function(*arguments)


def chosen(numbers: Container[int], these: Sequence[T], others: Sequence[T]) -> list[T]:
    """The entries of `these` at some `numbers`, and elsewhere those of `others`."""
    return [these[i] if i in numbers else other for i, other in enumerate(others)]
