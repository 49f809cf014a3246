"""The loss, for callers that pass none."""

from collections.abc import Callable
from typing import Any

import optax

from polyax._base import checks
from polyax._base.aliases import Transformation, Tree
from polyax._wrappers.inner import with_extra_args


def with_loss(
    inner: optax.GradientTransformation, loss_fn: Callable[[Tree], Any]
) -> Transformation:
    """Gives `inner` the `value = loss_fn(params)` in a loop that only passes gradients.

    `loss_fn` must be the function whose gradient the loop takes, so this suits objectives on all
    the data. It cannot know the loop's batch. Under `jit`, XLA can share the forward pass with the
    gradient's. A `value` that is passed takes precedence. The state is that of `inner`.

    Args:
        inner: Any optimizer.
        loss_fn: Maps the parameters, as `update` gets them, to the scalar loss.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.with_loss(polyax.sps(), lambda x: x @ x), jnp.array([1.0, 2.0])
        >>> print(tx.update(2 * x, tx.init(x), x)[0])
        [-0.5 -1. ]
    """
    inner = with_extra_args(inner)
    if not callable(loss_fn):
        raise TypeError(f"`loss_fn` must be a function of the parameters, but got {loss_fn!r}.")

    def update(updates: Tree, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        if checks.given_loss(extra_args) is None:
            extra_args["value"] = loss_fn(checks.required("params", params, "`with_loss`"))
        return inner.update(updates, state, params, **extra_args)

    return optax.GradientTransformationExtraArgs(inner.init, update)
