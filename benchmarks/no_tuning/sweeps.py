"""The peers of `fit`: searches that choose on validation data and keep their best checkpoint."""

import functools
import pathlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from benchmarks import provenance, report
from benchmarks.no_tuning import entries, schedule_free
from benchmarks.no_tuning.schedule_free import schedule_free_plus
from benchmarks.no_tuning.store import Trial, path_of, setup_of, sources_of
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
        tried: The runs of full length, which a user would make.
    """

    def __init__(self, workload: str, peer: str, arguments: Any) -> None:
        self.tried: set[str] = set()
        self._name = workload
        self._workload = WORKLOADS[workload]
        self._peer = peer
        self._data_dir = arguments.data_dir
        self._path = path_of(workload, arguments.fits)
        self._trainer = functools.cache(self._new_trainer)
        code = provenance.of(*sources_of(workload), pathlib.Path(__file__), schedule_free)
        if report.load(self._path).get("the sweeps' code") != code:
            report.save(self._path, {"the sweeps' code": code})

    def _new_trainer(self, compiler_options: dict[str, Any] | None = None) -> Trainer:
        return Trainer(
            self._workload,
            setup_of(self._name, self._data_dir),
            PEERS[self._peer],
            time.process_time,
            watched=True,
            compiler_options=compiler_options,
        )

    def _rows(self, choice: Choice, seeds: int) -> np.ndarray:
        (rate, shape, share), shrinkage = choice
        key = f"{self._peer} {rate:.3g} {shape:g} {share:g} {shrinkage:.3g}"
        steps = round(share * self._workload.steps)
        for seed in range(len(report.load(self._path).get(key, [])), seeds):
            result = self._trainer()((rate, shape, shrinkage), seed, steps)
            row = [report.rounded(result.validation), report.rounded(result.test)]
            stored = report.load(self._path)
            stored.setdefault(key, []).append(row)
            report.save(self._path, dict(sorted(stored.items())))
        if share == 1:
            self.tried.add(key)
        return np.nan_to_num(np.array(report.load(self._path)[key][:seeds], float), nan=np.inf)

    def validation(self, choice: Choice, seeds: int = SEEDS) -> np.ndarray:
        return self._rows(choice, seeds)[:, 0]

    def test(self, choice: Choice, seeds: int = SEEDS) -> np.ndarray:
        return self._rows(choice, seeds)[:, 1]

    def seconds(self, choice: Choice, compiler_options: dict[str, Any] | None = None) -> float:
        """One compilation, and as many runs as were tried. One run at `choice` is timed now."""
        jax.clear_caches()
        (rate, shape, _), shrinkage = choice
        trainer = self._new_trainer(compiler_options)
        result = trainer((rate, shape, shrinkage), seed=0)
        one_run = result.seconds + result.validation_seconds
        return trainer.compile_seconds + len(self.tried) * one_run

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
