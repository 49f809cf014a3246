"""Gradient accumulation that averages the loss too."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, control_flow, numerics, trees
from polyax._base.aliases import Transformation, Tree
from polyax._base.averages import mix
from polyax._wrappers.inner import with_extra_args

# These describe one micro-batch and have no mean, so the inner optimizer must not see them.
_NOT_AVERAGED = ("index", "grad_fn", "prox_fn", "model_fn", "targets", "sample_weight")


class AccumulateState(NamedTuple):
    """How many micro-batches are waiting, their total weight, and their weighted means."""

    batches: jax.Array
    weight: jax.Array
    gradient: Tree
    value: jax.Array
    lower_bound: jax.Array
    inner: optax.OptState

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"accumulated_batches": self.batches}

    def emptied(self) -> Self:
        return jax.tree.map(jnp.zeros_like, self._replace(inner=None))._replace(inner=self.inner)


def without_waiting(state: Tree) -> Tree:
    """Any optimizer's state, with the micro-batches that wait in it dropped."""

    def waits(node: Any) -> bool:
        return isinstance(node, AccumulateState)

    return jax.tree.map(lambda node: node.emptied() if waits(node) else node, state, is_leaf=waits)


def accumulate(inner: optax.GradientTransformation, every: int) -> Transformation:
    """Takes one step of `inner` for `every` micro-batches, as if they were one batch.

    The gradient, `value` and `lower_bound` are averaged. Until the last micro-batch the updates
    change nothing, and schedules count whole steps. For micro-batches of unequal size, pass each
    one's number of examples or tokens as `update(..., batch_weight=n)`.

    The state adds one copy of the parameters, in at least float32, and a few scalars. Methods that
    need `index`, `grad_fn`, `prox_fn` or `model_fn` cannot be accumulated, and say so.

    Args:
        inner: Any optimizer.
        every: The number of micro-batches in a step.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.accumulate(polyax.sps(10.0), 2), jnp.zeros(1)
        >>> updates, state = tx.update(jnp.ones(1), tx.init(x), x, value=1.0)
        >>> updates, state = tx.update(jnp.ones(1), state, x, value=3.0)
        >>> print(updates)
        [-2.]
    """
    inner = with_extra_args(inner)
    every = checks.whole_number("every", every)

    def init(params: Tree) -> AccumulateState:
        trees.check_real(params)
        weight, value, bound = (jnp.zeros((), trees.working_dtype(params)) for _ in range(3))
        count = jnp.zeros((), jnp.int32)
        gradient = trees.zeros_like(params)
        return AccumulateState(count, weight, gradient, value, bound, inner.init(params))

    def update(
        updates: Tree,
        state: AccumulateState,
        params: Tree = None,
        *,
        batch_weight: Any = 1.0,
        **extra_args: Any,
    ) -> tuple[Tree, AccumulateState]:
        trees.check_same_shapes(updates, state.gradient, "the initial params")
        batch_weight = checks.scalar_in("batch_weight", batch_weight, checks.NONNEGATIVE)
        batch_weight = trees.cast_like(batch_weight, state.weight)
        weight = state.weight + batch_weight
        share = numerics.divide(batch_weight, weight)

        def mean(old: jax.Array, new: Any) -> jax.Array:
            # An empty micro-batch has a mean loss of 0/0, and a bound may be −∞: avoid 0 × either.
            new = trees.cast_like(new, old)
            return jnp.where(share == 0, old, mix(old, new, share))

        scalars: dict[str, Any] = {"value": checks.given_loss(extra_args)}
        if (bound := extra_args.get("lower_bound")) is not None:
            scalars["lower_bound"] = checks.scalar_in("lower_bound", bound, checks.BELOW_INFINITY)
        means = {k: mean(getattr(state, k), v) for k, v in scalars.items() if v is not None}
        gradient = jax.tree.map(mean, state.gradient, updates)
        waiting = state._replace(
            batches=state.batches + 1, weight=weight, gradient=gradient, **means
        )
        passed_on = {k: v for k, v in extra_args.items() if k not in _NOT_AVERAGED}
        for name, average in means.items():
            passed_on[checks.name_of_loss(extra_args) if name == "value" else name] = average
        like = updates if params is None else params

        def step() -> tuple[Tree, AccumulateState]:
            joined = jax.tree.map(trees.cast_like, gradient, updates)
            try:
                moves, inner_state = inner.update(joined, state.inner, params, **passed_on)
            except checks.MissingArgumentError as error:
                if error.argument not in _NOT_AVERAGED:
                    raise
                raise ValueError(
                    f"`accumulate` cannot join the `{error.argument}` of several micro-batches, "
                    "which the inner optimizer needs. Give that optimizer whole batches."
                ) from None
            emptied = waiting.emptied()
            return jax.tree.map(trees.cast_like, moves, like), emptied._replace(inner=inner_state)

        def wait() -> tuple[Tree, AccumulateState]:
            return jax.tree.map(trees.no_update, like), waiting

        due = waiting.batches >= every
        return control_flow.cond(due, step, wait)

    return optax.GradientTransformationExtraArgs(init, update)
