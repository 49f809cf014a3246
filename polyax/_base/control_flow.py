"""Control flow that is compiled for traced values and plain Python for concrete ones.

Code written with it runs unchanged inside `jax.jit` and on NumPy arrays, whose shapes may change
from step to step. Outside `jit` it also spares a compilation at every call.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.checks import is_traced

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if there is a JAX array among the leaves, else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


@jax.custom_batching.custom_vmap
def _for_any(condition: jax.Array) -> jax.Array:
    return condition


@_for_any.def_vmap
def _for_any_in_batch(size: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _for_any(jnp.any(condition)), False


def when(due: bool | jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """A `cond` for rare work. Under `vmap` too, it is only done if it is `due` for some member."""
    if not is_traced(due):
        return compute() if due else otherwise

    def work() -> T:
        return jax.tree.map(functools.partial(jnp.where, due), compute(), otherwise)

    # If the idle branch were the second, XLA would copy all that it passes on.
    return jax.lax.cond(~_for_any(due), lambda: otherwise, work)


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    while not any(map(is_traced, jax.tree.leaves(carry))):
        going = condition(carry)
        if is_traced(going):
            break
        if not going:
            return carry
        carry = body(carry)
    return jax.lax.while_loop(condition, body, carry)


def bisect(function: Callable[[Any], Any], lower: Any, upper: Any) -> Any:
    """The root of an increasing function between two bounds, entry by entry."""

    def halve(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        lower, upper, count = carry
        middle = (lower + upper) / 2
        above = function(middle) > 0
        xp = namespace(above)
        return xp.where(above, lower, middle), xp.where(above, middle, upper), count + 1

    lower, upper, _ = while_loop(lambda carry: carry[2] < 64, halve, halve((lower, upper, 0)))
    return (lower + upper) / 2
