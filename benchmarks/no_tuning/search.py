"""A search over rates and shares of the gap, on the transformer and the completion task."""

import functools
import itertools
import pathlib
from typing import Any

import numpy as np
import optax

import polyax
from benchmarks import data, report
from benchmarks.no_tuning import entries, store
from benchmarks.no_tuning.tasks import TASKS

SEEN = ("transformer", "completion")
COARSE = [*itertools.product((0.03, 0.1, 0.3, 1.0, 10.0), (0.01, 0.03, 0.1, 0.3, 1.0))]
FINE = [*itertools.product((0.02, 0.03, 1.0), (0.01, 0.015, 0.02))]
FINALISTS, SEEDS = 3, 3


def _even_muon(learning_rate: Any, **options: Any) -> Any:
    return polyax.truncate(optax.contrib.muon(learning_rate, consistent_rms=0.2), **options)


# Each family with its pairs of a peak learning rate and a peak `gap_share`.
FAMILIES = {
    "truncated Muon": (entries.truncated_muon, COARSE),
    "truncated Muon, even RMS": (_even_muon, [*FINE, (0.03, 0.03), (0.05, 0.03), (0.03, 0.1)]),
    "MoMo-Adam": (polyax.momo_adam, COARSE + FINE),
    "MoMo-Adam, b2 0.99": (functools.partial(polyax.momo_adam, b2=0.99), FINE),
    "MoMo-Adam, b1 0.95": (functools.partial(polyax.momo_adam, b1=0.95), FINE),
    "MoMo-AdaBelief": (polyax.momo_adabelief, FINE),
    "MoMo-Adam, online bound": (
        functools.partial(polyax.momo_adam, adapt_lower_bound=True),
        COARSE,
    ),
}


def candidate(family: str, settings: Any, steps: int) -> Any:
    rate, share = (entries.schedule(peak, steps) for peak in settings)
    return FAMILIES[family][0](rate, gap_share=share)


def measure(job: tuple[str, str, Any, int, Any]) -> str:
    task, name, grid, seeds, arguments = job
    make = functools.partial(candidate, name) if name in FAMILIES else entries.ENTRIES[name].make
    scores = store.Scores(task, name, make, arguments)
    for settings in grid:
        scores.mean(settings, seeds)
    return f"{task}: {name}"


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "search")
    arguments = parser.parse_args()

    def run(grids: dict[str, Any], seeds: int) -> None:
        jobs = [(t, name, grid, seeds, arguments) for t in SEEN for name, grid in grids.items()]
        store.in_parallel(measure, jobs)

    def shortfalls(name: str, settings: Any, seeds: int) -> list[float]:
        def shortfall(task: str) -> float:
            tuned = TASKS[task].best(
                [s.mean() for s in store.load(arguments.output, task, "AdamW").values()]
            )
            score = store.load(arguments.output, task, name)[settings][:seeds].mean()
            return np.nan_to_num(TASKS[task].shortfall(score, tuned), nan=np.inf)

        return [*map(shortfall, SEEN)]

    run({"AdamW": [(rate,) for rate in (1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)]}, SEEDS)
    run({name: grid for name, (_, grid) in FAMILIES.items()}, 1)
    finalists = {
        name: sorted(grid, key=lambda settings: max(shortfalls(name, settings, 1)))[:FINALISTS]
        for name, (_, grid) in FAMILIES.items()
    }
    run(finalists, SEEDS)
    rows = [(n, *s, *shortfalls(n, s, SEEDS)) for n, grid in finalists.items() for s in grid]
    rows.sort(key=lambda row: max(row[3:]))
    header = ["family", "rate", "share", *(f"% behind tuned AdamW, {task}" for task in SEEN)]
    print(report.table(header, [(*row[:3], *(f"{x:+.1f}" for x in row[3:])) for row in rows]))


if __name__ == "__main__":
    main()
