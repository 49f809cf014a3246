"""`auto`'s rule against a transcription of the manual in NumPy, and what it reports."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizers.test_any_model import draw
from support import assert_close, regression, train

import polyax
from polyax import Limit
from polyax._auto import constants

STEPS = 80


def as_in_the_manual(start, rows, targets, beta):
    """The points and the limits of a run with Adam's preconditioner, on a list of vectors."""
    xs = [x.copy() for x in start]
    entries = np.array([x.size for x in xs])
    means, moments = [0 * x for x in xs], [0 * x for x in xs]
    centres = np.array([x.mean() for x in xs])
    firsts = np.array([max((np.pi / 2) ** 0.5 * abs(x).mean(), 1) for x in xs])
    farthest = flattest = squares = spreads = 0 * centres
    usual = level = mean = recent = noise = usual_norm = 0.0
    rate = 1e-4

    def share(decay, n):
        return (1 - decay) / (1 - decay ** max(n, 1))

    for t, (a, b) in enumerate(zip(rows, targets, strict=True), 1):
        errors = a @ np.concatenate(xs) - b
        loss = np.mean(errors**2)
        gradient = 2 * errors @ a / len(b)

        # The weight.
        excess = np.linalg.norm(gradient) / (usual or np.linalg.norm(gradient))
        weight = min(1, 5 / excess)
        rho = min(excess, 5) ** share(0.985, t)
        usual = rho * (usual or np.linalg.norm(gradient))
        gs = np.split(weight * gradient, entries.cumsum()[:-1])

        # The direction.
        directions, norms, cosines = [], [], []
        for i, g in enumerate(gs):
            earlier = rho * means[i]
            means[i] = earlier + share(beta, t) * (g - earlier)
            moments[i] = rho**2 * moments[i] + share(0.995, t) * (g**2 - rho**2 * moments[i])
            d, root = beta * means[i] + (1 - beta) * g, np.sqrt(moments[i])
            directions.append(d / root)
            both = g @ (g / root), d @ (d / root)
            norms.append(max(both))
            cosines.append(2 * g @ (earlier / root) / sum(both))
        cosines = np.array(cosines)

        # The sizes.
        about = centres if t > 1 else 0 * centres
        distances = [(np.pi / 2) ** 0.5 * abs(x - c).mean() for x, c in zip(xs, about, strict=True)]
        if t > 1:
            farthest = np.maximum(farthest, distances)
            distances = np.minimum(farthest, np.exp(50 / STEPS) * np.maximum(spreads, 0.1))
        spreads = np.array(distances)
        squares = rho**2 * squares + share(0.985, t) * ([g @ g for g in gs] - rho**2 * squares)
        steepness = np.sqrt(squares / entries)
        size = np.exp(np.average(np.log(np.maximum(spreads, 0.1)), weights=entries))
        flatness = np.exp(np.average(np.log(steepness), weights=entries)) / steepness
        own = np.maximum(spreads, abs(centres))
        flattest = np.maximum(flattest, flatness)
        flatness = np.where(own < size, flattest, flatness)
        sizes = np.median([own, size + 0 * own, size * flatness**1.25], axis=0)
        factors = sizes / size * (1 + 5 * weight * cosines.clip(0, 1) ** 3)

        # The rate.
        change = weight * (loss - level) if t > 1 else 0
        level = level + change if t > 1 else loss
        mean = (1 - 1 / t) * (rho**1.5 * mean - change)
        recent = (1 - 12 / (t + 11)) * (rho**1.5 * recent - change)
        noise = rho**1.5 * noise + share(0.985, t - 1) * (abs(change) - rho**1.5 * noise)
        gap = 11 * np.sqrt(t / STEPS) * (max(mean - recent, 0) + 4 * noise / np.sqrt(t))
        norm = factors @ norms
        usual_norm += share(0.985, t) * (norm - usual_norm)
        vote = np.average(np.sign(cosines), weights=entries) if t > 1 else 0
        ceiling = 3 / np.sqrt(STEPS)
        floor = min(rate * np.exp(0.32 * max(vote, vote / 2)), 0.3 * ceiling)
        polyak = gap / max(norm, usual_norm) / size
        wanted = np.clip(polyak, floor, ceiling)
        limit = {polyak: Limit.POLYAK, floor: Limit.FLOOR, ceiling: Limit.CEILING}[wanted]
        if t > 12 and wanted > rate * (1 + 1e-12):
            wanted, limit = rate * (wanted / rate) ** (12 / t), Limit.GROWTH
        rate = wanted

        for i, x in enumerate(xs):
            of_entries = np.minimum(3 * np.maximum(abs(x), firsts[i]) / sizes[i], 1)
            x -= (1 - (t - 1) / STEPS) * rate * size * factors[i] * of_entries * directions[i]
        yield np.concatenate(xs), limit


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("momentum", [None, 0.5])
def test_the_steps_are_those_of_the_manual(momentum):
    start, (rows, targets) = regression(steps=STEPS, rows=8, columns=7)
    rows = rows * np.array([1, 1, 1, 1, 0.01, 0.01, 0.01])
    targets[40] += 1e3
    start = [start[:4], 30 * start[4:]]
    tx = polyax.auto(STEPS, preconditioner="adam", momentum=momentum)
    points, seen = train(tx, start, (rows, targets))
    expected, limits = zip(*as_in_the_manual(start, rows, targets, momentum or 0.85), strict=True)
    assert_close(np.hstack(points), np.array(expected), 1e-6)
    assert np.mean(seen["limited_by"] == np.array(limits)) > 0.9  # a tie may go either way
    assert set(limits) >= {Limit.POLYAK, Limit.FLOOR, Limit.GROWTH}
    assert seen["outlier"][40]


