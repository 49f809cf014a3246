"""SP, TAPS and MOTAPS against SAG and SVRG on mushrooms (Gower, Defazio and Rabbat, §6.2).

SAG and SVRG take the paper's step of 1/2L, where L is the largest smoothness of a row. An epoch of
SVRG is two passes. A gap is the median of three seeds.
"""

import warnings
from typing import Any

import numba
import numpy as np

import polyax
from benchmarks import data, report
from benchmarks.solvers import race

PASSES = (10, 50)
SEEDS = 3


@numba.njit(fastmath=True)
def _sag_pass(
    rows: np.ndarray, order: np.ndarray, l2: float, rate: float, x: np.ndarray, slopes: np.ndarray
) -> None:
    mean = slopes @ rows / len(rows)
    for i in order:
        change = -1 / (1 + np.exp(rows[i] @ x)) - slopes[i]
        slopes[i] += change
        for j in range(x.size):
            mean[j] += change * rows[i, j] / len(rows)
            x[j] -= rate * (mean[j] + l2 * x[j])


def sag(course: race.Course, rate: float, seed: int) -> np.ndarray:
    """The objective by pass, from a table of zeros and with the penalty's gradient exact."""
    rows = course.targets[:, None] * course.features
    rng = np.random.default_rng(seed)
    x = np.zeros(rows.shape[1])
    slopes = np.zeros(len(rows))
    values = [course.objective(x)]
    for _ in range(max(PASSES)):
        _sag_pass(rows, rng.integers(len(rows), size=len(rows)), course.l2, rate, x, slopes)
        values.append(course.objective(x))
    return np.array(values)


def gaps(course: race.Course) -> dict[str, np.ndarray]:
    """Each method's median distance from the least objective, after each number of `PASSES`."""
    problem = course.problem()
    optimum = course.optimum()
    n = len(course.targets)
    rate = 1 / (2 * (np.max(np.sum(course.features**2, axis=1)) / 4 + course.l2))

    def run(method: Any, cost: int = 1, **options: Any) -> list[np.ndarray]:
        options |= {"batch_size": 1, "max_epochs": max(PASSES) // cost, "tol": 0.0}
        with warnings.catch_warnings(action="ignore", category=polyax.ConvergenceWarning):
            fits = [polyax.solve(problem, method, seed=seed, **options) for seed in range(SEEDS)]
        return [np.repeat(fit.history["objective"], cost) for fit in fits]

    curves = {
        "SAG": [sag(course, rate, seed) for seed in range(SEEDS)],
        "SVRG": run("svrg", 2, learning_rate=rate),
        "SP": run(polyax.sp()),
        "SP, with steps of at most 1": run(polyax.sps(1.0)),
        "TAPS, with a target of 0": run(polyax.taps(n)),
        "MOTAPS, rule of thumb": run(polyax.motaps(n, **polyax.motaps_rates(course.l2))),
    }
    return {
        name: np.median([values[list(PASSES)] for values in runs], axis=0) - optimum
        for name, runs in curves.items()
    }


def main() -> None:
    features, labels = data.libsvm("mushrooms", data.parser(__doc__).parse_args().data_dir)
    features = np.c_[features.toarray(), np.ones(n := len(labels))]
    strong, weak = (gaps(race.Course(features, 2 * labels - 3, l2=l2)) for l2 in (1 / n, 1 / n**2))
    header = [f"λ = {l2}, {passes} passes" for l2 in ("1/n", "1/n²") for passes in PASSES]
    rows = [[name, *(f"{gap:.0e}" for gap in (*strong[name], *weak[name]))] for name in strong]
    print(report.table(["gap", *header], rows))


if __name__ == "__main__":
    main()
