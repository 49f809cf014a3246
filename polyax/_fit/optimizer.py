"""The optimizer of each run, from the user's function or from `auto`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import optax

from polyax._base import checks
from polyax._base.aliases import Transformation
from polyax._fit.model import signatures
from polyax._fit.model.cost import Choice
from polyax._fit.search.step import Settings
from polyax._leaves.description import Corrections
from polyax._optimizers.auto import auto


def default(choice: Choice, leaves: Corrections) -> Callable[..., Transformation]:
    return functools.partial(auto, leaves=leaves, **choice)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Builder:
    """Calls `function(num_steps, scale=, weight_decay=)`, and keeps what the user has set.

    A number is where the search starts. A schedule stays in force: the run's scale multiplies it,
    and the run's decay is added to it.
    """

    function: Callable[..., optax.GradientTransformation]
    num_steps: int

    def _preset(self, name: str, otherwise: float) -> Any:
        return signatures.preset(self.function, name, otherwise)

    def first(self) -> Settings:
        """The settings of the first run."""
        scale = self._preset("scale", 1.0)
        decay = self._preset("weight_decay", 0.0)
        scale = 1.0 if callable(scale) else checks.scalar_in("scale", scale, checks.POSITIVE)
        if callable(decay):
            decay = 0.0
        return Settings(
            float(scale), float(checks.scalar_in("weight_decay", decay, checks.NONNEGATIVE))
        )

    def __call__(self, settings: Settings) -> Transformation:
        keywords: dict[str, Any] = settings._asdict()
        scale = self._preset("scale", 1.0)
        decay = self._preset("weight_decay", 0.0)
        if callable(scale):
            keywords["scale"] = lambda step: settings.scale * scale(step)
        if callable(decay):
            keywords["weight_decay"] = lambda step: settings.weight_decay + decay(step)
        return optax.with_extra_args_support(self.function(self.num_steps, **keywords))
