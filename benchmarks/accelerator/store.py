"""The losses of a race's runs, in a JSON file, so that a race that is stopped goes on."""

import math
import pathlib
from collections.abc import Callable

from benchmarks import provenance, report
from benchmarks.accelerator.optimizers import Optimizer, Settings


class OtherCourseError(ValueError):
    """The stored losses cannot be compared with new ones."""


class Store:
    """The runs on one course. A key names the course, the optimizer, the steps and the rate.

    It also has a hash of the code, so that a run which other code has made is not found.
    """

    def __init__(self, path: pathlib.Path, course: str, fingerprint: str) -> None:
        self._path = path
        self._course = course
        self._fingerprint_key = f"{course} fingerprint"
        self._fingerprint = fingerprint
        if report.load(path).get(self._fingerprint_key, fingerprint) != fingerprint:
            raise OtherCourseError(
                f"{path} holds runs of the {course} with another model or other data. Installing "
                "a package changes the default text. Delete the file, or pass another --output."
            )

    def forget(self, optimizer_name: str) -> None:
        prefix = f"{self._course} {optimizer_name} "
        stored = report.load(self._path)
        kept = {key: loss for key, loss in stored.items() if not key.startswith(prefix)}
        report.save(self._path, kept)

    def loss(self, optimizer: Optimizer, settings: Settings, train: Callable[[], float]) -> float:
        """Calls `train` unless the run is stored. A run that diverged has an infinite loss."""
        key = f"{self._course} {optimizer.name} steps={settings.num_steps}"
        if optimizer.tuned:
            key += f" rate={settings.rate:g}"
        package = () if optimizer.tuned else provenance.OPTIMIZERS
        key += f" code={provenance.of(pathlib.Path(__file__).parent, *package)}"
        if key not in report.load(self._path):
            entries = {self._fingerprint_key: self._fingerprint, key: report.rounded(train())}
            # The file is read after the run, during which the other race may have written to it.
            report.save(self._path, report.load(self._path) | entries)
        loss = report.load(self._path)[key]
        return math.inf if loss is None else loss
