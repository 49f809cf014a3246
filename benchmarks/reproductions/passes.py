"""Passes over the data, at the theory's settings, on ℓ2-regularized logistic regression.

An epoch of BS-SVRG or Katyusha is three passes. The loss is logistic for all, though Zhou compares
the two Point-SAGAs on ridge regression. In the identity matrix of Table 4.1, with random labels,
no rows share a column. In news20, many do.
"""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import polyax
from benchmarks import data, report
from benchmarks.reproductions import baselines
from benchmarks.solvers import race
from polyax._problems.problem import objective_of
from polyax._solvers import sparse
from polyax._solvers.options import Options

LIMIT = 450


def count(gaps: Iterable[tuple[int, float]], wanted: float, limit: int = LIMIT) -> str:
    for passes, gap in gaps:
        if gap <= wanted:
            return str(passes)
        if passes >= limit or not np.isfinite(gap):
            break
    return f"{gap:.0e} after {passes}"


def objectives(course: race.Course, method: Any, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return polyax.solve(course.problem(), method, **options).history["objective"]


def acceleration(name: str, folder: Any) -> list[str]:
    """Zhou, 2022, Figure 2.2: passes to a gap of 1e-8 at μ = 1e-8."""
    features, labels = data.unit_rows(name, folder)
    course = race.Course(features.toarray(), labels, l2=1e-8)
    optimum = course.optimum()
    row = [name]
    rate = 1 / (2 * (1e-8 * len(labels) + 0.25))
    for method, cost in [("saga", 1), ("bs_svrg", 3), ("bs_saga", 1), ("bs_point_saga", 1)]:
        options = {"batch_size": 1, "max_epochs": LIMIT // cost, "tol": 1e-7}
        values = objectives(
            course, method, learning_rate=rate if method == "saga" else None, **options
        )
        row.append(count(zip(itertools.count(0, cost), values - optimum), 1e-8))
    for baseline in (baselines.katyusha, baselines.point_saga):
        points = baseline(labels[:, None] * course.features, 1e-8)
        row.append(count(((passes, course.objective(x) - optimum) for passes, x in points), 1e-8))
    return row


def correction(features: Any, labels: np.ndarray, mu: float) -> list[str]:
    """Zhou, 2022, §4.3: SS-Acc-SVRG's passes to a gap of 1e-5, with and without the correction."""
    course = race.Course(features, labels, l2=mu)
    problem = objective_of(course.problem())
    optimum = course.optimum(1e-7)
    row = []
    for corrected in (True, False):
        options = Options("ss_acc_svrg", None, None, 0, 0.0, 1, np.random.default_rng(0))
        with jax.enable_x64():
            start = problem.evaluate(problem.origin)
            epochs = sparse.accelerated(problem, start, options, correction=corrected)
            gaps = zip(itertools.count(3, 3), (now.objective - optimum for now in epochs))
            row.append(count(gaps, 1e-5, 3000))
    return row


def identity(size: int = 100_000) -> tuple[Any, np.ndarray]:
    """Zhou, 2022, Table 4.1: the identity matrix with random labels. No two rows share a column."""
    labels = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return scipy.sparse.identity(size, format="csr"), labels


def moving_target(folder: Any) -> list[list[str]]:
    """Gower, Defazio and Rabbat, Table 1: the objective on mushrooms-l2 after 50 epochs."""
    features, labels = data.libsvm("mushrooms", folder)
    features = np.c_[features.toarray(), np.ones(n := len(labels))]
    course = race.Course(features, 2 * labels - 3, l2=22 / n)
    optimum = course.optimum()
    methods = {
        "SP": polyax.sp(),
        "TAPS, told the optimum": polyax.taps(n, optimum),
        "MOTAPS, γ = 1 and γ_τ = 0.01": polyax.motaps(n, 1.0, 0.01),
        "MOTAPS, rule of thumb": polyax.motaps(n, **polyax.motaps_rates(22 / n)),
        'the method "motaps"': "motaps",
    }
    rows = [["optimum", f"{optimum:.5f}"]]
    for name, method in methods.items():
        runs = [objectives(course, method, batch_size=1, max_epochs=50, seed=s) for s in range(3)]
        rows.append([name, ", ".join(f"{run[-1]:.5f} ({run.min():.5f})" for run in runs)])
    return rows


def main() -> None:
    parser = data.parser(__doc__)
    parts = ["moving_target", "identity", "correction", "acceleration"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    folder = arguments.data_dir
    print(report.machine())
    if "moving_target" in arguments.parts:
        print(
            report.table(
                ["mushrooms-l2", "last (best) epoch of three seeds"], moving_target(folder)
            ),
            flush=True,
        )
    if "identity" in arguments.parts:
        header = ["μ on the identity", "with the correction", "without"]
        print(report.table(header, [[1e-7, *correction(*identity(), 1e-7)]]), flush=True)
    if "correction" in arguments.parts:
        news = data.unit_rows("news20", folder)
        rows = [[mu, *correction(*news, mu)] for mu in (1e-6, 1e-7, 1e-8, 1e-9)]
        print(report.table(["μ on news20", "with the correction", "without"], rows), flush=True)
    if "acceleration" in arguments.parts:
        header = ["", "SAGA", "BS-SVRG", "BS-SAGA", "BS-Point-SAGA", "Katyusha", "Point-SAGA"]
        print(report.table(header, [acceleration(name, folder) for name in ("a9a", "w8a")]))


if __name__ == "__main__":
    main()
