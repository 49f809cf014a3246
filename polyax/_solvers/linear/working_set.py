"""The entries of a point that an epoch may move, and the penalty on them."""

import dataclasses
from typing import Any, Self

import numpy as np

from polyax._problems.penalty import Entrywise, Penalty, RowGroups
from polyax._problems.problem import Evaluation


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """Entries as one vector, in which each group is a run. A lone entry is a run of one.

    Attributes:
        places: Where the entries are in the flattened point.
        starts: Where each run starts, and where the last ends.
        strengths: The factor on each run's norm.
        entrywise: The rest of the penalty.
    """

    places: np.ndarray
    starts: np.ndarray
    strengths: np.ndarray
    entrywise: Entrywise

    @property
    def grouped(self) -> bool:
        return bool(self.strengths.any())

    @property
    def labels(self) -> np.ndarray:
        """The number of each entry's run."""
        return self.spread(np.arange(self.strengths.size))

    def pool(self, terms: np.ndarray) -> np.ndarray:
        return (
            terms if terms.size == self.strengths.size else np.add.reduceat(terms, self.starts[:-1])
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        return (
            values if values.size == self.places.size else np.repeat(values, np.diff(self.starts))
        )

    def change(self, old: np.ndarray, new: np.ndarray) -> float:
        """φ(new) − φ(old), summed so that a small move keeps its digits."""
        l1, l2, *_ = self.entrywise.fields
        change = np.sum(l1 * (abs(new) - abs(old)) + l2 / 2 * (new - old) * (new + old))
        if self.grouped:
            both = np.sqrt(self.pool(new**2)) + np.sqrt(self.pool(old**2))
            change += self.strengths @ (
                self.pool((new - old) * (new + old)) / np.maximum(both, 1e-300)
            )
        return float(change)

    def times(self, factor: float) -> Self:
        return dataclasses.replace(
            self, strengths=factor * self.strengths, entrywise=self.entrywise.times(factor)
        )


def violations(penalty: Penalty, now: Evaluation, steps: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, or each group: whether it is in use, and how much it wants to move.

    One that rests has a score below zero, which tells how firmly it does.
    """
    point, gradient = now.point, now.gradient
    if isinstance(penalty, RowGroups):
        pull = np.maximum(abs(gradient) - penalty.l1, 0) if np.any(penalty.l1) else gradient
        scales = np.sqrt(penalty.pool(steps) / penalty.pool(np.ones(point.shape)))
        used = penalty.pool(1.0 * ((point != 0) | penalty.flat(point, gradient))) > 0
        return used, (np.sqrt(penalty.pool(pull**2)) - penalty.strengths) * scales
    assert isinstance(penalty, Entrywise)
    pull = abs(gradient)
    if penalty.boxed:
        pull = np.maximum(
            np.where(penalty.upper > 0, -gradient, -np.inf),
            np.where(penalty.lower < 0, gradient, -np.inf),
        )
    used = (point != 0) | ((penalty.l1 == 0) & (penalty.lower < 0) & (penalty.upper > 0))
    return used.ravel(), ((pull - penalty.l1) * np.sqrt(steps)).ravel()


def gather(penalty: Penalty, units: np.ndarray, shape: tuple[int, ...]) -> WorkingSet:
    """The working set of the entries or the groups that `units` marks."""
    if isinstance(penalty, RowGroups):
        rows, outputs = np.flatnonzero(units[penalty.labels]), int(np.prod(shape[1:]))
        rows = rows[np.argsort(penalty.labels[rows], kind="stable")]
        places = (rows[:, None] * outputs + np.arange(outputs)).ravel()
        starts = np.r_[0, np.cumsum(np.bincount(penalty.labels)[units]) * outputs]
        strengths, entrywise = penalty.strengths[units], Entrywise(penalty.l1)
    else:
        assert isinstance(penalty, Entrywise)
        places, entrywise = np.flatnonzero(units), penalty
        starts, strengths = np.arange(places.size + 1), np.zeros(places.size)
    return WorkingSet(places, starts, strengths, entrywise.take(np.unravel_index(places, shape)))
