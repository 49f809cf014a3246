"""The entries of a point that an epoch may move, and the penalty on them."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from polyax._problems.data import Data
from polyax._problems.penalty import Entrywise, Penalty, RowGroups
from polyax._problems.problem import Evaluation
from polyax._problems.products import Products

_FEWEST_ENTRIES = 100
_LARGE = 2**23  # entries, above which a pass over a dense matrix is what an epoch costs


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


def _violations(
    penalty: Penalty, now: Evaluation, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, or each group: whether it is in use, and how much it wants to move.

    One that rests has a score below zero, which tells how firmly it does.
    """
    point = now.point
    gradient = now.gradient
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


def _gather(penalty: Penalty, units: np.ndarray, shape: tuple[int, ...]) -> WorkingSet:
    """The working set of the entries or the groups that `units` marks."""
    if isinstance(penalty, RowGroups):
        rows = np.flatnonzero(units[penalty.labels])
        outputs = int(np.prod(shape[1:]))
        rows = rows[np.argsort(penalty.labels[rows], kind="stable")]
        places = (rows[:, None] * outputs + np.arange(outputs)).ravel()
        starts = np.r_[0, np.cumsum(np.bincount(penalty.labels)[units]) * outputs]
        strengths = penalty.strengths[units]
        entrywise = Entrywise(penalty.l1)
    else:
        assert isinstance(penalty, Entrywise)
        places = np.flatnonzero(units)
        entrywise = penalty
        starts = np.arange(places.size + 1)
        strengths = np.zeros(places.size)
    return WorkingSet(places, starts, strengths, entrywise.take(np.unravel_index(places, shape)))


def is_tall(data: Data) -> bool:
    rows = data.products.rows
    width = data.products.width
    return not data.products.sparse and rows * width > _LARGE and rows > 4 * width


def choose(
    data: Data, penalty: Penalty, now: Evaluation, steps: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, float]:
    """The entries or groups to work on, and the size of the violations at those not in use."""
    (used, scores) = _violations(penalty, now, steps)
    tall = is_tall(data)
    scores = np.where(used, np.inf, scores)
    wanted = scores > 0
    count = int(used.sum())
    if last.size and not (wanted & ~last).any() and last.sum() < 1.5 * count + 20:
        return last, 0.0
    fewest = max(_FEWEST_ENTRIES * scores.size // now.point.size, 10)
    if tall:
        fewest *= 3
    elif data.products.sparse:
        fewest *= 4
    most = (
        max(2 * count, fewest)
        if data.products.rows > 3 * count
        else count + max(count // 2, fewest)
    )
    size = min(int(1.1 * wanted.sum()) + 10, most, scores.size)
    units = np.zeros(scores.size, bool)
    units[np.argpartition(-scores, size - 1)[:size]] = True
    if not (tall or last.size) and wanted.sum() < min(size, 1.1 * count):
        return units, 0.0  # so few come in that they seldom draw others after them
    return units, float(np.linalg.norm(scores[wanted & ~used]))


class Part(NamedTuple):
    """Some columns, and the products of their copy."""

    columns: np.ndarray
    products: Products

    @classmethod
    def of_all(cls, data: Data) -> Self:
        return cls(np.arange(data.products.width), data.products)

    def covering(self, columns: np.ndarray, data: Data, early: bool) -> Self:
        """This part if it will do, else a new copy, or all the columns if a copy would not pay."""
        tall = is_tall(data)
        copied = self.products is not data.products
        if (
            copied
            and np.isin(columns, self.columns).all()
            and (tall or columns.size == self.columns.size)
        ):
            return self
        if (tall and early) or (3 if tall else 1) * columns.size >= data.products.width:
            return self.of_all(data)
        return type(self)(columns, data.products.of_columns(columns))


class View(NamedTuple):
    """A working set whose entry i lies in the part's column `slots[i]` and output `classes[i]`."""

    runs: WorkingSet
    part: Part
    slots: np.ndarray
    classes: np.ndarray
    steps: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        data: Data,
        penalty: Penalty,
        units: np.ndarray,
        steps: np.ndarray,
        part: Part,
        early: bool,
    ) -> Self:
        runs = _gather(penalty, units, steps.shape)
        columns, classes = np.divmod(runs.places, steps[0].size)
        part = part.covering(np.unique(columns), data, early)
        return cls(
            runs,
            part,
            np.searchsorted(part.columns, columns),
            classes,
            steps.ravel()[runs.places],
            steps.shape,
        )

    def entries(self, whole: np.ndarray) -> np.ndarray:
        return whole.ravel()[self.runs.places]

    def whole(self, entries: np.ndarray) -> np.ndarray:
        point = np.zeros(self.shape)
        point.ravel()[self.runs.places] = entries
        return point

    def forward(self, entries: np.ndarray) -> np.ndarray:
        point = np.zeros((self.part.columns.size, *self.shape[1:]))
        point.reshape(len(point), -1)[self.slots, self.classes] = entries
        return self.part.products.forward(point)

    def backward(self, duals: np.ndarray) -> np.ndarray:
        return self.part.products.backward(duals).reshape(self.part.columns.size, -1)[
            self.slots, self.classes
        ]
