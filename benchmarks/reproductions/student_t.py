"""Sparse Student-t regression (§3.7.3, Figure 3.4), with a quarter of the rows and columns.

λ is raised from 0.001 to 0.004 to match. The step and batch sizes are those of Table 3.2. Shrinking
makes the mean loss four times as curved, so SNSPP also runs at a quarter of its step. It counts the
passes to 1.0001 times the objective that "auto" finds. The paper compares seconds, and a pass of
SNSPP is more work than one of SAGA.
"""

import warnings

import numpy as np

import polyax
from benchmarks import report

# Rows keep their length when the matrix shrinks, so the paper's step sizes carry over. The mean
# loss's gradient and curvature grow fourfold, so the strength does too. That curvature limits
# SNSPP's step, which is therefore also tried at a quarter of the paper's.
ROWS = 1000
HELD_OUT = 100
COLUMNS = 1250
STRENGTH = 4e-3
PASSES = 100
# Table 3.2: the step size and the batch size, for each number of degrees of freedom.
SETTINGS = {
    0.5: {
        "snspp": (1.05, 20),
        "saga": (2.5e-3, 1),
        "svrg": (0.14, 40),
        "prox_adagrad": (0.032, 40),
    },
    1.0: {"snspp": (3.0, 20), "saga": (0.015, 4), "svrg": (0.12, 20), "prox_adagrad": (0.03, 20)},
    2.0: {"snspp": (7.0, 20), "saga": (0.2, 20), "svrg": (0.4, 20), "prox_adagrad": (0.032, 40)},
}
# The passes in an epoch. SNSPP's is a full gradient and ten batches.
COSTS = {"snspp": 1 + 10 * 20 / ROWS, "saga": 1, "svrg": 2, "prox_adagrad": 1}


def design(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A matrix with singular values from 1 to 15, and its product with 20 non-zero parameters."""
    uniform = rng.uniform(-1, 1, (ROWS + HELD_OUT, COLUMNS))
    left, values, right = np.linalg.svd(uniform, full_matrices=False)
    features = left * (1 + 14 * (values - values.min()) / np.ptp(values)) @ right
    return features, features[:, rng.choice(COLUMNS, 20, replace=False)] @ rng.standard_normal(20)


def compare(features: np.ndarray, targets: np.ndarray, nu: float) -> list[list[str]]:
    loss = polyax.losses.student_t(nu)
    penalty = polyax.regularizers.l1(STRENGTH)
    problem = polyax.linear_problem(features[:ROWS], targets[:ROWS], loss, penalty)
    reference = polyax.solve(problem)
    rows = []
    runs = [(method, *setting) for method, setting in SETTINGS[nu].items()]
    runs.insert(1, ("snspp", runs[0][1] / 4, runs[0][2]))
    for method, rate, size in runs:
        cost = COSTS[method]
        options = {"learning_rate": rate, "batch_size": size, "max_epochs": int(PASSES / cost)}
        with warnings.catch_warnings(action="ignore", category=polyax.ConvergenceWarning):
            fit = polyax.solve(problem, method, tol=1e-4, **options)
        gaps = fit.history["objective"] / reference.objective - 1
        near = np.flatnonzero(gaps <= 1e-4)
        passes = f"{cost * near[0]:.0f}" if near.size else f"{gaps.min():.0e} after {PASSES}"
        errors = features[ROWS:] @ fit.params - targets[ROWS:]
        test_loss = np.log1p(errors**2 / nu).mean()
        rows.append([f"{nu:g}", method, f"{rate:g}", passes, f"{test_loss:.4f}"])
    return rows


def main() -> None:
    rng = np.random.default_rng(0)
    rows = []
    features, signal = design(rng)
    for nu in SETTINGS:
        rows += compare(features, signal + 0.1 * rng.standard_t(nu, signal.size), nu)
    print(report.table(["ν", "method", "step size", "passes", "test loss"], rows))


if __name__ == "__main__":
    main()
