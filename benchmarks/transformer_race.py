"""How soon `auto` reaches tuned AdamW's last loss, on a transformer of a million parameters."""

import time
from pathlib import Path
from typing import Any

import jax

import polyax
from benchmarks import data, report
from benchmarks.no_tuning import entries, models
from benchmarks.no_tuning.training import Setup, Trainer, Workload
from benchmarks.no_tuning.tuning import rate_at
from benchmarks.no_tuning.workloads import text
from benchmarks.no_tuning.workloads.supervised import split, supervised


def load(folder: Path) -> Setup:
    size, rows = text.windows(folder, 32)
    model = models.Transformer(size, width=128, depth=5, heads=4)
    return supervised(model, *split(-1000, rows[:, :-1], rows[:, 1:]))


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--steps", type=int, default=600)
    arguments = parser.parse_args()
    workload, rows = Workload(load, arguments.steps, 32, "cross entropy"), []
    setup = load(arguments.data_dir)
    count = sum(x.size for x in jax.tree.leaves(jax.eval_shape(setup.init, jax.random.key(0))))
    print(f"{report.machine()}\n{count:,} parameters")

    def runner(name: str, make: Any) -> Any:
        trainer = Trainer(workload, setup, make)
        trainer((1.0, 0.0), 0, 0)  # compiles

        def run(setting: tuple[float, float], steps: int) -> float:
            began, (loss, _) = time.perf_counter(), trainer(setting, 0, steps)
            rows.append(
                [name.format(*setting), steps, f"{time.perf_counter() - began:.1f}", f"{loss:.3f}"]
            )
            print(*rows[-1], flush=True)
            return loss

        return run

    adamw, losses, best = runner("AdamW at {:g}, decay {:g}", entries.TUNED["AdamW"]), {}, -5
    while missing := [place for place in (best, best - 1, best + 1) if place not in losses]:
        losses |= {
            place: adamw((rate_at(place), entries.LINEAR), workload.steps) for place in missing
        }
        best = min(losses, key=lambda place: losses[place])
    goal = min(losses[best], adamw((rate_at(best), entries.COSINE), workload.steps))
    auto = runner("auto", lambda _, steps: polyax.auto(steps))
    for share in (0.4, 0.5, 0.6, 0.8, 1.0):
        if auto((1.0, 0.0), round(share * workload.steps)) <= goal:
            break
    print(
        report.table(
            ["decay 0 is linear, and 1 cosine", "steps", "seconds", "validation loss"], rows
        )
    )


if __name__ == "__main__":
    main()
