"""Seconds to a gap of 1e-5 on sparse ℓ2-regularized logistic regression, with unit rows.

The ridge is 1e-8, and set-up counts. Polyax's time is read from its history, and a peer is fitted
ever more strictly until it gets there.
"""

from benchmarks import data, report
from benchmarks.solvers import race

# Where the ladders of scikit-learn's liblinear, L-BFGS and SAGA start; see `race.scikit_learn`.
STARTS = {
    "news20": (8e-4, 2e-6, 1100),
    "w8a": (2e-3, 2e-6, 100),
    "a9a": (2e-3, 8e-6, 12),
    "generated": (2, 30, 8),
}


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=STARTS, default=list(STARTS))
    arguments = parser.parse_args()
    print(report.machine())
    for name in arguments.problems:
        if generated := name == "generated":
            course = race.Course(*data.power_law(10**6), l2=1e-7)
        else:
            course = race.Course(*data.unit_rows(name, arguments.data_dir), l2=1e-8)
        target = (optimum := course.optimum(1e-6)) + 1e-5
        times = {"auto": race.ours(course, target, "auto", 1 if generated else 5, tol=1e-5)}
        epochs = {"news20": 300, "generated": 14}.get(name, 110)
        for method, threads in [("ss_acc_svrg", 1), ("as_acc_svrg", 2)]:
            options = {"threads": threads, "max_epochs": epochs, "tol": 0.0}
            times[f"{method}, {threads}"] = race.ours(course, target, method, 1, **options)
        for solver, start in zip(("liblinear", "lbfgs", "saga"), STARTS[name], strict=True):
            times[solver] = race.scikit_learn(course, target, solver, start)
        print(
            report.table([f"{name}, optimum {optimum:.8f}", "seconds"], times.items()), flush=True
        )


if __name__ == "__main__":
    main()
