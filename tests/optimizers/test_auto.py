"""`auto` and its progress step: the rule, what it ignores, and what it survives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, assert_same_bits, first_step, regression, squared_error, train

import polyax
from polyax import regularizers

_RNG = np.random.default_rng(0)
ROWS = np.float32(_RNG.standard_normal((256, 8)) * np.logspace(0, -1, 8))
FIRST, SECOND = np.float32(_RNG.standard_normal((2, 8, 3)))
NOISE = np.float32(0.1 * _RNG.standard_normal((256, 3)))
STEPS = 600
BATCHES = np.arange(STEPS), _RNG.integers(256, size=(STEPS, 16))
KINDS = {
    "soap": polyax.auto(STEPS),
    "adam": polyax.auto(STEPS, preconditioner="adam"),
    "anytime": polyax.auto(),
}


def fit(tx, start, loss):
    """The answer, and the diagnostics of every step."""

    def step(carry, batch):
        value, gradient = jax.value_and_grad(loss)(carry[0], *batch)
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), polyax.diagnostics(state)

    (params, state), history = jax.lax.scan(step, (start, tx.init(start)), BATCHES)
    return polyax.eval_params(state, params), history


def misfit(x, solution, rows, noise=1.0):
    return jnp.mean(
        (jnp.asarray(ROWS)[rows] @ (x - solution) - noise * jnp.asarray(NOISE)[rows]) ** 2
    )


@functools.cache
def scenario(kind):
    """One program for all the trials, each of which is a choice of its numbers."""

    @jax.jit
    def run(start, early, late, noise, factors, offsets):
        def loss(x, t, rows):
            return (
                factors[t] * misfit(x, jnp.where(t < STEPS // 3, early, late), rows, noise)
                + offsets[t]
            )

        return fit(KINDS[kind], start, loss)

    def excess(start=0 * FIRST, early=FIRST, late=None, noise=1.0, factors=1.0, offsets=0.0):
        late = early if late is None else late
        series = (np.broadcast_to(x, STEPS).astype(np.float32) for x in (factors, offsets))
        return float(misfit(run(start, early, late, noise, *series)[0], late, slice(None), 0.0))

    return excess


def at(step, value, otherwise=1.0):
    return np.where(np.arange(STEPS) == step, value, otherwise)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "trial",
    [
        {},
        {"late": 3 * SECOND},
        {"offsets": 100.0 * (np.arange(STEPS) > 30)},
        {"factors": at(40, 1e3)},
        {"offsets": at(40, 1e3, 0.0)},
        {"factors": at(0, 1e6)},
        {"offsets": at(0, 1e6, 0.0)},
        {"start": FIRST},
        {"factors": 1.0 * (np.arange(STEPS) > 100)},
        {"offsets": -1e3},
    ],
    ids=[
        "plain",
        "new-data",
        "jump",
        "spike",
        "false-spike",
        "first",
        "false-first",
        "optimum",
        "silence",
        "negative",
    ],
)
def test_it_ends_well_under_the_noise(kind, trial):
    assert scenario(kind)(**trial) < 0.3 * NOISE.var()


@pytest.mark.parametrize("kind", KINDS)
@given(power=st.floats(-4, 3))
def test_a_solution_is_found_at_any_distance(kind, power):
    distance = np.float32(10**power)
    assert scenario(kind)(early=distance * FIRST, noise=0.0) < 1e-5 * distance**2


@pytest.mark.parametrize("kind", KINDS)
def test_without_noise_it_stays_at_the_optimum_and_follows_it_when_it_moves(kind):
    assert scenario(kind)(start=FIRST, noise=0.0) == 0
    assert scenario(kind)(start=FIRST + 1e-6, noise=0.0) < 1e-9
    assert scenario(kind)(late=3 * SECOND, noise=0.0) < 1e-4


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", KINDS)
def test_an_offset_or_a_scale_of_the_loss_changes_nothing(kind):
    start, batches = regression(steps=60, columns=6)

    @jax.jit
    def path(scale, offset):
        return train(
            KINDS[kind],
            start.reshape(2, 3),
            batches,
            lambda x, b: scale * squared_error(x, b) + offset,
        )[0]

    assert np.abs(path(1.0, 0.0)[-1].ravel() - start).max() > 0.5
    for scale, offset in [(1e-8, 0.0), (1e8, 0.0), (1.0, -1e3), (1e8, -1e9)]:
        assert_close(path(scale, offset), path(1.0, 0.0), 1e-6)


@pytest.mark.parametrize(
    "metric",
    [
        polyax.precondition_by_adam,
        polyax.precondition_by_adagrad,
        polyax.precondition_by_adabelief,
        optax.identity,
    ],
)
def test_the_progress_step_follows_any_preconditioner(metric):
    stages = [polyax.average_model(0.85, debias=True), metric()][
        :: -1 if metric is optax.identity else 1
    ]
    tx = optax.chain(*stages, polyax.progress_step(STEPS))
    x, _ = jax.jit(lambda: fit(tx, 0 * FIRST, lambda x, _, rows: misfit(x, FIRST, rows)))()
    assert misfit(x, FIRST, slice(None), 0.0) < NOISE.var()


@pytest.mark.parametrize("place", [1, 5, 30])
def test_an_early_outlier_does_not_stall_a_short_run(place):
    start, (rows, targets) = regression(steps=100, rows=16, columns=8)
    factors = np.where(np.arange(100) == place, 1e3, 1.0)
    points, _ = train(
        polyax.auto(100), start, (rows, targets, factors), lambda x, b: b[2] * squared_error(x, b)
    )
    assert squared_error(points[-1], (rows.reshape(-1, 8), targets.ravel())) < 1.3 * 0.3**2


def test_nonnegative_least_squares_reach_scipys_optimum():
    rng = np.random.default_rng(0)
    rows = np.float32(rng.standard_normal((200, 50)) * np.logspace(-2, 0, 50))
    targets = np.float32(rows @ (3 * rng.standard_normal(50)))
    tx = polyax.auto(1000, regularizer=regularizers.nonnegative())
    points, _ = train(
        tx, jnp.zeros(50), np.arange(1000), lambda x, _: squared_error(x, (rows, targets))
    )
    best = scipy.optimize.nnls(rows, targets)[1] ** 2 / 200
    assert squared_error(points[-1], (rows, targets)) < 1.001 * best


@pytest.mark.parametrize("regularizer", [None, regularizers.l1(1e-6)])
def test_leaves_without_a_gradient_wait_and_then_train(regularizer):
    """One factor is zero at first, as in LoRA, and the last rows of a table are never used."""
    start = {"down": SECOND / 3, "up": jnp.zeros((3, 3)), "table": jnp.ones((6, 3))}
    target = SECOND @ FIRST[:3] / 2

    def loss(p, t, rows):
        return misfit(p["down"] @ p["up"], target, rows) + (t > 300) * jnp.mean(p["table"][:4] ** 2)

    found, _ = jax.jit(lambda: fit(polyax.auto(STEPS, regularizer=regularizer), start, loss))()
    assert misfit(found["down"] @ found["up"], target, slice(None), 0.0) < 0.3 * NOISE.var()
    assert np.abs(found["table"][:4]).max() < 0.05
    assert regularizer or (found["table"][4:] == 1).all()


@pytest.mark.parametrize("steps", [STEPS, None])
def test_groups_masks_decay_and_exact_zeros(steps):
    sparse = FIRST * (np.arange(8) < 2)[:, None]
    start = {
        "sparse": jnp.zeros((8, 3)),
        "frozen": jnp.asarray(SECOND),
        "idle": jnp.ones(2),
        "spared": jnp.ones(2),
    }
    marks = {"sparse": True, "frozen": True, "idle": True, "spared": False}
    tx = optax.chain(
        polyax.precondition_by_group({name: float(name != "frozen") for name in start}),
        polyax.auto(steps, weight_decay=1e-3, mask=marks, regularizer=regularizers.l1(0.01)),
    )
    found, _ = jax.jit(
        lambda: fit(
            tx, start, lambda p, _, rows: misfit(p["sparse"] + p["frozen"], sparse + SECOND, rows)
        )
    )()
    assert_close(found["sparse"], sparse, 0.1)
    assert np.mean(found["sparse"][2:] == 0) > 0.6
    assert not found["idle"].any()
    assert_same_bits([found["frozen"], found["spared"]], [start["frozen"], start["spared"]])


@pytest.mark.parametrize("name", ["l2_ball", "simplex", "nonnegative"])
@pytest.mark.slow
def test_constraints_hold_in_the_averaged_answer(name):
    constraint = {"l2_ball": regularizers.l2_ball(1.0)}.get(name) or getattr(regularizers, name)()
    start = [jnp.ones((8, 3)), jnp.ones(2)]  # outside the set, and with a leaf that has no gradient
    tx = polyax.auto(regularizer=constraint)
    found, _ = jax.jit(lambda: fit(tx, start, lambda p, _, rows: misfit(p[0], FIRST, rows)))()
    assert_close(constraint.prox(found), found, 1e-4)
    assert misfit(found[0], FIRST, slice(None)) < 0.9 * misfit(0, FIRST, slice(None))


@pytest.mark.parametrize("rows", [701, 703])
def test_a_loss_that_has_not_changed_counts_however_its_mean_rounds(rows):
    """The first move rounds to nothing, so the second loss is the first again."""

    def loss(x, *_):
        return jnp.sum((jnp.asarray(ROWS) @ (x - FIRST)) ** 2) / rows

    _, seen = jax.jit(lambda: fit(KINDS["adam"], jnp.ones((8, 3), jnp.bfloat16), loss))()
    assert seen["step_size"][1] > 0


def test_bfloat16_parameters_train_although_the_first_steps_round_to_nothing():
    start = jnp.ones((8, 3), jnp.bfloat16)
    found, _ = jax.jit(
        lambda: fit(KINDS["soap"], start, lambda x, *_: misfit(x, FIRST, slice(None), 0.0))
    )()
    assert found.dtype == jnp.bfloat16
    assert misfit(found, FIRST, slice(None), 0.0) < 1e-3


@pytest.mark.slow
def test_accumulation_and_skipping_leave_the_run_as_it_was():
    start, (rows, targets) = regression(steps=40, columns=6)
    start, tx = start.reshape(2, 3), polyax.auto(20)
    expected = train(tx, start, (rows.reshape(20, 8, 6), targets.reshape(20, 8)))[0][-1]
    spoiled = np.insert(rows, 7, np.nan, axis=0), np.insert(targets, 7, 0, axis=0)
    points, seen = train(polyax.skip_nonfinite(polyax.accumulate(tx, 2)), start, spoiled)
    assert_close(points[-1], expected, 1e-3)
    assert (seen["skipped_steps"][-1], seen["steps_left"][-1]) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["offsets", "factors"])
def test_a_broken_batch_is_skipped_and_a_loss_that_stays_broken_is_loud(bad, where):
    usual = {"offsets": 0.0, "factors": 1.0}[where]
    steps = np.arange(STEPS)
    for kind in KINDS:
        for broken in ([0], [1], [16], range(100, 109), range(0, STEPS, 7)):
            trial = {where: np.where(np.isin(steps, broken), bad, usual)}
            assert scenario(kind)(**trial) < 0.3 * NOISE.var()
        assert np.isnan(scenario(kind)(**{where: np.where(steps >= 100, bad, usual)}))


def test_running_past_the_end_shows_and_a_run_can_be_extended():
    start, batches = regression(steps=30)
    points, seen = train(polyax.auto(20), start, batches)
    assert_same_bits(points[-1], points[19])
    assert seen["steps_left"].tolist() == list(range(19, -11, -1))
    labels = [text.get_text() for text in polyax.plot.step_sizes(seen).get_legend().get_texts()]
    assert {"estimated gap", "past num_steps: no training"} <= set(labels)

    x, short = jnp.ones(2), polyax.auto(1)
    _, state = first_step(short, x, x, value=1.0)
    with pytest.warns(UserWarning, match="larger `num_steps`"):
        assert not short.update(x, state, x, value=1.0)[0].any()
    assert polyax.auto(10).update(x, state, x, value=1.0)[0].all()
    with pytest.raises(ValueError, match="cannot switch"):
        polyax.auto().update(x, state, x, value=1.0)


def test_a_scale_of_zero_does_not_wind_the_rate_up():
    tx = polyax.auto(STEPS, scale=lambda step: 1.0 * (step >= 200))
    x, seen = jax.jit(
        lambda: fit(tx, 0 * FIRST, lambda x, *_: misfit(x, FIRST, slice(None), 0.0))
    )()
    assert seen["adaptive_step_size"][199] == pytest.approx(1e-5)
    assert misfit(x, FIRST, slice(None), 0.0) < 1e-5


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("num_steps", 0),
        ("num_steps", 1e-3),
        ("preconditioner", "shampoo"),
        ("max_rate", 0),
        ("scale", -1),
        ("max_norm", 0),
    ],
)
def test_a_bad_argument_is_named(name, bad):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        polyax.auto(**{name: bad})
