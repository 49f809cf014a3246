"""The sparse solvers, and the lock-free one's threads."""

import functools
import sys
import tracemalloc

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from convex import LOSSES, targets_for
from support import assert_close, sample

from polyax import linear_problem, losses, regularizers, solve
from polyax._problems.workers import Workers
from polyax._solvers.methods import METHODS
from polyax._solvers.sparse import kernels

FEATURES, SCORES = sample()
FEATURES[:, 2] = FEATURES[5] = 0
MATRIX = scipy.sparse.csr_array(FEATURES)


@pytest.mark.parametrize("name", [*LOSSES, "student_t"])
def test_every_method_gives_the_dense_answer(name):
    loss = LOSSES[name][0] if name in LOSSES else losses.student_t(9.0)
    targets, weights = targets_for(name, SCORES), np.arange(61) % 3
    general = ["auto", "snspp", "saga", "svrg"]
    for regularizer, intercept, methods in [
        (regularizers.elastic_net(0.02, 0.02), True, general),
        (regularizers.squared_l2(0.02), True, ["auto"]),
        (regularizers.squared_l2(0.02), False, ["ss_acc_svrg", "as_acc_svrg"] * (name in LOSSES)),
    ]:
        dense, sparse = (
            linear_problem(
                x, targets, loss, regularizer, intercept=intercept, sample_weight=weights
            )
            for x in (FEATURES, MATRIX)
        )
        expected = solve(dense)
        for method in methods:
            found = solve(sparse, method, max_epochs=5000, threads=1 + (method == "as_acc_svrg"))
            assert_close(
                [found.params, found.objective], [expected.params, expected.objective], 1e-5
            )


@pytest.mark.parametrize("method", ["auto", "saga", "svrg"])
def test_a_regularizer_without_a_kernel(method):
    model = SCORES, losses.squared(), regularizers.group_lasso(0.3, np.arange(8) // 2)
    expected = solve(linear_problem(FEATURES, *model)).params
    assert_close(solve(linear_problem(MATRIX, *model), method).params, expected)


@pytest.mark.filterwarnings("ignore::polyax.ConvergenceWarning")
@pytest.mark.parametrize("method", ["ss_acc_svrg", "as_acc_svrg"])
def test_one_thread_follows_algorithm_8_through_a_restart(method, monkeypatch):
    monkeypatch.setitem(METHODS, method, functools.partial(METHODS[method], omega=1.5))
    rows = np.delete(np.delete(FEATURES, 5, axis=0), 2, axis=1)[:20]
    rows, labels, mu = rows / np.linalg.norm(rows, axis=1)[:, None], np.sign(SCORES[:20]), 1e-3
    reach, m = 1 / (rows != 0).mean(axis=0), 40
    bound = 0.25 + mu * reach.max()
    theta = m**0.5 / ((bound / mu) ** 0.5 + m**0.5)
    phi, eta = (1 - theta) / bound, (1 - theta) / (bound * theta)
    length = int(np.ceil(3 * (bound / mu / m) ** 0.5))

    def gradient(x, i):
        slope = -labels[i] * scipy.special.expit(-labels[i] * rows[i] @ x)
        return slope * rows[i] + mu * (rows[i] != 0) * reach * x

    rng, (anchor, z), anchors = np.random.default_rng(0), np.zeros((2, 7)), []
    for epoch in range(length + 3):
        z = anchor if epoch % length == 0 else z
        full, chosen = np.mean([gradient(anchor, i) for i in range(20)], axis=0), rng.integers(m)
        order = np.r_[*(rng.integers(20, size=k, dtype=np.uint32) for k in (chosen, m - chosen))]
        for k, i in enumerate(order):
            y = theta * z + (1 - theta) * anchor - phi * reach * full
            anchors += [y] * int(k == chosen)
            z = z - eta * (gradient(y, i) - gradient(anchor, i) + (rows[i] != 0) * reach * full)
        anchor = anchors[-1] = np.mean(anchors, axis=0) if epoch == length - 1 else anchors[-1]
    points = np.array(anchors)
    objectives = np.logaddexp(0, -labels * (points @ rows.T)).mean(1) + mu / 2 * (points**2).sum(1)

    model = labels, losses.logistic(), regularizers.squared_l2(mu)
    problem = linear_problem(scipy.sparse.csr_array(rows), *model)
    history = solve(problem, method, tol=0.0, max_epochs=length + 3).history
    assert_close(history["objective"][1:], objectives, 1e-11)


def test_no_write_of_the_kernel_is_lost():
    """Every step adds exactly 1 to the same two entries."""
    matrix = scipy.sparse.csr_array(np.ones((1, 2)))
    one, steps = np.ones(1), np.zeros(10**6, np.uint32)
    rows = matrix.indptr, matrix.indices, matrix.data, one[:, None], 0 * one, one, 0, 0.0, (0,)
    records = np.zeros((2, 1, kernels.FIELDS))
    records[..., kernels.OFFSET] = 1
    with Workers(4) as workers:
        fixed = records, np.zeros((1, 1)), 1.0, True, workers.stop
        workers.map(lambda order: kernels.accelerated_steps(rows, order, *fixed), [steps] * 8)
    assert records[..., kernels.Y].tolist() == [[8e6], [8e6]]


@pytest.mark.slow
@pytest.mark.parametrize("threads", [2, 4])
def test_threads_that_hold_frequent_columns_back_reach_the_same_answer(threads, monkeypatch):
    monkeypatch.setattr(sys.modules["polyax._solvers.sparse.accelerated"], "_FREQUENT", 5)
    rng = np.random.default_rng(0)
    rare = scipy.sparse.random_array((30_000, 200), density=0.01, rng=rng)
    matrix = scipy.sparse.hstack([1 + rng.random((30_000, 3)), rare], "csr")
    problem = linear_problem(
        matrix, matrix @ rng.random(203), losses.squared(), regularizers.squared_l2(1e-3)
    )
    assert_close(solve(problem, "as_acc_svrg", threads=threads).params, solve(problem).params, 1e-4)


def test_an_error_in_one_worker_stops_the_others():
    @numba.njit(nogil=True)
    def spin(stop):
        for turn in range(10**11):
            if kernels._shared(stop, 0):
                return turn
        return -1

    turns = []
    with pytest.raises(ZeroDivisionError), Workers(2) as workers:
        workers.map(lambda part: turns.append(spin(workers.stop)) if part else 1 / part, [1, 0])
    assert len(turns) == 1
    assert turns[0] >= 0


@pytest.mark.filterwarnings("ignore::polyax.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "snspp", "saga", "svrg", "ss_acc_svrg"])
def test_one_long_row_is_neither_densified_nor_padded_to(method):
    size = 20_000
    matrix = scipy.sparse.vstack([np.full((1, size), 0.01), scipy.sparse.eye_array(size)], "csr")
    model = np.ones(size + 1), losses.squared(), regularizers.squared_l2(1e-4)
    solve(linear_problem(matrix, *model), method, max_epochs=1)
    tracemalloc.start()
    solution = solve(linear_problem(matrix, *model), method, max_epochs=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.objective < 1
    assert peak < 100 * 8 * size


def test_a_missing_numba_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    problem = linear_problem(MATRIX, SCORES, losses.squared(), regularizers.squared_l2(0.1))
    with pytest.raises(ModuleNotFoundError, match=r"polyax\[sparse\]"):
        solve(problem, "ss_acc_svrg")
    assert_close(solve(problem, "saga").params, solve(problem).params)
