"""Checks of hyperparameters and of the arguments of `update`.

A concrete value out of range raises. A traced one cannot raise without a host callback, so it
becomes NaN, which no step hides.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import numerics
from polyax._base.aliases import Scalar, ScalarOrSchedule


class Range(NamedTuple):
    """The values that a hyperparameter may take. NaN fails every comparison, so none holds it."""

    wording: str
    contains: Callable[[Any], Any]


FRACTION = Range("at least 0 and less than 1", lambda x: (x >= 0) & (x < 1))
POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < math.inf))
NONNEGATIVE = Range("at least 0 and finite", lambda x: (x >= 0) & (x < math.inf))
NONNEGATIVE_OR_INFINITE = Range("at least 0", lambda x: x >= 0)
BELOW_INFINITY = Range("a number below infinity", lambda x: x < math.inf)
_OVERSHOOT = 5e-4  # float32 rounding of a schedule that starts at a few thousand


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_known_zero(value: Any) -> bool:
    """Whether a scalar is zero while tracing, so that the work it scales can be left out."""
    return not is_traced(value) and bool(value == 0)


def array_in(name: str, value: Any, allowed: Range) -> Any:
    """Checks every entry of a number or an array. A concrete scalar comes back as a float."""
    if is_traced(value):
        if not jnp.issubdtype(value.dtype, jnp.floating):
            value = value.astype(float)
        return numerics.nan_unless(allowed.contains(value), value)
    array = np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"`{name}` must be a real number, but got {value!r}.")
    array = array.astype(float)
    if not np.all(allowed.contains(array)):
        raise ValueError(f"`{name}` must be {allowed.wording}, but got {value}.")
    return array if array.ndim else float(array)


def scalar_in(name: str, value: Any, allowed: Range) -> Scalar:
    value = array_in(name, value, allowed)
    if np.ndim(value):
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {value.shape}. "
            "To try several values, use `jax.vmap` or `polyax.sweep`."
        )
    return value


def schedule_in(name: str, value: ScalarOrSchedule, allowed: Range) -> Callable[[Any], Scalar]:
    """Turns a scalar or a schedule into a schedule whose results are checked."""

    def check(current: Any) -> Scalar:
        if is_traced(current) and not allowed.contains(-1.0):
            # Once compiled, a schedule that ends at zero can overshoot it by a rounding error.
            current = jnp.where((current < 0) & (current > -_OVERSHOOT), 0, current)
        return scalar_in(name, current, allowed)

    if callable(value):
        schedule = value
        return lambda count: check(schedule(count))
    constant = check(value)
    return lambda count: constant


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Checks a count that fixes the shape of the state or of the program."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` must be a Python integer, not a traced value. "
            f"With `optax.inject_hyperparams`, pass `static_args=({name!r},)`."
        )
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, but got {value!r}.")
    return int(value)


def count_in(name: str, value: Any, minimum: int = 1) -> Any:
    """Checks a count that may be traced, since no shape depends on it."""
    if is_traced(value):
        return jnp.maximum(value.astype(jnp.int32), minimum)
    if (count := whole_number(name, value, minimum)) >= 2**31:
        raise ValueError(f"`{name}` must be below 2³¹, but got {value}.")
    return count


def choice(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {options}, but got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)


_HOW_TO_PASS = {
    "params": "the current parameters. Call `update(grads, state, params, ...)`",
    "value": (
        "the loss of this batch. Compute it with `jax.value_and_grad` and call "
        "`update(grads, state, params, value=loss)`. If a trainer calls `update` and passes no "
        "loss, use `tx, tap = polyax.tapped(optimizer)`, and end the loss function with "
        "`return tap(loss)`. For a loss that needs no batch, `polyax.with_loss` works too. Use "
        "`polyax.accumulate` in place of `optax.MultiSteps`, unless the optimizer is tapped"
    ),
    "index": "the number of this example or fixed batch. Call `update(..., index=i)`",
    "grad_fn": (
        "this batch's gradient as a function of the parameters. Call "
        "`update(..., grad_fn=lambda params: jax.grad(loss_fn)(params, batch))`"
    ),
    "full_grad_fn": (
        "the gradient on all the data as a function of the parameters. Call "
        "`update(..., full_grad_fn=lambda params: jax.grad(loss_fn)(params, data))`"
    ),
    "prox_fn": (
        "the proximal operator of this batch's loss. Call "
        "`update(..., prox_fn=lambda params, step: ...)`"
    ),
    "model_fn": (
        "this batch's outputs as a function of the parameters. Call "
        "`update(..., model_fn=lambda params: model.apply(params, inputs))`"
    ),
    "targets": "what the loss compares the outputs with. Call `update(..., targets=labels)`",
}


class MissingArgumentError(ValueError):
    """`update` was called without something that it needs."""

    def __init__(self, argument: str, needed_by: str) -> None:
        super().__init__(argument, needed_by)
        self.argument = argument
        self._needed_by = needed_by

    def __str__(self) -> str:
        return f"{self._needed_by} needs `{self.argument}`, {_HOW_TO_PASS[self.argument]}."


def required(name: str, argument: Any, needed_by: str) -> Any:
    """Returns an argument of `update`, or says how to pass it."""
    if argument is None:
        raise MissingArgumentError(name, needed_by)
    return argument


def functions(extra_args: dict[str, Any], needed_by: str, *names: str) -> list[Callable[..., Any]]:
    """Returns arguments of `update` that must be functions."""
    for name in names:
        if not callable(required(name, extra_args.get(name), needed_by)):
            raise TypeError(f"`{name}` must be a function: {_HOW_TO_PASS[name]}.")
    return [extra_args[name] for name in names]


def name_of_loss(extra_args: dict[str, Any]) -> str:
    """The keyword under which `update` got the loss. Optax says `value`, and Levanter `loss`."""
    if extra_args.get("loss") is None:
        return "value"
    if extra_args.get("value") is not None:
        raise TypeError("`update` got both `value` and `loss`, which mean the same. Pass one.")
    return "loss"


def given_loss(extra_args: dict[str, Any]) -> jax.Array | None:
    """The loss among the keywords of `update` as a real scalar, if there is one."""
    name = name_of_loss(extra_args)
    if (value := extra_args.get(name)) is None:
        return None
    if isinstance(value, tuple | list | dict) or callable(value):
        raise TypeError(
            f"`{name}` must be the scalar loss, but got a {type(value).__name__}. With "
            "`has_aux=True`, unpack the result first: `(loss, aux), grads = ...`."
        )
    value = jnp.asarray(value)
    if value.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {value.shape}. "
            "Pass the loss that was differentiated, such as the mean over the batch."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` must be real, but is complex.")
    return value
