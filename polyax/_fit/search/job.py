"""What is the same in all the runs."""

from collections.abc import Callable
from typing import NamedTuple

from polyax._fit.data.streams import Data
from polyax._fit.hosts import Hosts
from polyax._fit.model.cost import Choice
from polyax._fit.model.model import Model
from polyax._fit.result import Run
from polyax._fit.search.journal import Journal
from polyax._fit.search.scoring import Judge
from polyax._fit.search.step import Settings, Stepper


class Schedule(NamedTuple):
    """When things are due in a run.

    Attributes:
        num_steps: Its length.
        validations: The steps after which the parameters are scored. The last ends a run.
        records: The other steps after which `log` gets a record.
        stride: The most steps in one feed.
        prefetch: The most feeds by which the host may be ahead of the device.
    """

    num_steps: int
    validations: set[int]
    records: set[int]
    stride: int
    prefetch: int


class Job(NamedTuple):
    """A call of `fit`, ready to run.

    Attributes:
        stepper: That of the first run.
        with_adam: Returns that of the runs with Adam's preconditioner, if the search may try it.
        first: The settings of the first run.
        most_runs: The most that the search may start.
        choice: The keywords that `fit` chose for `auto`, or None for a user's optimizer.
        show: Whether to draw progress bars.
    """

    model: Model
    data: Data
    stepper: Stepper
    with_adam: Callable[[], Stepper] | None
    judge: Judge
    hosts: Hosts
    journal: Journal
    schedule: Schedule
    first: Settings
    most_runs: int
    choice: Choice | None
    show: bool

    def stepper_of(self, run: Run) -> Stepper:
        if run.preconditioner is None or self.with_adam is None:
            return self.stepper
        return self.with_adam()
