"""The optimizers. All but the schedule-free one warm up for 5% of the steps and then decay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax

import polyax


def schedule(peak: Any, steps: int) -> optax.Schedule:
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
    return lambda step: peak * shape(step)


class Entry(NamedTuple):
    """`make(settings, steps)` is the optimizer, and its one setting is the peak learning rate."""

    make: Callable[[Any, int], Any]
    default: float


def _scheduled(optimizer: Callable[..., Any], default: float, **fixed: Any) -> Entry:
    return Entry(lambda settings, steps: optimizer(schedule(settings[0], steps), **fixed), default)


def _schedule_free(settings: Any, steps: int) -> Any:
    return optax.contrib.schedule_free_adamw(settings[0], warmup_steps=steps // 20)


def truncated_muon(learning_rate: Any, **options: Any) -> Any:
    return polyax.truncate(optax.contrib.muon(learning_rate), **options)


def _with_gap_share(settings: Any, steps: int) -> Any:
    """The winner of `search.py`. Its peak learning rate is swept like any other."""
    return polyax.momo_adam(schedule(settings[0], steps), b2=0.99, gap_share=schedule(0.02, steps))


# Optax's SGD, AdamW and Muon have no default rate. These are the customary ones.
ENTRIES = {
    "SGD-M": _scheduled(optax.sgd, 1e-2, momentum=0.9),
    "AdamW": _scheduled(optax.adamw, 1e-3),
    "Muon": _scheduled(optax.contrib.muon, 2e-2),
    "Prodigy": _scheduled(optax.contrib.prodigy, 1.0, safeguard_warmup=True),
    "schedule-free AdamW": Entry(_schedule_free, 2.5e-3),
    "MoMo": _scheduled(polyax.momo, 1.0),
    "MoMo, online bound": _scheduled(polyax.momo, 1.0, adapt_lower_bound=True),
    "MoMo-Adam": _scheduled(polyax.momo_adam, 1e-2),
    "MoMo-Adam, online bound": _scheduled(polyax.momo_adam, 1e-2, adapt_lower_bound=True),
    "truncated Muon": _scheduled(truncated_muon, 2e-2),
    "MoMo-Adam, gap share": Entry(_with_gap_share, 2e-2),
    "Adam, b2 0.99": _scheduled(optax.adam, 2e-2, b2=0.99),
}
