"""The arguments of one call of `fit`, and their checks."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Self

import jax
import optax

from polyax._base import checks, progress_bar, random_keys
from polyax._base.aliases import Tree
from polyax._fit.hosts import Hosts
from polyax._fit.search.journal import Log
from polyax._leaves.description import Corrections

_COUNTS = "num_steps", "batch_size", "runs", "micro_batches", "validate_every", "log_every"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Call:
    """See `fit` for the fields."""

    loss_fn: Callable[..., Any]
    params: Tree
    data: Any
    num_steps: int | None
    epochs: float | None
    batch_size: int | None
    validation: Any
    metric: Callable[..., Any] | None
    model_state: Tree
    frozen: Tree
    leaves: Corrections
    optimizer: Callable[..., optax.GradientTransformation] | None
    runs: int
    key: int | jax.Array
    checkpoint_dir: str | os.PathLike[str] | None
    progress: bool | None
    micro_batches: int
    validate_every: int | None
    log: Log | None
    log_every: int | None
    checkpoint_seconds: float
    data_axis: str | tuple[str, ...] | None
    prefetch: int
    force_resume: bool

    def checked(self) -> Self:
        """The call with plain numbers and flags, or an error that names the wrong argument."""
        if not callable(self.loss_fn):
            raise TypeError(f"`loss_fn` must be a function, but got {self.loss_fn!r}.")
        if self.log is not None and not callable(self.log):
            raise TypeError(f"`log` must be a function of one dict, but got {self.log!r}.")
        if self.optimizer is not None and not callable(self.optimizer):
            raise TypeError(
                "`optimizer` must be a function that builds a transformation for each run, such as "
                "`lambda num_steps, scale, weight_decay: optax.adamw(1e-3 * scale, "
                f"weight_decay=weight_decay)`, but got a {type(self.optimizer).__name__}."
            )
        if self.optimizer is not None and self.leaves is not None:
            raise ValueError(
                "`leaves` is for `fit`'s own optimizer. Pass it to yours instead, as in "
                "`functools.partial(polyax.auto, leaves=...)`."
            )
        if (self.num_steps is None) == (self.epochs is None):
            given = "neither" if self.epochs is None else "both"
            raise ValueError(f"Pass one of `num_steps` and `epochs`. This call has {given}.")

        plain: dict[str, Any] = {}
        for name in _COUNTS:
            if getattr(self, name) is not None or name in ("runs", "micro_batches"):
                plain[name] = checks.whole_number(name, getattr(self, name))
        plain["prefetch"] = checks.whole_number("prefetch", self.prefetch, minimum=0)
        if self.epochs is not None:
            plain["epochs"] = checks.scalar_in("epochs", self.epochs, checks.POSITIVE)
        plain["checkpoint_seconds"] = checks.scalar_in(
            "checkpoint_seconds", self.checkpoint_seconds, checks.NONNEGATIVE
        )
        shown = progress_bar.is_watched() if self.progress is None else self.progress
        plain["progress"] = checks.flag("progress", shown)
        plain["force_resume"] = checks.flag("force_resume", self.force_resume)
        return dataclasses.replace(self, **plain)

    def keys(self) -> "Keys":
        seed = random_keys.start(self.key, "key")
        bits, for_steps = random_keys.split(seed)
        _, for_scores = random_keys.split(bits)
        return Keys(seed.tolist(), for_steps, for_scores)

    def check_same(self, hosts: Hosts) -> None:
        """Every process must make the same call, with its own share of the data."""
        settings = {name: getattr(self, name) for name in (*_COUNTS, "epochs", "force_resume")}
        settings["key"] = self.keys().seed
        for name in ("data", "validation", "metric", "frozen", "optimizer", "checkpoint_dir"):
            argument = getattr(self, name)
            settings[name] = (argument is None, callable(argument))
        hosts.check_same(settings)
        hosts.check_replicas({"params": self.params, "model_state": self.model_state})


@dataclasses.dataclass(frozen=True)
class Keys:
    """What `key` decides: the `seed` that shuffles arrays, and the keys of `loss_fn`."""

    seed: list[int]
    for_steps: jax.Array
    for_scores: jax.Array
