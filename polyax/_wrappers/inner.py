"""The optimizer inside a wrapper."""

from typing import Any

import optax

from polyax._types import Transformation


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
    return optax.with_extra_args_support(inner)
