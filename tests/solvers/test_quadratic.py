"""The parts of a proximal Newton step, each against dense linear algebra."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from polyax import linear_problem, losses, regularizers, solve
from polyax._problems.penalty import Entrywise
from polyax._problems.problem import objective_of
from polyax._solvers.linear import quadratic, sampling
from polyax._solvers.linear.hessians import DenseHessian, SparseHessian, WideHessian
from polyax._solvers.linear.shrinking_system import ShrinkingSystem
from polyax._solvers.linear.working_set import WorkingSet
from polyax.losses._bound import Curvature


@given(seed=st.integers(0, 999))
def test_a_shrinking_system_equals_a_new_solve(seed):
    rng = np.random.default_rng(seed)
    factor, free = rng.standard_normal((20, 12)), np.arange(12) != 3
    matrix = factor.T @ factor
    system = ShrinkingSystem(matrix[np.ix_(free, free)], free)
    for leaving in ([], [7], [0, 11], [5]):
        free, target = free & ~np.isin(np.arange(12), leaving), rng.standard_normal(12)
        assert system.covers(free)
        expected = np.zeros(12)
        expected[free] = np.linalg.solve(matrix[np.ix_(free, free)], target[free])
        assert_close(system.solve(free, target), expected, 1e-9)
    assert not system.covers(free | (np.arange(12) == 7))
    assert not system.covers(free | (np.arange(12) == 3))


@pytest.mark.parametrize("form", ["dense", "sparse", "wide"])
@pytest.mark.parametrize("seed", range(3))
def test_groups_of_uneven_columns_reach_cvxpys_point(form, seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((15, 9)) * (rng.random((15, 9)) < 0.6) * np.logspace(-1, 1, 9)
    own, gradient = rng.random(15), rng.standard_normal(15) @ columns
    starts, gram, floor = np.array([0, 4, 5, 9]), columns.T * own @ columns, np.full(9, 1e-14)
    runs = WorkingSet(np.arange(9), starts, np.array([0.2, 0.5, 3.0]), Entrywise(0.05))
    hessian = {
        "dense": lambda: DenseHessian(gram.copy(), runs, floor),
        "wide": lambda: WideHessian(columns.T, Curvature(own), runs, floor),
        "sparse": lambda: SparseHessian(
            scipy.sparse.csc_array(columns),
            np.arange(9),
            np.zeros(9, int),
            Curvature(own),
            runs,
            floor,
        ),
    }[form]()
    blocks = gram * (runs.labels[:, None] == runs.labels)
    assert np.linalg.eigvalsh(np.diag(hessian.bounds) - blocks).min() > -1e-9

    x = cp.Variable(9)
    groups = sum(
        s * cp.norm(x[a:b]) for s, a, b in zip(runs.strengths, starts, starts[1:], strict=False)
    )
    model = cp.quad_form(x, cp.psd_wrap(gram)) / 2 + gradient @ x + 0.05 * cp.norm1(x) + groups
    best = cp.Problem(cp.Minimize(model)).solve(cp.CLARABEL)
    with np.errstate(all="ignore"):
        x.value = quadratic.minimize(hessian, runs, np.zeros(9), gradient, 1e-8)
    assert_close(model.value, best, 1e-6)


@pytest.mark.parametrize("classes", [4, 30])
def test_a_sampled_softmax_hessian_is_unbiased(classes):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((600, 3)) * [1, 10, 0.1]
    loss = losses.cross_entropy(classes)
    problem = objective_of(linear_problem(features, np.arange(600) % classes, loss))
    outputs = rng.standard_normal((600, classes))
    shares = scipy.special.softmax(outputs, axis=1)
    exact = sum(
        np.kron(np.outer(a, a), np.diag(p) - np.outer(p, p))
        for a, p in zip(features, shares, strict=True)
    )
    places = np.flatnonzero(rng.random(3 * classes) < 0.7)
    exact = exact[np.ix_(places, places)] / 600
    arguments = (
        problem.data.products,
        problem.data.row_sizes,
        problem.losses.curvature(outputs),
        *np.divmod(places, classes),
    )
    scales = np.outer(*[np.diag(exact) ** -0.5] * 2)
    assert_close(scales * sampling.hessian(*arguments, 1e9, rng), scales * exact, 1e-10)
    estimates = [sampling.hessian(*arguments, 100, rng) for _ in range(100)]
    assert abs(scales * (estimates[0] - exact)).max() > 0.05
    assert abs(scales * (np.mean(estimates, axis=0) - exact)).max() < 0.1


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_interleaved_groups_take_as_few_epochs_as_sorted_ones(layout):
    rng = np.random.default_rng(0)
    features, labels = (
        rng.normal(size=(30, 90)) + 3 * rng.normal(size=(30, 1)),
        rng.random(30) > 0.5,
    )
    groups = np.arange(90) % 18

    def fit(order, **options):
        penalty = regularizers.group_lasso(0.003, groups[order])
        matrix = layout(features[:, order])
        return solve(linear_problem(matrix, labels, losses.logistic(), penalty), **options)

    order = np.argsort(groups)
    expected = fit(order)
    found = fit(slice(None), max_epochs=expected.epochs + 2)
    assert_close(found.params[order], expected.params, 1e-4)
