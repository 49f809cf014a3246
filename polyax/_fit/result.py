"""What `fit` returns."""

import dataclasses
import math
from typing import Any

from polyax._base.aliases import Tree

UNDER_WAY = "interrupted"  # which is how such a run ends if nothing more happens


@dataclasses.dataclass(frozen=True)
class Run:
    """One run of the search. The curves have an entry for each time that it was validated.

    Attributes:
        scale: The factor on the optimizer's rate.
        weight_decay: That of the optimizer.
        end: "finished", "dropped" for being behind, "diverged", "out of data" or "interrupted".
        steps: The steps that it took.
        score: Its best score, or infinity if it diverged before it had improved on the start.
        best_step: The step at which it had that, or else at which it diverged.
        averaged: Whether that was the score of the running average.
        at: The steps at which it was validated.
        losses: The mean training loss since the validation before, over the batches that had
            something to count.
        scores: The scores of the parameters.
        average_scores: The scores of their running average, or infinity where that would lose
            zeros.
        total_rate: The sum of its learning rates.
        step_sizes: The learning rate of each step, after any decay. For an optimizer that reports
            none, it is three times the rms of the update. NaN where an earlier release took a step.
        preconditioner: "adam" if the search has tried that in place of SOAP's, and otherwise None.
    """

    scale: float
    weight_decay: float
    end: str = UNDER_WAY
    steps: int = 0
    score: float = math.inf
    best_step: int = 0
    averaged: bool = False
    at: tuple[int, ...] = ()
    losses: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()
    average_scores: tuple[float, ...] = ()
    total_rate: float = 0.0
    step_sizes: tuple[float, ...] = dataclasses.field(default=(), repr=False, compare=False)
    preconditioner: str | None = None

    def best_until(self, step: float) -> float:
        curves = zip(self.at, self.scores, self.average_scores, strict=True)
        return min((min(pair) for at, *pair in curves if at <= step), default=math.inf)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best parameters that `fit` saw, and the runs that it made. It prints as a table.

    Attributes:
        params: The parameters with the best score, with the structure and dtypes of the start.
        model_state: The model state that belongs to them, or None.
        score: Their score.
        runs: Each run's settings (`scale`, `weight_decay`), its `end`, its `steps`, its best
            `score` with `best_step` and `averaged`, and its curves: `losses`, `scores` and
            `average_scores`, against the steps in `at`. `step_sizes` has the rate of each step.
        initial_score: The score of the parameters that `fit` was given.
        optimizer: The optimizer of the best run, in words.

    Example:
        >>> import jax.numpy as jnp, numpy as np, polyax
        >>> def loss_fn(centre, batch, key):
        ...     return jnp.mean((batch - centre) ** 2)
        >>> data = np.full((100, 1), 3.0)
        >>> result = polyax.fit(loss_fn, jnp.zeros(1), data, epochs=50, batch_size=10, runs=1)
        >>> isinstance(result, polyax.Fit)
        True
        >>> print(result.initial_score, result.params.round(1))
        9.0 [3.]
    """

    params: Tree
    model_state: Any
    score: float
    runs: tuple[Run, ...]
    initial_score: float
    optimizer: str

    @property
    def steps(self) -> int:
        """The gradient evaluations, in all the runs together."""
        return sum(run.steps for run in self.runs)

    def __repr__(self) -> str:
        best = next((run for run in self.runs if run.score == self.score), None)
        rows = [["run", "scale", "weight decay", "steps", "best score", "at step", "end"]]
        for number, run in enumerate(self.runs, 1):
            settings = f"{run.scale:.3g}", f"{run.weight_decay:.2g}", f"{run.steps:,}"
            scored = math.isfinite(run.score)
            outcome = [f"{run.score:.5g}", f"{run.best_step:,}"] if scored else ["-", "-"]
            kept = ", kept" + " (average)" * run.averaged if run is best else ""
            own = f", with {run.preconditioner}" if run.preconditioner else ""
            rows.append([str(number), *settings, *outcome, run.end + own + kept])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join([*map(str.rjust, row[:-1], widths), row[-1]]) for row in rows)
        title = (
            f"Fit: score {self.score:.5g}, from {self.initial_score:.5g}, "
            f"in {self.steps:,} steps of {self.optimizer}"
        )
        return "\n".join([title, *lines])
