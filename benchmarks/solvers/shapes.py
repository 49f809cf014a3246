"""Whole calls of the estimators against scikit-learn's, on shapes that the grid lacks.

Each family has two sizes, ten times apart. The features are standard normal, or for the lassos
also correlated. The two libraries take turns, each at its default tolerance, after one call that
imports and compiles. Memory is the peak that NumPy allocates during a call.
"""

import argparse
import time
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import linear_model

from benchmarks import data, report
from polyax import regularizers
from polyax.estimators import Classifier, Regressor, RegressorCV


def cases(rng: np.random.Generator) -> Iterator[tuple[str, Any, Any, np.ndarray, np.ndarray]]:
    """A name, our model, the peer, features and targets."""

    def draw(rows: int, columns: int, outputs: int, dtype: Any = float) -> tuple[Any, Any]:
        features = rng.standard_normal((rows, columns), dtype)
        signal = features @ rng.standard_normal((columns, outputs), dtype) / columns**0.5
        return features, np.squeeze(2 * signal + rng.standard_normal((rows, outputs), dtype))

    for rows in (10_000, 100_000):
        for targets in (10, 100, 500):
            models = Regressor(strength=2 / rows), linear_model.Ridge()
            yield f"ridge, {rows:,} × 100, {targets} targets", *models, *draw(rows, 100, targets)
    for rows in (5000, 50_000):
        for classes in (10, 30, 45, 50):
            features, scores = draw(rows, 50, classes)
            models = Classifier(strength=1 / rows), linear_model.LogisticRegression()
            labels = scores.argmax(axis=1)
            yield f"multinomial, {rows:,} × 50, {classes} classes", *models, features, labels
    for rows in (100_000, 1_000_000):
        models = Regressor(strength=2 / rows), linear_model.Ridge()
        yield f"ridge, {rows:,} × 50, float32", *models, *draw(rows, 50, 1, np.float32)
    for rows in (2000, 20_000):
        models = RegressorCV(regularizer=regularizers.l1(2.0)), linear_model.LassoCV()
        yield f"lasso by 5 folds, {rows:,} × 200", *models, *draw(rows, 200, 1)
        yield f"the same, correlated by 0.6, {rows:,} × 200", *models, *data.correlated(rows, 200)
    for rows, columns in [
        (10_000, 100),
        (100_000, 100),
        (10_000, 500),
        (100_000, 500),
        (30_000, 1500),
    ]:
        features, targets = data.correlated(rows, columns)
        largest = abs((targets - targets.mean()) @ features).max() / rows
        for divisor in (10, 1000):
            ours = Regressor(regularizer=regularizers.l1(2.0), strength=largest / divisor)
            peer = linear_model.Lasso(largest / divisor, precompute=True)
            yield (
                f"tall lasso, {rows:,} × {columns}, λ_max/{divisor}",
                ours,
                peer,
                features,
                targets,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--only", default="", help="a part of the names to run")
    arguments = parser.parse_args()
    rows = []
    for name, *models, features, targets in cases(np.random.default_rng(0)):
        if arguments.only not in name:
            continue
        times = np.zeros((1 + arguments.turns, 2))
        peaks = []
        for turn, side in np.ndindex(times.shape):
            began = time.perf_counter()
            models[side].fit(features, targets)
            times[turn, side] = time.perf_counter() - began
        for model in models:
            tracemalloc.start()
            model.fit(features, targets)
            peaks.append(tracemalloc.get_traced_memory()[1] / (features.nbytes + targets.nbytes))
            tracemalloc.stop()
        (solution,) = getattr(models[0], "solutions_", None) or [models[0].solution_]
        ratios = times[1:, 0] / times[1:, 1]
        rows.append(
            [
                name,
                f"{1e3 * np.median(times[1:, 0]):.0f}",
                f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
                "{:.2f}, {:.2f}".format(*peaks),
                f"{solution.gap / solution.objective:.0e}",
            ]
        )
    header = ["", "ms", "times scikit-learn's", "memory / data: ours, theirs", "relative gap"]
    print(report.machine(), report.table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
