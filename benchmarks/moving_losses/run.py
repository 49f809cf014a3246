"""`auto` against tuned Adam on jobs whose loss moves, with and without clipping.

Adam gets a warm-up, linear decay, and the rate in half decades with the best median over the
first five seeds. Stored runs are kept, unless other code has made them. Pass `--redo` to run
`auto` again in any case.
"""

import functools
import pathlib
from typing import Any

import jax
import numpy as np
import optax

import polyax
from benchmarks import data, provenance, report
from benchmarks.moving_losses import jobs, rivals
from benchmarks.moving_losses.jobs import HELD_OUT, JOBS
from benchmarks.no_tuning import entries, models
from benchmarks.no_tuning.run import in_parallel
from benchmarks.no_tuning.store import path_of
from benchmarks.no_tuning.tuning import place_of, rate_at
from examples import ppo

SEEDS, TUNING_SEEDS = 20, 5


def _measure(work: tuple[str, bool, Any]) -> list[Any]:
    name, clipped, arguments = work
    job, path = JOBS[name], path_of(name.replace(",", "") + " clipped" * clipped, arguments.output)
    train, stored = job.load(arguments.data_dir), report.load(path)
    sources = jobs, rivals, ppo, models, entries
    codes = {
        "Adam": provenance.of(*sources),
        "auto": provenance.of(*sources, *provenance.OPTIMIZERS),
    }
    for entry, code in codes.items():
        if stored.get(f"{entry} code") != code or (arguments.redo and entry == "auto"):
            stored = {key: x for key, x in stored.items() if not key.startswith(entry)}
            stored[f"{entry} code"] = code

    @functools.partial(jax.jit, static_argnums=0)
    def run(entry: str, rate: float, seed: int) -> jax.Array:
        tx = polyax.auto(job.steps, max_norm=job.max_norm if clipped else None)
        if entry == "Adam":
            adam = entries.TUNED["AdamW"]((rate, entries.LINEAR), job.steps)
            tx = optax.chain(*[optax.clip_by_global_norm(job.max_norm)] * clipped, adam)
        return train(tx, jax.random.key(seed))

    def scores(entry: str, rate: float, seeds: int) -> np.ndarray:
        found = stored.setdefault(f"{entry} {rate:g}", [])
        found += [report.rounded(float(run(entry, rate, s))) for s in range(len(found), seeds)]
        report.save(path, stored)
        return np.nan_to_num(np.array(found[:seeds], float), nan=np.inf)

    def merit(place: int) -> tuple[float, float]:
        found = scores("Adam", rate_at(place), TUNING_SEEDS)
        return np.median(found), found.mean()

    def summary(found: np.ndarray) -> list[Any]:
        low, median, high = np.abs(np.percentile(found, [0, 50, 100], method="nearest"))
        return [f"{median:.5g} ({low:.5g} to {high:.5g})", np.sum(found >= job.collapse)]

    place = place_of(job.rate)
    while (best := min((place, place - 1, place + 1), key=merit)) != place:
        place = best
    adam = summary(scores("Adam", rate_at(place), SEEDS))
    own = [] if arguments.adam_only else summary(scores("auto", 1, SEEDS))
    title = name + " (held out)" * (name in HELD_OUT)
    return [title, job.max_norm if clipped else "", f"{rate_at(place):.1g}", *adam, *own]


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--redo", action="store_true")
    parser.add_argument("--adam-only", action="store_true", help="leave the held-out jobs unseen")
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "moving_losses")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    work = [(name, clipped, arguments) for name in arguments.only for clipped in (False, True)]
    rows = in_parallel(_measure, work, arguments.workers)
    header = ["", "`max_norm`", "Adam's rate", "Adam: median (range)", "lost", "`auto`", "lost"]
    print(report.machine(), report.table(header, rows), sep="\n")
