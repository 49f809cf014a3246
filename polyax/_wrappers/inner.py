"""The optimizer inside a wrapper."""

import inspect
from typing import Any

import optax

from polyax._base.aliases import Transformation


def with_extra_args(inner: Any) -> Transformation:
    """`inner` as a transformation whose `update` takes any keyword."""
    if isinstance(inner, optax.MultiSteps):
        raise TypeError(
            "`optax.MultiSteps` passes on the last loss instead of the mean. "
            "Use `polyax.accumulate` around the whole optimizer."
        )
    if not isinstance(inner, optax.GradientTransformation):
        raise TypeError(
            f"`inner` must be an optimizer, such as `optax.adam(1e-3)`, but got {inner!r}."
        )
    inner = optax.with_extra_args_support(inner)
    named = inspect.signature(inner.update).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in named.values()):
        return inner

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> Any:
        # `optax.contrib.sam` claims to take extra arguments, and refuses all but its own.
        known = {name: argument for name, argument in extra_args.items() if name in named}
        return inner.update(updates, state, params, **known)

    return optax.GradientTransformationExtraArgs(inner.init, update)
