"""The user's parameters, model state and loss, as lists of arrays and a function of them."""

import inspect
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import numerics, trees
from polyax._base.aliases import Tree
from polyax._fit import clocks, cost, parts
from polyax._fit.batches import Feed
from polyax._fit.clocks import Clocks
from polyax._fit.mean import Entries, Mean, entries, value_of, weighted
from polyax._fit.reading import check_range


class Weights(NamedTuple):
    """What changes in a run.

    Attributes:
        trained: A tree like the parameters in at least float32, with None for what does not train.
        state: The arrays of the model state.
    """

    trained: Tree
    state: list[jax.Array]


class Gradient(NamedTuple):
    """The gradient, the loss's entries, the next state, and the leaves that the loss ignores."""

    slope: Tree
    entries: Entries
    state: list[jax.Array]
    unreached: set[int]


class Survey(NamedTuple):
    """What tracing shows: a step's arithmetic, the leaves that it ignores, the names of the loss's
    entries, and the clocks of the state.
    """

    work: float
    unreached: set[int]
    names: list[str]
    clocks: Clocks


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

    Attributes:
        start: The initial weights.
        parts: The number of micro-batches.
        clocks: Those of the state, once `examine` has found them.
        idle: The numbers of the leaves that train, but that no batch has reached yet.
    """

    def __init__(
        self, loss_fn: Callable[..., Any], params: Tree, model_state: Tree, frozen: Any, parts: int
    ) -> None:
        if not callable(loss_fn):
            raise TypeError(f"`loss_fn` must be a function, but got {loss_fn!r}.")
        self._loss_fn, self.stateful, self.parts = loss_fn, model_state is not None, parts
        self._params = _with_numbers_as_arrays(params, float)
        model_state = _with_numbers_as_arrays(model_state, int | float)
        for name, tree in [("params", self._params), ("model_state", model_state)]:
            for path, leaf in jax.tree.leaves_with_path(tree):
                if isinstance(leaf, np.ndarray) and jnp.result_type(int) != np.int64:
                    check_range(name, path, leaf)
        self._state = _Slots(model_state, lambda _, leaf: is_array(leaf))
        marks = trees.static_mask("frozen", False if frozen is None else frozen, self._params)
        self._choose({i for i, mark in enumerate(jax.tree.leaves(marks)) if mark})
        self.has_modes = _has_modes(loss_fn, self.stateful)
        if self.has_modes and isinstance(loss_fn, jax.stages.Wrapped):  # which would trace `train`
            self._loss_fn = getattr(loss_fn, "__wrapped__", loss_fn)
        self.clocks, self.idle = Clocks(), set[int]()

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
        self._dtypes = [jnp.result_type(array) for array in self._trained.values]

    def place(self, placed: Callable[[Tree], Tree]) -> None:
        """Puts the arrays on the devices."""
        self.fixed, trained, state = placed(
            (self._fixed.values, self._trained.values, self._state.values)
        )
        strong = [jnp.asarray(x, x.dtype) if jax.typeof(x).weak_type else x for x in state]
        self.start = Weights(self._trained.alone([trees.widen(x) for x in trained]), strong)

    def freeze_idle(self, placed: Callable[[Tree], Tree]) -> None:
        if self.idle:
            self._choose(self._frozen | {self._trained.places[i] for i in self.idle})
            self.place(placed)
        self.idle = set()

    def params(self, trained: Tree, fixed: Sequence[Any] | None = None) -> Tree:
        rest = None if fixed is None else self._fixed.filled(fixed)
        pairs = zip(jax.tree.leaves(trained), self._dtypes, strict=True)
        return self._trained.filled([leaf.astype(dtype) for leaf, dtype in pairs], rest)

    def state(self, arrays: Sequence[jax.Array]) -> Tree:
        return self._state.filled(arrays)

    def loss(
        self, weights: Weights, fixed: Any, batch: Any, key: jax.Array, train: bool = True
    ) -> tuple[Entries, list[jax.Array]]:
        """What `loss_fn` gives for one part: its entries, and the arrays of the next state."""
        params, state = self.params(weights.trained, fixed), weights.state
        before, mode = jax.tree.leaves(params), {"train": train} if self.has_modes else {}
        found = self._loss_fn(params, batch, key, *[self.state(state)] * self.stateful, **mode)
        if any(a is not b for a, b in zip(before, jax.tree.leaves(params), strict=False)):
            raise ValueError(
                "`loss_fn` changes `params` in place, and `fit` would lose the change. Pass what "
                "changes, such as batch statistics and random streams, as `model_state`. With Flax "
                "NNX, use `graph, params, model_state = nnx.split(model, nnx.Param, ...)`."
            )
        if not self.stateful:
            return entries("loss_fn", found), state
        if not isinstance(found, tuple) or isinstance(found, Mean) or len(found) != 2:
            raise TypeError("With a `model_state`, `loss_fn` must return `(loss, model_state)`.")
        arrays = [leaf for leaf in jax.tree.leaves(found[1]) if is_array(leaf)]
        if list(map(jnp.shape, arrays)) != list(map(jnp.shape, state)):
            raise ValueError(
                "`loss_fn` must return a model state like the one it gets, but it turns "
                f"{jax.tree.map(jnp.shape, self.state(state))} into "
                f"{jax.tree.map(jnp.shape, found[1])}."
            )
        arrays = [
            new if new.dtype == old.dtype else new.astype(old.dtype)
            for new, old in zip(arrays, state, strict=True)
        ]
        found = entries("loss_fn", found[0])
        if isinstance(found["loss"], Mean):  # statistics of no token may be NaN
            for i in self.clocks.statistics:
                arrays[i] = jnp.where(found["loss"].count == 0, state[i], arrays[i])
        return found, arrays

    def _slope(self, weights: Weights, *rest: Any, watched: bool) -> Gradient:
        """The gradient of one part's mean."""
        leaves = jax.tree.leaves(weights.trained)
        unreached = set(range(len(leaves)) if watched else ())

        def mean(leaves: list[jax.Array]) -> tuple[jax.Array, Any]:
            trained = self._trained.alone(_watched(leaves, unreached) if watched else leaves)
            found = self.loss(Weights(trained, weights.state), *rest)
            return value_of(found[0]["loss"]), found

        slope, (found, state) = jax.grad(mean, has_aux=True)(leaves)
        if self.parts > 1 and isinstance(found["loss"], Mean):  # that of no token may be NaN
            slope = [jnp.where(found["loss"].count == 0, 0, leaf) for leaf in slope]
        return Gradient(self._trained.alone(slope), found, state, unreached)

    def gradient(self, weights: Weights, fixed: Any, batch: Any, key: jax.Array) -> Gradient:
        """That of the whole batch. The parts update the state in turn, and its clocks tick once."""
        if self.parts == 1:
            return self._slope(weights, fixed, batch, key, watched=bool(self.idle))
        unreached = set(self.idle)

        def add(carry: Any, part: Tree, number: Any, rows: int) -> tuple[Any, Entries]:
            total, weight, state = carry
            own = weights._replace(state=chosen(self.clocks.by_step, weights.state, state))
            found = self._slope(
                own, fixed, part, jax.random.fold_in(key, number), watched=bool(self.idle)
            )
            unreached.intersection_update(found.unreached)
            count = trees.cast_like(weighted(found.entries["loss"], rows).count, weight)
            total = trees.combine((1, total), (count, found.slope))
            return (total, weight + count, found.state), found.entries

        weight = jnp.zeros((), trees.working_dtype(weights.trained))
        carry = trees.zeros_like(weights.trained), weight, weights.state
        (total, weight, state), found = parts.visit(add, carry, batch, self.parts)
        return Gradient(trees.combine((numerics.divide(1, weight), total)), found, state, unreached)

    def examine(self, feed: Feed, key: jax.Array) -> Survey:
        """Traces the gradient of one part of a batch."""
        seen = []

        def traced(weights: Weights, fixed: Any, feed: Feed, key: jax.Array) -> Any:
            part = parts.first(feed.batch(0), self.parts)
            seen.append(found := self._slope(weights, fixed, part, key, watched=True))
            return found.state, value_of(found.entries["loss"]), found.slope

        jaxpr = jax.make_jaxpr(traced)(self.start, self.fixed, feed, key).jaxpr
        counts = len(self._dtypes), self.start.state, len(self.fixed)
        work = self.parts * cost.operations(jaxpr)
        return Survey(work, seen[0].unreached, [*seen[0].entries], clocks.find(jaxpr, *counts))

    def call(self, function: Callable[..., Any], weights: Weights, fixed: Any, *rest: Any) -> Any:
        """A user's function of the parameters, which gets the model state too if it takes one."""
        arguments = self.params(weights.trained, fixed), *rest
        if self.stateful and _wants_state(function, len(arguments)):
            return function(*arguments, self.state(weights.state))
        return function(*arguments)


