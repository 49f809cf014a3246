"""The version and the flags of an optimizer's state, and the refusal of an outdated one."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp

# A state that has changed since format 4, the last without this number, holds it as `version`.
VERSION = 8
# The default of a field that a class has gained, with which an earlier pickle still loads.
ADDED: Any = None
UPGRADE = (
    "If an earlier release stored it, or it was restored without a target, call "
    "`state = polyax.upgrade(state, tx, params)` first."
)
# A state holds true and false as 1 and 0. `optax.contrib.sam` chooses between two states by
# arithmetic, which would turn a bool into an int32, and so change the type of a loop's carry.
FLAG = jnp.int8


def flag(truth: bool | jax.Array) -> jax.Array:
    return jnp.asarray(truth, FLAG)


def version() -> jax.Array:
    return jnp.array(VERSION, jnp.int32)


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def check(state: object, expected: type) -> None:
    if not isinstance(state, expected):
        raise TypeError(
            f"This part of the optimizer needs a state of the class `{_name(expected)}`, but got "
            f"a `{_name(type(state))}`. {UPGRADE}"
        )
    if any(getattr(state, name) is ADDED for name in getattr(expected, "_field_defaults", ())):
        refuse()


def refuse() -> NoReturn:
    raise TypeError(f"This state is in an earlier format. {UPGRADE}")


def has_version(node: object) -> bool:
    """Whether it is one of Polyax's states that hold a `version`."""
    is_ours = type(node).__module__.startswith("polyax.")
    return is_ours and "version" in getattr(node, "_fields", ())
