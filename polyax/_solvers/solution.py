"""What `solve` returns."""

import dataclasses
from typing import Any

import numpy as np

from polyax._types import Tree


class ConvergenceWarning(UserWarning):
    """`solve` stopped before the residual was under `tol`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The best point that `solve` found, in NumPy arrays.

    Attributes:
        params: The parameters. A linear model predicts `features @ params + intercept`.
        intercept: Zero for a linear problem without one, and None for a `finite_sum`.
        objective: The mean loss plus the regularizer.
        residual: The norm of the proximal gradient on all the data, relative to its value at zero,
            or for a `finite_sum` at its initial parameters. Each parameter is measured
            against its own scale, and a regression's intercept from the median of the targets.
        converged: Whether `residual` is at most `tol`.
        epochs: How many epochs were run.
        history: The arrays "objective", "residual" and "seconds", with one entry for the start and
            one for each epoch.
        method: The name of the method.
        message: Why it stopped.
        classes: A classifier's labels in sorted order, else None.
    """

    params: Tree
    intercept: Any
    objective: float
    residual: float
    converged: bool
    epochs: int
    history: dict[str, np.ndarray] = dataclasses.field(repr=False)
    method: str
    message: str
    classes: np.ndarray | None
