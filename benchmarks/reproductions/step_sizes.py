"""The step sizes at which each method solves fashion-l1 (Schaipp, 2024, Figure 3.2).

A run has 40 epochs in batches of 280 to reach 1.0001 times the optimum.
"""

import numpy as np

from benchmarks import data, report
from benchmarks.solvers import race

RATES = 10 ** np.arange(-1.5, 1.6, 0.5)


def main() -> None:
    course = race.Course(*data.fashion_halves(data.parser(__doc__).parse_args().data_dir), l1=0.02)
    target = 1.0001 * course.optimum()
    rows = []
    for method in ("saga", "svrg", "snspp"):
        options = {"batch_size": 280, "tol": 5e-4, "max_epochs": 40}
        race.until(course, target, method, **options | {"learning_rate": 0.01, "max_epochs": 1})
        times = [race.until(course, target, method, learning_rate=r, **options)[0] for r in RATES]
        rows.append([method, *(f"{t:.1f}" if np.isfinite(t) else "–" for t in times)])
    print(report.machine())
    print(report.table(["seconds at the step size", *(f"{r:.2g}" for r in RATES)], rows))


if __name__ == "__main__":
    main()
