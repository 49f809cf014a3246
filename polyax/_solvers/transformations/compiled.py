"""Compiled epochs of any transformation.

The numbers of a `Recipe` are arguments of the program, so new ones need no new compilation.
"""

import dataclasses
import functools
import inspect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._problems.batches import Batches, LinearBatches
from polyax._problems.problem import Evaluation, Objective
from polyax._solvers.options import Epochs
from polyax._wrappers.inspection import answer_of
from polyax.regularizers import Regularizer
from polyax.regularizers._separable import SquaredL2

_SECONDS_A_CALL = 0.1  # Python sees Ctrl-C between two calls


class _Carry(NamedTuple):
    """What one step hands to the next."""

    point: Tree
    state: optax.OptState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to build a transformation, and what to feed it.

    Attributes:
        make: Returns the transformation.
        numbers: Its arguments that are traced.
        fixed: Its other arguments, as pairs.
        added: A regularizer that joins every batch's loss, and is projected onto after every step.
        passes: The steps of an epoch, in multiples of the number of batches.
        shuffled: Whether a pass visits each batch once, instead of drawing them independently.
        decays: Whether the learning rate falls with the root of the epoch, as noise demands.
    """

    make: Callable[..., optax.GradientTransformation] = dataclasses.field(metadata={"static": True})
    numbers: dict[str, Any]
    fixed: tuple[tuple[str, Any], ...] = dataclasses.field(default=(), metadata={"static": True})
    added: Regularizer | None = None
    passes: int = dataclasses.field(default=1, metadata={"static": True})
    shuffled: bool = dataclasses.field(default=False, metadata={"static": True})
    decays: bool = dataclasses.field(default=False, metadata={"static": True})

    def build(self) -> Transformation:
        return optax.with_extra_args_support(self.make(**self.numbers, **dict(self.fixed)))

    def scaled(self, factor: float) -> "Recipe":
        """The recipe with another learning rate."""
        numbers = self.numbers | {"learning_rate": factor * self.numbers["learning_rate"]}
        return dataclasses.replace(self, numbers=numbers)

    def step(
        self,
        batches: Batches,
        index: int | jax.Array,
        point: Tree,
        state: optax.OptState,
        **extra_args: Any,
    ) -> _Carry:
        def penalty(x: Tree) -> jax.Array:
            return jnp.zeros(()) if self.added is None else self.added.value(x)

        def value_fn(x: Tree, **_: object) -> jax.Array:
            return batches.value(x, index) + penalty(x)

        def full_grad_fn(x: Tree) -> Tree:
            return trees.combine((1.0, batches.gradient(x)), (1.0, jax.grad(penalty)(x)))

        def prox_fn(x: Tree, size: Scalar) -> Tree:
            assert isinstance(batches, LinearBatches)
            shrink = 1 / (1 + size * _ridge(self.added))
            return batches.prox(shrink * x, shrink * size, index)

        value, gradient = jax.value_and_grad(value_fn)(point)
        extra_args |= batches.arguments(index) | {
            "index": index,
            "grad_fn": jax.grad(value_fn),
            "full_grad_fn": full_grad_fn,
            **({"prox_fn": prox_fn} if isinstance(batches, LinearBatches) else {}),
        }
        # Optax's line searches refuse an argument that the signature of `value_fn` does not name.
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = [inspect.Parameter(name, kind) for name in ("x", *extra_args)]
        vars(value_fn)["__signature__"] = inspect.Signature(names)
        updates, state = self.build().update(
            gradient, state, point, value=value, grad=gradient, value_fn=value_fn, **extra_args
        )
        return _Carry(self.project(optax.apply_updates(point, updates)), state)

    def project(self, point: Tree) -> Tree:
        return point if self.added is None else self.added.prox(point, 0.0)


def _ridge(regularizer: Regularizer | None) -> Scalar:
    if regularizer is None:
        return 0.0
    if not isinstance(regularizer, SquaredL2) or jnp.ndim(regularizer.strength):
        raise ValueError("`solve` has a `prox_fn` only for `squared_l2` with one strength.")
    return regularizer.strength


@jax.jit
def _begin(recipe: Recipe, point: Tree) -> _Carry:
    carry = _Carry(point, recipe.build().init(point))
    # A weakly typed scalar in the state would change its type in the first step.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), carry)


@functools.partial(jax.jit, donate_argnums=0)
def _advance(
    carry: _Carry, recipe: Recipe, batches: Batches, order: jax.Array, start: int, stop: int
) -> tuple[_Carry, Tree]:
    tx = recipe.build()  # outside the loop, since its constants may be roots of equations
    ready = dataclasses.replace(recipe, make=lambda: tx, numbers={}, fixed=())

    def step(position: jax.Array, carry: _Carry) -> _Carry:
        return ready.step(batches, order[position], carry.point, carry.state)

    carry = jax.lax.fori_loop(start, stop, step, carry)
    return carry, recipe.project(answer_of(carry.state, carry.point))


class Run:
    """One transformation's parameters and state."""

    def __init__(
        self, recipe: Recipe, batches: Batches, point: Tree, rng: np.random.Generator
    ) -> None:
        self._batches = jax.device_put(batches, may_alias=True)
        self._rng = rng
        self._stride = 256
        self.restart(recipe, point)

    def restart(self, recipe: Recipe, point: Tree) -> None:
        self._carry = _begin(recipe, point)

    def epoch(self, recipe: Recipe) -> Tree:
        """The method's answer after one more epoch."""
        count = len(self._batches.rows)
        if recipe.shuffled:
            order = np.concatenate([self._rng.permutation(count) for _ in range(recipe.passes)])
        else:
            order = self._rng.integers(count, size=recipe.passes * count)
        order = jax.device_put(order.astype(np.int32))
        start = 0
        while start < order.size:
            stop = min(start + self._stride, order.size)
            began = time.perf_counter()
            self._carry, answer = _advance(self._carry, recipe, self._batches, order, start, stop)
            answer = jax.tree.map(np.array, answer)
            pace = (time.perf_counter() - began) / (stop - start)
            self._stride = max(1, int(_SECONDS_A_CALL / pace))
            start = stop
        return answer


def epochs(
    problem: Objective,
    start: Evaluation,
    recipe: Recipe,
    batches: Batches,
    rng: np.random.Generator,
) -> Epochs:
    run = Run(recipe, batches, start.point, rng)

    def iterate() -> Epochs:
        done = 0
        while True:
            done += 1
            yield problem.evaluate(
                run.epoch(recipe.scaled(done**-0.5) if recipe.decays else recipe)
            )

    return iterate()
