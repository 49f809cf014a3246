"""The version of an optimizer's state, and the refusal of one that needs an upgrade."""

import jax
import jax.numpy as jnp

# A state that has changed since format 4, the last without this number, holds it as `version`.
VERSION = 5
UPGRADE = (
    "If an earlier release stored it, or it was restored without a target, call "
    "`state = polyax.upgrade(state, tx, params)` first."
)


def version() -> jax.Array:
    return jnp.array(VERSION, jnp.int32)


def check(state: object, expected: type) -> None:
    if not isinstance(state, expected):
        raise TypeError(
            f"This part of the optimizer needs a `{expected.__name__}` of this release, but its "
            f"state is a `{type(state).__name__}` from `{type(state).__module__}`. {UPGRADE}"
        )


def has_version(node: object) -> bool:
    """Whether it is one of Polyax's states that hold a `version`."""
    is_ours = type(node).__module__.startswith("polyax.")
    return is_ours and "version" in getattr(node, "_fields", ())