def test_the_relative_step_is_the_steps_rms_over_the_size():
    start = 5 * jnp.tile(jnp.array([1.0, -1.0]), 20)
    points, seen = train(polyax.auto(20, scale=1e-3), start, draw(0, 20, 40), jnp.dot)
    rms = np.sqrt(np.mean(np.diff(points, axis=0) ** 2, axis=1))
    np.testing.assert_allclose(seen["relative_step"][1:], rms / 5 / (np.pi / 2) ** 0.5, rtol=0.02)


def test_a_step_that_the_rule_has_not_chosen_says_why():
    def limit(value=1.0, **options):
        tx, x = polyax.auto(2, **options), jnp.ones(2)
        return Limit(polyax.diagnostics(tx.update(x, tx.init(x), x, value=value)[1])["limited_by"])

    assert limit(max_rate=1e-9) is Limit.MAX_RATE
    assert limit(step_sizes=[1, 1]) is Limit.STEP_SIZES
    assert limit(scale=0.0) is limit(np.nan) is Limit.NO_STEP


@jax.jit
def direction(gradients):
    def last(orthogonalize):
        soap = polyax.precondition_by_soap(orthogonalize=orthogonalize)
        tx = optax.chain(soap, polyax.momentum(), polyax.linear_step(1.0))
        step = lambda state, gradient: tx.update(gradient, state)[::-1]  # noqa: E731
        return jax.lax.scan(step, tx.init(gradients[0]), gradients)[1][-1]

    return last(False), last(True)


@given(st.integers(0, 99), st.sampled_from([(16, 40), (40, 16)]))
def test_the_iteration_keeps_the_length_and_the_singular_vectors_and_levels_the_values(seed, shape):
    plain, levelled = direction(draw(seed, 12, *shape))
    left, values, right = np.linalg.svd(plain, full_matrices=False)
    found = left.T @ levelled @ right.T
    assert_close(found, np.diag(np.diag(found)), 1e-3)
    assert_close(np.linalg.norm(found), np.linalg.norm(values), 1e-4)
    assert np.diag(found).std() < 0.7 * values.std()


def test_the_constants_can_be_traced():
    start, batches = regression(steps=20, columns=6)
    numbers = {k: x for k, x in constants.Constants()._asdict().items() if isinstance(x, float)}

    def end(numbers):
        with constants.replaced(**numbers):
            return train(polyax.auto(20), start.reshape(2, 3), batches)[0][3]

    assert_close(jax.jit(end)(numbers), end({}), 1e-3)
    assert np.abs(jax.jit(end)(numbers | {"first_rate": 0.1}) - end({})).max() > 0.01


def test_the_sizes_must_come_last():
    stages = polyax.precondition_by_size(9), polyax.precondition_by_adam(), polyax.progress_step(9)
    tx, x = optax.chain(*stages), jnp.ones(2)
    with pytest.raises(ValueError, match="directly before"):
        tx.update(x, tx.init(x), x, value=1.0)


def test_a_large_model_has_a_lower_floor_unless_its_loss_never_changes():
    def highest_rate(floor_entries, noise):
        with constants.replaced(floor_entries=floor_entries):
            tx = polyax.auto(100, preconditioner="adam")

        def step(state, value):
            state = tx.update(jnp.ones(40), state, jnp.zeros(40), value=value)[1]
            return state, polyax.diagnostics(state)["adaptive_step_size"]

        return float(jax.lax.scan(step, tx.init(jnp.zeros(40)), noise * draw(0, 100))[1].max())

    assert highest_rate(10.0, 1e-6) == pytest.approx(highest_rate(40.0, 1e-6) / 16, rel=1e-3)
    assert highest_rate(10.0, 0.0) == highest_rate(40.0, 0.0)