def chosen(numbers: Container[int], these: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The entries of `these` at some `numbers`, and elsewhere those of `others`."""
    return [these[i] if i in numbers else other for i, other in enumerate(others)]


def _watched(leaves: list[jax.Array], unreached: set[int]) -> list[jax.Array]:
    """The identity, whose backward pass strikes the leaves that it reaches from `unreached`."""

    def note(_: None, cotangents: list[Any]) -> tuple[list[Any]]:
        zeros = [isinstance(x, jax.custom_derivatives.SymbolicZero) for x in cotangents]
        unreached.intersection_update(i for i, zero in enumerate(zeros) if zero)
        return ([None if zero else x for zero, x in zip(zeros, cotangents, strict=True)],)

    watch = jax.custom_vjp(lambda leaves: leaves)
    watch.defvjp(lambda leaves: ([x.value for x in leaves], None), note, symbolic_zeros=True)
    return watch(leaves)


def _accepts(function: Callable[..., Any], count: int, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **keywords)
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


def _has_modes(loss_fn: Callable[..., Any], stateful: bool) -> bool:
    """Whether it takes `train`, and the user has not bound that to False."""
    count = 3 + stateful
    if _accepts(loss_fn, count, train=True) and _names(loss_fn, "train"):
        return getattr(loss_fn, "keywords", {}).get("train", True) is not False
    if not _accepts(loss_fn, count):
        raise TypeError(
            f"`loss_fn` must take `(params, batch, key{', model_state' * stateful})`, "
            "even where it has no use for the batch or the key."
        )
    return False


def _names(function: Callable[..., Any], name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except ValueError:
        return False
