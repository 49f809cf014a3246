"""The optimizer states as users have stored them.

A released state keeps its tree, whatever the code has since had to remember. So some fields here
hold more than their names say. The stages compute on records of their own, which each class reads
with `of` and gives back as `fields`.
"""

import sys
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from polyax._base.aliases import Tree


def _unboxed(field: Any) -> jax.Array:
    """Flax NNX puts each array in a `Variable`."""
    return jax.tree.leaves(field)[0]


class TruncatedStepState(NamedTuple):
    """ζ is never negative, so the sign of `adaptive_step_size` tells of a loss below the bound."""

    steps: jax.Array
    step_size: jax.Array
    adaptive_step_size: jax.Array
    lower_bound: jax.Array

    @classmethod
    def of(cls, live: Any) -> Self:
        size = live.adaptive_step_size
        signed = jnp.where(live.below_bound, -size - jnp.finfo(size.dtype).tiny, size)
        return cls(live.steps, live.step_size, signed, live.lower_bound)

    def fields(self) -> dict[str, Any]:
        signed = _unboxed(self.adaptive_step_size)
        size = jnp.where(signed < 0, -signed - jnp.finfo(signed.dtype).tiny, signed)
        return self._asdict() | {"adaptive_step_size": size, "below_bound": signed < 0}

    def diagnostics(self) -> dict[str, jax.Array]:
        return (found := self.fields()) | {"below_bound": found["below_bound"].astype(jnp.int32)}


class MomentumState(NamedTuple):
    """A `weight` below 0 marks a first step that is to be forgotten."""

    slope: Tree
    gap_scale: jax.Array
    weight: jax.Array

    @classmethod
    def of(cls, live: Any) -> Self:
        return cls(live.slope, live.gap_scale, jnp.where(live.forgets, -1, live.weight))

    def fields(self) -> dict[str, Any]:
        return self._asdict() | {"weight": jnp.maximum(self.weight, 0), "forgets": self.weight < 0}


class SoapState(NamedTuple):
    """`stacks` is a plain 0 if no leaf is rotated. `optax.tree_map_params` sees that 0, and so
    never mistakes a basis for a parameter. See `marked` for the signs of `inverse_roots`.
    """

    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree
    stacks: Any


def marked(inverse_root: jax.Array, used: jax.Array) -> jax.Array:
    """A root is positive, so its sign can tell whether the parameter's entry has had a gradient."""
    return jnp.where(used, inverse_root, -inverse_root)


def unmarked(stored: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.abs(stored), stored > 0


class Record(NamedTuple):
    """The `History` of the progress rule. `loss` holds the rule's unit, or in format 2 a loss."""

    age: jax.Array
    loss: jax.Array
    level: jax.Array
    mean: jax.Array
    mass: jax.Array
    recent: jax.Array
    noise: jax.Array
    norm: jax.Array
    gap: jax.Array
    rate: jax.Array


# The small numbers in `ProgressStepState.restarts`: the first bit of each, and how many it has.
# Format 2 has none but the first, and so reads as not `measured`.
_BITS = {
    "restarts": (0, 16),
    "outward": (16, 4),
    "at_floor": (20, 1),
    "at_growth_limit": (21, 1),
    "capped": (22, 1),
    "measured": (23, 1),
    "rounded_away": (24, 7),
}
_SHARES = {"outward": 15, "rounded_away": 100}  # these lie in [0, 1], and count in such parts


class ProgressStepState(NamedTuple):
    """`steps_left` is None without a horizon, and `answer` is None with one."""

    steps: jax.Array
    step_size: jax.Array
    restarts: jax.Array
    record: Record
    steps_left: jax.Array | None
    answer: Tree | None

    @classmethod
    def of(cls, live: Any) -> Self:
        packed = jnp.zeros((), jnp.int32)
        for name, (place, width) in _BITS.items():
            value = getattr(live, name)
            value = jnp.round(_SHARES[name] * value) if name in _SHARES else value
            packed += jnp.clip(jnp.int32(value), 0, 2**width - 1) << place
        record = Record(loss=live.unit, **live.history._asdict())
        return cls(live.steps, live.step_size, packed, record, live.steps_left, live.answer)

    def fields(self) -> dict[str, Any]:
        packed, dtype = _unboxed(self.restarts), _unboxed(self.step_size).dtype
        small = {name: packed >> place & 2**width - 1 for name, (place, width) in _BITS.items()}
        small |= {name: small[name].astype(dtype) / parts for name, parts in _SHARES.items()}
        found, history = self._asdict() | small, self.record._asdict()
        del found["record"]
        return found | {"unit": history.pop("loss"), "history": history}

    def diagnostics(self) -> dict[str, jax.Array]:
        found = self.fields() | {"adaptive_step_size": self.record.rate, "gap": self.record.gap}
        hidden = "outward", "measured", "unit", "history", "answer"
        return {name: x for name, x in found.items() if name not in hidden and x is not None}

    def eval_params(self, params: Tree) -> Tree:
        return params if self.answer is None else self.answer


def answer_to_old_names() -> None:
    """A pickle names the module in which each class then was. Call it after all are imported."""
    for name in ("outliers", "progress", "regret"):  # which were stages in format 2
        sys.modules[f"polyax._stages.{name}"] = sys.modules[f"polyax._auto.{name}"]
    for module, stored in {
        "_auto.progress": ProgressStepState,
        "_auto.regret": Record,
        "_stages.averaging": MomentumState,
        "_stages.bound": TruncatedStepState,
        "_stages.soap": SoapState,
    }.items():
        setattr(sys.modules[f"polyax.{module}"], stored.__name__, stored)
