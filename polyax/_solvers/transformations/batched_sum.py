"""A problem as the mean of fixed batches, and the constants of that sum."""

import functools
import math

import numpy as np

from polyax._problems.batches import Batches, copies_for, deal
from polyax._problems.problem import Objective
from polyax._solvers.options import Options


class BatchedSum:
    """The terms that a named method sees.

    Args:
        problem: The problem.
        options: A `batch_size` there overrides `size`.
        size: The rows in a batch. None takes the most for which a step can grow in proportion, and
            infinity takes all.
    """

    def __init__(self, problem: Objective, options: Options, size: float | None) -> None:
        self._problem = problem
        weights = problem.weights
        demand = weights * problem.row_smoothness()
        copies = copies_for(weights if options.learning_rate else demand, weights)
        rows = int(copies.sum())
        self._worst_row = rows * float(np.max(demand / np.maximum(copies, 1)))
        size = options.batch_size or size or max(1.0, self._worst_row / self._typical)
        self.count = max(1, math.ceil(rows / size))
        self.size = math.ceil(rows / self.count)
        self.batches: Batches = problem.batches(*deal(weights, copies, self.count, options.rng))
        self._rate = options.learning_rate

    @functools.cached_property
    def _typical(self) -> float:
        return self._problem.smoothness(rough=True) or 1.0

    @functools.cached_property
    def smoothness(self) -> float:
        """The L of one batch: exact for one row and for all, and between them its expectation."""
        if self.count == 1:
            return self._problem.smoothness(rough=False) or 1.0
        if self.size == 1:
            return self._worst_row or 1.0
        return self._worst_row / self.size + (1 - 1 / self.size) * self._typical

    def rate(self, share: float) -> float:
        """The user's learning rate, or `share / L`."""
        return self._rate or share / self.smoothness

    def smoothness_with(self, strengths: np.ndarray) -> float:
        """L with a squared ℓ2 penalty in every term."""
        return 1 / self._rate if self._rate else self.smoothness + float(strengths.max())
