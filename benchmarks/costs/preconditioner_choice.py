"""Whether the preconditioner that `fit` chooses is within 1.25 times the seconds of the other.

On each pretrained workload, the other gets a run of its own that takes 0.8 of the seconds of the
chosen one. The choice holds if that run ends at a higher loss. Times leave out compiling.
"""

import dataclasses
import math
import time
from typing import Any

import jax

import polyax
from benchmarks import data, report
from benchmarks.no_tuning.run import in_parallel
from benchmarks.no_tuning.training import Trainer
from benchmarks.no_tuning.workloads import WORKLOADS
from polyax._fit.model import cost

_MARGIN = 1.25
_PROBE = 20
_ADAM = {"preconditioner": "adam"}
_BLOCKS = {"block_size": 32}


def _measure(job: tuple[str, Any]) -> list[Any]:
    name, folder = job
    workload = WORKLOADS[name]
    key = jax.random.key(0)
    setup = workload.load(folder)
    steps = workload.steps
    params = setup.init(key)
    batch = [x[: workload.batch_size] for x in setup.training]
    gradient = jax.make_jaxpr(jax.grad(setup.loss))(params, batch, key, setup.shared)
    choice = cost.choose(params, cost.work_of(gradient), steps, jax.default_backend())
    other = _BLOCKS if choice == _ADAM else _ADAM

    def trainer(options: dict[str, Any]) -> Trainer:
        longer = dataclasses.replace(workload, steps=4 * steps)
        return Trainer(longer, setup, lambda _, n: polyax.auto(n, **options), time.process_time)

    ours = trainer(choice)((), 0, steps)
    rival = trainer(other)
    theirs = rival((), 0, allowed := _PROBE)
    for _ in range(2):  # the first steps cost more, so one estimate gives too short a run
        allowed = min(math.ceil(allowed * ours.seconds / _MARGIN / theirs.seconds), 4 * steps)
        theirs = rival((), 0, allowed)
    return [
        name,
        *choice.values(),
        f"{ours.final:.3f}",
        *other.values(),
        f"{allowed} of {steps}",
        f"{theirs.seconds / ours.seconds:.2f}",
        f"{theirs.final:.3f}",
    ]


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    jobs = [(name, arguments.data_dir) for name, found in WORKLOADS.items() if found.usual_rate]
    header = ["", "chosen", "loss", "other", "its steps", "its share of the seconds", "its loss"]
    print(report.machine())
    print(report.table(header, in_parallel(_measure, jobs, arguments.workers)))


if __name__ == "__main__":
    main()
