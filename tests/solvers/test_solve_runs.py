"""How a run starts, stops and reports."""

import logging
import signal
import threading

import jax
import numpy as np
import optax
import pytest
from support import assert_close, sample

import polyax
from polyax import ConvergenceWarning, linear_problem, losses, regularizers, solve

FEATURES, TARGETS = sample()


def lasso(strength=0.1, **options):
    return linear_problem(FEATURES, TARGETS, losses.squared(), regularizers.l1(strength), **options)


def ridge(strength=0.1, **options):
    penalty = regularizers.squared_l2(strength)
    return linear_problem(FEATURES, TARGETS, losses.squared(), penalty, **options)


def test_a_warm_start_at_the_solution_takes_no_epoch():
    first = solve(lasso(intercept=True))
    again = solve(lasso(intercept=True), "saga", init=first)
    assert (first.epochs > 0, again.epochs, again.converged) == (True, 0, True)
    assert_close([again.params, again.intercept], [first.params, first.intercept], 1e-12)


def test_zero_converges_where_it_is_the_solution():
    solution = solve(lasso(100.0))
    assert solution.converged
    assert not solution.params.any()


def test_history_progress_and_plot(capsys):
    solution = solve(lasso(), "saga", progress=True)
    assert "residual" in capsys.readouterr().err
    assert {column.size for column in solution.history.values()} == {solution.epochs + 1}
    assert_close(solution.history["objective"][0], np.mean(TARGETS**2), 1e-12)
    (line,) = polyax.plot.convergence(solution).lines
    assert_close(line.get_ydata()[[0, -1]], np.array([1, solution.residual]), 1e-12)


@pytest.mark.parametrize(
    ("options", "cause"), [({"learning_rate": 50.0}, "diverged"), ({"max_epochs": 2}, "ran out")]
)
def test_a_failure_warns_and_returns_the_best_point(options, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        solution = solve(lasso(), "saga", **options)
    x = solution.params
    assert not solution.converged
    assert solution.objective == np.nanmin(solution.history["objective"])
    assert_close(solution.objective, np.mean((FEATURES @ x - TARGETS) ** 2) + 0.1 * abs(x).sum())


def test_iterates_that_stand_still_have_not_converged():
    with pytest.warns(ConvergenceWarning):
        assert solve(lasso(), optax.sgd(0.0), max_epochs=5).residual == 1


@pytest.mark.parametrize(
    ("problem", "method"),
    [(lasso, "auto"), (lasso, "snspp"), (lasso, "saga"), (lasso, "svrg"), (ridge, "bs_svrg")],
)
def test_another_strength_compiles_nothing(problem, method, caplog):
    def compilations(strength):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            solve(problem(strength), method)
        return caplog.text.count("Compiling")

    jax.clear_caches()
    assert (compilations(0.1) > 0) == (method not in ("auto", "snspp"))
    assert compilations(0.2) == 0


@pytest.mark.parametrize(("method", "threads"), [("saga", 1), ("as_acc_svrg", 2)])
def test_ctrl_c_raises_with_the_best_point_and_leaves_no_worker(method, threads):
    with pytest.warns(ConvergenceWarning):
        solve(ridge(), method, threads=threads, max_epochs=1)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(ridge(), method, tol=0.0, max_epochs=10**6, threads=threads)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert caught.value.solution.objective < np.mean(TARGETS**2)
    assert not [thread for thread in threading.enumerate() if "polyax" in thread.name]


@pytest.mark.parametrize(
    ("problem", "method", "options", "cause"),
    [
        (lasso(), "sagaa", {}, 'mean "saga"'),
        (lasso(), "bs_svrg", {}, 'smooth problem.*"saga"'),
        (lasso(), "ss_acc_svrg", {}, "smooth problem"),
        (ridge(0.0), "g_tm", {}, 'μ is 0.*"m_ogm_g"'),
        (ridge(intercept=True), "bs_saga", {}, "no intercept"),
        (ridge(), "nag", {"learning_rate": 100.0}, "below μ"),
        (ridge(), "nag", {"batch_size": 4}, "full gradients"),
        (ridge(), "saga", {"threads": 2}, "as_acc_svrg"),
        (ridge(), "auto", {"init": np.ones(3)}, "shape"),
        (ridge(), "auto", {"tol": -1}, "tol"),
        (ridge(), optax.sgd(0.1), {"learning_rate": 0.1}, "your optimizer"),
    ],
)
def test_a_method_that_does_not_fit_says_why(problem, method, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve(problem, method, **options)


@pytest.mark.slow
def test_a_table_that_cannot_fit_is_refused():
    problem = polyax.finite_sum(lambda x, y: (x[0] - y[0]) ** 2, np.ones(10**6), np.zeros(10**6))
    with pytest.raises(MemoryError, match="GiB"):
        solve(problem, polyax.saga(0.1, 10**6))
