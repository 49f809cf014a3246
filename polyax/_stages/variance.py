"""Stages that turn a batch's gradient into an estimate whose noise vanishes at the solution.

They return plain gradients, so any optimizer can follow them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, control_flow, tables, trees
from polyax._base.aliases import Transformation, Tree


class Snapshot(NamedTuple):
    """A point and the gradient of the whole sum there."""

    point: Tree
    gradient: Tree

    @classmethod
    def blank(cls, params: Tree) -> Self:
        trees.check_real(params)
        return cls(trees.zeros_like(params), trees.zeros_like(params))

    def retaken(
        self, due: Any, point: Tree, full_grad_fn: Callable[[Tree], Tree], params: Tree
    ) -> Self:
        """The snapshot at `point` if it is `due`, and otherwise this one."""

        def take() -> Any:
            gradient = gradient_at(full_grad_fn, point, params, "full_grad_fn")
            return self._replace(point=trees.widened(point), gradient=gradient)

        return control_flow.cond(due, take, lambda: self)

    def correct(self, gradient: Tree, grad_fn: Callable[[Tree], Tree], params: Tree) -> Tree:
        """`∇f_S(x) − ∇f_S(x̃) + ∇f(x̃)`, in working precision."""
        stale = gradient_at(grad_fn, self.point, params, "grad_fn")
        return trees.combine((-1.0, stale), (1.0, gradient), (1.0, self.gradient))


def gradient_at(function: Callable[[Tree], Tree], point: Tree, like: Tree, name: str) -> Tree:
    """Calls a user's function in the dtypes of `like`, and checks and widens what it returns."""
    gradient = function(jax.tree.map(trees.cast_like, point, like))
    if trees.layout(gradient) != trees.layout(point):
        raise ValueError(
            f"`{name}` must return just a tree like the parameters, {trees.layout(point)}, "
            f"but returned {trees.layout(gradient)}."
        )
    return jax.tree.map(trees.cast_like, gradient, trees.widened(point))


class SvrgState(NamedTuple):
    phase: jax.Array
    snapshot: Snapshot


def svrg_gradient(period: int) -> Transformation:
    """A stage that gives any optimizer SVRG's estimate of the full gradient.

        v = ∇f_S(x) − ∇f_S(x̃) + ∇f(x̃)

    The snapshot x̃ moves to x at the first step and every `period` steps after it. `update` needs
    `params`, `grad_fn` and `full_grad_fn`. Put the stage first, so that it sees the raw gradient.
    The state is two copies of the parameters.

    Args:
        period: The steps between two full gradients; commonly the number of batches.

    Example:
        At the snapshot, the estimate is the full gradient:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.svrg_gradient(period=10)
        >>> x = jnp.ones(1)
        >>> functions = {"grad_fn": lambda x: x - 7, "full_grad_fn": lambda x: x - 3}
        >>> print(tx.update(x - 7, tx.init(x), x, **functions)[0])
        [-2.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 2.
    """
    period = checks.count_in("period", period)

    def init(params: Tree) -> SvrgState:
        return SvrgState(jnp.zeros((), jnp.int32), Snapshot.blank(params))

    def update(
        updates: Tree, state: SvrgState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, SvrgState]:
        trees.check_same_shapes(updates, checks.required("params", params, "SVRG"))
        grad_fn, full_grad_fn = checks.functions(extra_args, "SVRG", "grad_fn", "full_grad_fn")
        snapshot = state.snapshot.retaken(state.phase == 0, params, full_grad_fn, params)
        estimate = snapshot.correct(updates, grad_fn, params)
        state = SvrgState((state.phase + 1) % period, snapshot)
        return jax.tree.map(trees.cast_like, estimate, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


class SagaState(NamedTuple):
    """Each batch's last gradient, and their mean."""

    table: Tree
    mean: Tree


def saga_gradient(num_batches: int) -> Transformation:
    """A stage that gives any optimizer SAGA's estimate of the full gradient.

        v = ∇f_i(x) − gᵢ + mean g,    then gᵢ ← ∇f_i(x)

    The data must be split into fixed batches, and `update` needs this one's `index`. The table g
    starts at zero, which keeps v unbiased and spares a pass over the data. The state is
    `num_batches + 1` copies of the parameters, and is refused if it cannot fit in memory.

    Args:
        num_batches: How many batches there are.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.saga_gradient(num_batches=2)
        >>> state = tx.init(jnp.zeros(1))
        >>> for index, gradient in [(0, 2.0), (1, 6.0), (0, 2.0)]:
        ...     estimate, state = tx.update(jnp.array([gradient]), state, index=index)
        >>> print(estimate)  # the mean of both batches
        [4.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 3.
    """
    num_batches = checks.whole_number("num_batches", num_batches)

    def init(params: Tree) -> SagaState:
        trees.check_real(params)
        mean = trees.zeros_like(params)
        return SagaState(tables.repeat(mean, num_batches, "SAGA"), mean)

    def update(
        updates: Tree, state: SagaState, params: Tree = None, *, index: Any = None, **_: Any
    ) -> tuple[Tree, SagaState]:
        trees.check_same_shapes(updates, state.mean, "the initial params")
        slot = tables.Slot.of(index, num_batches, "SAGA")
        old = slot.take(state.table)
        change = trees.combine((-1.0, old), (1.0, updates))
        estimate = trees.combine((1.0, change), (1.0, state.mean))
        mean = slot.keep(trees.combine((1.0, state.mean), (1 / num_batches, change)), state.mean)
        state = SagaState(slot.write(state.table, updates), mean)
        return jax.tree.map(trees.cast_like, estimate, updates), state

    return optax.GradientTransformationExtraArgs(init, update)
