"""Seconds to 1.0001 times the optimum of two dense ℓ1 problems."""

import functools

import skglm
from sklearn import linear_model

from benchmarks import data, race, report


def main() -> None:
    folder = data.parser(__doc__).parse_args().data_dir
    tall = race.Course(*data.fashion_halves(folder), l1=0.02)
    wide = race.Course(*data.polynomial(), l1=0.01, logistic=False)
    print(report.machine())
    for name, course in {"fashion-l1": tall, "polynomial": wide}.items():
        target = 1.0001 * (optimum := course.optimum())
        times = {m: race.ours(course, target, m, 5, tol=1e-5) for m in ("auto", "snspp")}
        times["saga"] = race.ours(course, target, "saga", 1, tol=1e-4, max_epochs=40)
        ladder, plain = [1e-2 / 2**rung for rung in range(20)], {"fit_intercept": False}
        if course.logistic:
            times["liblinear"] = race.scikit_learn(course, target, "liblinear", 4e-3)
            times["scikit-learn SAGA"] = race.scikit_learn(course, target, "saga", 20)
            model = functools.partial(skglm.SparseLogisticRegression, course.l1, **plain)
        else:
            lasso = functools.partial(linear_model.Lasso, course.l1 / 2, max_iter=10**5, **plain)
            times["scikit-learn Lasso"] = race.peer(
                course, target, lambda t, m=lasso: m(tol=t), ladder
            )
            model = functools.partial(skglm.Lasso, course.l1 / 2, **plain)
        model().fit(course.features[:200], course.targets[:200])  # compiles
        times["skglm"] = race.peer(course, target, lambda t, m=model: m(tol=t), ladder)
        print(
            report.table([f"{name}, optimum {optimum:.8f}", "seconds"], times.items()), flush=True
        )


if __name__ == "__main__":
    main()
