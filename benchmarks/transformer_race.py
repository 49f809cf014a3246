"""How soon `auto` reaches tuned AdamW's last loss, on a character transformer.

AdamW and Muon get the rate that is best on the first seed. Each length of a run is a run of its
own, with its own decay. Times leave out compiling. A race that is stopped goes on from its file.
The other block sizes run on one seed.
"""

import functools
import pathlib
import sys
from typing import Any

import jax
import numpy as np

import polyax
from benchmarks import data, report
from benchmarks.no_tuning import entries, models
from benchmarks.no_tuning.training import Setup, Trainer, Workload
from benchmarks.no_tuning.tuning import place_of, tune
from benchmarks.no_tuning.workloads import text
from benchmarks.no_tuning.workloads.supervised import split, supervised

_BATCH, _CONTEXT = 32, 32
_SHORTER, _LONGER = (0.4, 0.3), (0.6, 0.75, 1.0)


def load(width: int, depth: int, folder: pathlib.Path) -> Setup:
    size, rows = text.windows(folder, _CONTEXT)
    model = models.Transformer(size, width=width, depth=depth, heads=4)
    return supervised(model, *split(-500, rows[:, :-1], rows[:, 1:]))


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--width", type=int, default=256)
    parser.add_argument("--depth", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--block-size", type=int, default=128, help="`fit` picks 128")
    parser.add_argument("--other-sizes", type=int, nargs="*", default=[])
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "race.json")
    arguments = parser.parse_args()
    setup = load(arguments.width, arguments.depth, arguments.data_dir)
    workload = Workload(lambda _: setup, arguments.steps, _BATCH, "cross entropy")
    count = sum(x.size for x in jax.tree.leaves(jax.eval_shape(setup.init, jax.random.key(0))))
    print(f"{report.machine()}\n{count:,} parameters")

    @functools.lru_cache(1)
    def trainer(name: str) -> Trainer:
        def auto(_: Any, steps: Any) -> Any:
            if name == "auto, Muon's":
                return polyax.auto(steps, preconditioner="muon")
            return polyax.auto(steps, block_size=int(name.split()[-1]))

        return Trainer(workload, setup, entries.TUNED.get(name, auto))

    def runs(name: str, trial: Any, seeds: int) -> np.ndarray:
        """The validation loss and the seconds of each seed."""
        stored, steps = report.load(arguments.output), round(trial[2] * workload.steps)
        found = stored.setdefault(f"{count} {name} {trial[0]:g} {steps}", [])
        for seed in range(len(found), seeds):
            found.append([*map(report.rounded, trainer(name)(trial[:2], seed, steps)[:2])])
            print(name, trial[0], steps, found[-1], file=sys.stderr)
            report.save(arguments.output, stored)
        return np.nan_to_num(np.array(found[:seeds], float), nan=np.inf)

    def tuned(name: str, share: float, start: int) -> float:
        return tune(lambda *job: runs(name, *job)[:, 0], [entries.LINEAR], share, 1, start, 1)[0]

    rate = tuned("AdamW", 1.0, -5)
    goal = runs("AdamW", (rate, entries.LINEAR, 1.0), arguments.seeds)
    rows = []

    def race(name: str, rate: float, seeds: int) -> None:
        """From half the steps, finds the shortest run that reaches the goal. One seed runs once."""

        def reaches(share: float) -> bool:
            found = runs(name, (rate, entries.LINEAR, share), seeds)
            losses, ratio = found[:, 0], found[:, 1].mean() / goal[:, 1].mean()
            spread = f" ({losses.min():.3f} to {losses.max():.3f})" * (seeds > 1)
            figures = f"{ratio:.2f}", f"{losses.mean():.3f}{spread}"
            rows.append([name, seeds, share, *figures])
            return losses.mean() <= goal[:seeds, 0].mean()

        early = reaches(0.5)
        if seeds > 1:
            all(map(reaches, _SHORTER)) if early else any(map(reaches, _LONGER))

    race(f"auto, blocks of {arguments.block_size}", 1.0, arguments.seeds)
    race("auto, Muon's", 1.0, arguments.seeds)
    race("Muon", tuned("Muon", 0.5, place_of(rate)), arguments.seeds)
    for size in arguments.other_sizes:
        race(f"auto, blocks of {size}", 1.0, 1)
    print(f"AdamW at {rate:g}: losses {goal[:, 0].round(3)} in {goal[:, 1].round(1)} s")
    print(report.table(["", "seeds", "steps / AdamW's", "seconds / AdamW's", "loss"], rows))


if __name__ == "__main__":
    main()
