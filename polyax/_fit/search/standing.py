"""The runs so far, and the best weights that they have seen."""

import dataclasses
import math
from typing import Any, NamedTuple

from polyax._fit.data.feed import Position
from polyax._fit.model.model import Weights
from polyax._fit.result import Run
from polyax._fit.search.scoring import Judge
from polyax._fit.search.step import Carry


class Winner(NamedTuple):
    score: float
    weights: Weights


class Progress(NamedTuple):
    """Where a run is: its arrays, and the position of its next batch."""

    carry: Carry
    position: Position


class Moment(NamedTuple):
    """All that a search needs to go on. `progress` is None between two runs, unless it is the
    end of one that leads. A search that `is_extended` starts no further run, and one that `is_over`
    had none left to start.
    """

    runs: list[Run]
    start: Weights
    best: Weights
    leading: Weights
    progress: Progress | None
    num_steps: int
    is_extended: bool
    is_unranked: bool
    is_over: bool = False


class Standing:
    """The state of a search, apart from the run that is under way.

    Attributes:
        start: The initial weights.
        initial_score: Theirs.
        runs: The records of the runs, the last of which may be under way.
        best: The best weights of the last run.
        leading: The best weights of the runs before it, or the initial ones if none is better.
        num_steps: The length of a run.
        is_extended: Whether the last run goes on past the length at which it won the search.
        is_unranked: Whether the score is a surrogate's value, so that the latest weights win.
    """

    def __init__(self, start: Weights, initial_score: float, num_steps: int) -> None:
        self.start = start
        self.initial_score = initial_score
        self.runs: list[Run] = []
        self.best = start
        self.leading = start
        self.num_steps = num_steps
        self.is_extended = False
        self.is_unranked = False

    @property
    def run(self) -> Run:
        return self.runs[-1]

    @property
    def rivals(self) -> list[Run]:
        """The earlier runs that may still win."""
        return [] if self.is_extended else self.runs[:-1]

    def winner(self) -> Winner:
        earlier = min([self.initial_score, *(run.score for run in self.rivals)])
        if self.runs and (self.run.score < earlier or self.is_unranked):
            return Winner(self.run.score, self.best)
        return Winner(earlier, self.leading)

    def begin(self, run: Run) -> None:
        self.leading = self.winner().weights
        self.best = self.leading
        self.runs.append(run)

    def change(self, **fields: Any) -> None:
        """Those of the last run's record."""
        self.runs[-1] = dataclasses.replace(self.run, **fields)

    def moment(self, progress: Progress | None) -> Moment:
        return Moment(
            runs=list(self.runs),
            start=self.start,
            best=self.best,
            leading=self.leading,
            progress=progress,
            num_steps=self.num_steps,
            is_extended=self.is_extended,
            is_unranked=self.is_unranked,
        )

    def take(self, moment: Moment) -> None:
        self.runs = list(moment.runs)
        self.best = moment.best
        self.leading = moment.leading
        self.is_extended = moment.is_extended
        self.is_unranked = moment.is_unranked

    def score_again(self, judge: Judge) -> None:
        """Brings the scores of the kept weights up to date. The others can no longer win."""
        self.initial_score = judge.on_new_sample(self.start)
        earlier = self.rivals
        leader = min(earlier, key=lambda run: run.score, default=None)
        leading_score = judge(self.leading) if earlier else math.inf
        for number, run in enumerate(earlier):
            if run.score < math.inf:
                score = leading_score if run is leader else max(run.score, leading_score)
                self.runs[number] = dataclasses.replace(run, score=score)
        if self.run.score < math.inf:
            self.change(score=judge(self.best))
