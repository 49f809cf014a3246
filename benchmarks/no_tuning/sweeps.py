"""The peers of `fit`: searches that choose on validation data and keep their best checkpoint."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from benchmarks import report
from benchmarks.no_tuning import entries
from benchmarks.no_tuning.schedule_free import schedule_free_plus
from benchmarks.no_tuning.store import Trial, path_of, setup_of
from benchmarks.no_tuning.training import Trainer
from benchmarks.no_tuning.tuning import SEEDS, place_of, tune
from benchmarks.no_tuning.workloads import WORKLOADS

# A trial, and the shrinkage s: weight decay alone would divide the matrices by e to the power s.
Choice = tuple[Trial, float]
_SHRINKAGE, _FACTOR = 2.0, 3.0


def _decayed(optimizer: Callable[..., Any], **fixed: Any) -> Callable[[Any, Any], Any]:
    return lambda setting, steps: optimizer(
        entries.schedule(setting, steps),
        weight_decay=2 * setting[2] / (setting[0] * steps),
        **fixed,
    )


def _matrices(params: Any) -> Any:
    rank = min(max(leaf.ndim for leaf in jax.tree.leaves(params)), 2)
    return jax.tree.map(lambda leaf: leaf.ndim >= rank, params)


PEERS = {
    "AdamW": _decayed(optax.adamw, b2=0.99, mask=_matrices),
    "Muon": _decayed(optax.contrib.muon, consistent_rms=0.2, adam_b2=0.99),
    "ScheduleFree+": lambda setting, steps: schedule_free_plus(steps // 20, 10 * setting[2]),
}


class Sweep:
    """The watched runs of one peer on one workload, which are kept on disk.

    Attributes:
        tried: The seconds of each run of full length on the first seed, which a user would make.
    """

    def __init__(self, workload: str, peer: str, arguments: Any) -> None:
        self._workload, self._peer = WORKLOADS[workload], peer
        self._path, self.tried = path_of(workload, arguments.fits), dict[str, float]()
        self._trainer = functools.cache(
            lambda: Trainer(
                self._workload,
                setup_of(workload, arguments.data_dir),
                PEERS[peer],
                time.process_time,
                watched=True,
            )
        )

    def _rows(self, choice: Choice, seeds: int) -> np.ndarray:
        (rate, shape, share), shrinkage = choice
        key = f"{self._peer} {rate:.3g} {shape:g} {share:g} {shrinkage:.3g}"
        for seed in range(len(report.load(self._path).get(key, [])), seeds):
            trainer = self._trainer()
            found = trainer((rate, shape, shrinkage), seed, round(share * self._workload.steps))
            row = found.validation, found.test, found.seconds + found.validation_seconds
            stored = report.load(self._path)
            stored.setdefault(key, []).append([*map(report.rounded, row)])
            stored.setdefault(f"{self._peer} compiling", [round(trainer.compile_seconds, 3)])
            report.save(self._path, dict(sorted(stored.items())))
        rows = np.nan_to_num(np.array(report.load(self._path)[key][:seeds], float), nan=np.inf)
        if share == 1:
            self.tried[key] = rows[0, 2]
        return rows

    def validation(self, choice: Choice, seeds: int = SEEDS) -> np.ndarray:
        return self._rows(choice, seeds)[:, 0]

    def test(self, choice: Choice, seeds: int = SEEDS) -> np.ndarray:
        return self._rows(choice, seeds)[:, 1]

    def seconds(self) -> float:
        """One compilation, and the runs that were tried."""
        return report.load(self._path)[f"{self._peer} compiling"][0] + sum(self.tried.values())

    def best_of(self, *choices: Choice, seeds: int = SEEDS) -> Choice:
        return min(choices, key=lambda choice: self.validation(choice, seeds).mean())

    def tuned(self, shrinkage: float, *search: Any, **options: Any) -> Choice:
        """The best rate at this shrinkage, by `tune`."""
        return (
            tune(lambda trial, n: self.validation((trial, shrinkage), n), *search, **options),
            shrinkage,
        )

    def near(self, choice: Choice, seeds: int, share: float = 1.0) -> Choice:
        """The best rate on a walk from that of `choice`."""
        (rate, shape, _), shrinkage = choice
        return self.tuned(shrinkage, (shape,), share, seeds, place_of(rate), reach=1)

    def with_decay(self, plain: Choice) -> Choice:
        """Tries weight decay. If that helps, its strength walks by factors of 3 as well."""
        best = self.best_of(plain, self.near((plain[0], _SHRINKAGE), SEEDS))
        while best[1]:
            trial, shrinkage = best
            found = self.best_of(best, (trial, shrinkage / _FACTOR), (trial, shrinkage * _FACTOR))
            if found == best:
                break
            best = found
        return best
