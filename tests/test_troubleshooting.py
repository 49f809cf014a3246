"""Each remedy of the manual's page, on a case that shows its symptom."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import polyax
from polyax import Limit

pytestmark = pytest.mark.slow
STEPS = 200
_RNG = np.random.default_rng(0)
ROWS = np.float32(_RNG.standard_normal((2 * STEPS, 16, 8)))
NOISE = np.float32(0.1 * _RNG.standard_normal((2 * STEPS, 16)))
SOLUTION = np.float32(_RNG.standard_normal(8))


def error(x, step, solution=SOLUTION, shifts=None):
    shift = 0 if shifts is None else shifts[step]
    residuals = jnp.asarray(ROWS)[step] @ (x - solution) + jnp.asarray(NOISE)[step] + shift
    return jnp.mean(residuals**2)


def run(tx, loss=error, start=None, steps=STEPS, state=None, project=lambda x: x):
    def step(carry, number):
        value, gradient = jax.value_and_grad(loss)(carry[0], number)
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (project(optax.apply_updates(carry[0], updates)), state), polyax.diagnostics(state)

    start = jnp.zeros(8) if start is None else start
    carry = start, tx.init(start) if state is None else state
    (x, state), seen = jax.lax.scan(step, carry, jnp.arange(steps))
    return x, state, seen


def distance(x, solution=SOLUTION):
    return float(jnp.linalg.norm(x - solution) / jnp.linalg.norm(solution))


def test_a_run_that_is_over_goes_on_with_a_larger_number():
    x, state, seen = run(polyax.auto(4), steps=10)
    assert seen["steps_left"][-1] < 0
    assert distance(x) > 0.5
    assert distance(run(polyax.auto(STEPS), start=x, state=state, steps=STEPS - 10)[0]) < 0.02


def test_a_distant_solution_is_reached_once_the_targets_are_standardized():
    far = 1e8 * SOLUTION
    x, _, seen = run(polyax.auto(20), lambda x, step: error(x, step, far), steps=20)
    assert np.mean((seen["limited_by"] == Limit.CEILING) | seen["capped"]) > 0.5
    assert distance(x, far) > 0.9
    assert distance(run(polyax.auto(20), steps=20)[0]) < 0.2


def test_a_loss_that_tells_nothing_leaves_the_rate_on_its_floor_and_still_trains():
    def constant(x, step):
        return error(x, step) - jax.lax.stop_gradient(error(x, step))

    x, _, seen = run(polyax.auto(STEPS), constant)
    assert set(seen["limited_by"].tolist()) == {Limit.FLOOR, Limit.GROWTH}
    assert distance(x) < 0.02


def test_max_rate_stops_a_loss_that_falls_by_itself_from_raising_the_steps():
    def falling(x, step):
        return error(x, step) - 100.0 * step

    free, _, seen = run(polyax.auto(STEPS), falling, start=SOLUTION)
    assert np.mean(seen["limited_by"] == Limit.CEILING) > 0.5
    held, _, seen = run(polyax.auto(STEPS, max_rate=1e-3), falling, start=SOLUTION)
    assert np.mean(seen["limited_by"] == Limit.MAX_RATE) > 0.5
    assert distance(held) < distance(free) / 2


def test_the_flags_point_at_the_corrupt_batches():
    shifts = jnp.zeros(STEPS).at[50].set(1e3).at[120].set(jnp.nan)
    x, _, seen = run(polyax.auto(STEPS), lambda x, step: error(x, step, shifts=shifts))
    assert {50, 120} <= set(np.flatnonzero(seen["outlier"]))
    assert np.flatnonzero(np.diff(seen["skipped_steps"], prepend=0)).tolist() == [120]
    assert distance(x) < 0.02


def test_the_average_of_a_run_with_no_horizon_is_less_noisy():
    x, state, _ = run(polyax.auto(), steps=2 * STEPS)
    assert distance(polyax.eval_params(state, x)) < distance(x)


def test_adams_preconditioner_finds_the_optimum_under_bounds_that_differ_by_entry():
    rng = np.random.default_rng(0)
    targets, bounds = np.float32(rng.standard_normal((2, 12, 12)))

    def excess(preconditioner):
        x = run(
            polyax.auto(STEPS, preconditioner=preconditioner),
            lambda x, _: jnp.sum((x - targets) ** 2),
            start=jnp.asarray(bounds),
            project=lambda x: jnp.maximum(x, bounds),
        )[0]
        return float(jnp.abs(x - np.maximum(targets, bounds)).max())

    assert excess("adam") < 0.02 < excess("soap")
