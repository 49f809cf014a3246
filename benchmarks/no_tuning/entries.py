"""The optimizers. None has weight decay, so that all minimize the same objective.

An entry maps a setting and the number of steps to an optimizer. A setting is a peak learning rate
and the shape of the decay that follows a warm-up of 5% of the steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import polyax

LINEAR, COSINE = 0.0, 1.0


def schedule(setting: Any, steps: Any) -> optax.Schedule:
    def rate(count: Any) -> Any:
        warm_up = jnp.maximum(steps // 20, 1)
        done = jnp.maximum(count - warm_up, 0) / (steps - warm_up)
        decay = jnp.where(setting[1] == COSINE, (1 + jnp.cos(jnp.pi * done)) / 2, 1 - done)
        return setting[0] * jnp.minimum((count + 1) / warm_up, 1) * decay

    return rate


def _scheduled(optimizer: Callable[..., Any], **fixed: Any) -> Callable[[Any, Any], Any]:
    return lambda setting, steps: optimizer(schedule(setting, steps), **fixed)


def _schedule_free(setting: Any, steps: Any) -> Any:
    def rate(count: Any) -> Any:
        return setting[0] * jnp.minimum((count + 1) / jnp.maximum(steps // 20, 1), 1)

    return optax.contrib.schedule_free(optax.adamw(rate, b1=0.0, weight_decay=0.0), rate)


def _wrapped(steps: Any) -> Any:
    """`auto` in the three wrappers that programs written for AdamW have round it."""
    groups = dict.fromkeys([True, False], polyax.auto(steps))
    apart = optax.partition(groups, lambda params: jax.tree.map(lambda x: x.ndim > 1, params))
    return optax.MultiSteps(optax.chain(optax.clip_by_global_norm(1.0), apart), 2)


TUNED = {
    "AdamW": _scheduled(optax.adamw, b2=0.99, weight_decay=0.0),
    "Muon": _scheduled(optax.contrib.muon, consistent_rms=0.2, adam_b2=0.99),
    "soap": _scheduled(polyax.soap, max_size=200),  # the sides that `auto` rotates
}
# Each with the setting that its authors recommend.
UNTUNED = {
    "auto": (lambda _, steps: polyax.auto(steps), (1.0, LINEAR)),
    "auto, Adam's": (
        lambda _, steps: polyax.auto(steps, preconditioner="adam"),
        (1.0, LINEAR),
    ),
    "auto, Muon's": (lambda _, steps: polyax.auto(steps, preconditioner="muon"), (1.0, LINEAR)),
    "auto, wrapped": (lambda _, steps: _wrapped(steps), (1.0, LINEAR)),
    "auto, no horizon": (lambda *_: polyax.auto(), (1.0, LINEAR)),
    "Prodigy": (_scheduled(optax.contrib.prodigy, safeguard_warmup=True), (1.0, COSINE)),
    "schedule-free AdamW": (_schedule_free, (2.5e-3, LINEAR)),
    "MoMo-Adam": (_scheduled(polyax.momo_adam), (1e-2, COSINE)),
}
OF_POLYAX = {"soap", "MoMo-Adam", *(name for name in UNTUNED if name.startswith("auto"))}
