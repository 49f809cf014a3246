import numpy as np
import optax
import pytest
from sums import Ridge, descend, soft
from support import assert_close

import polyax
from polyax import regularizers

pytestmark = pytest.mark.usefixtures("x64")
SUM = Ridge(mu=0.1)
both = pytest.mark.parametrize("make", [polyax.am1_sgd, polyax.am2_sgd])


@both
def test_a_period_of_one_is_nesterovs_sgd(make):
    peer = optax.sgd(0.1, momentum=0.9, nesterov=True)
    assert_close(
        SUM.run(make(0.1, 0.9, 1), SUM.order(30))[0], SUM.run(peer, SUM.order(30))[0], 1e-12
    )


def test_am1_follows_algorithm_10_with_a_schedule_and_a_restart():
    x = past = SUM.start
    order, points, answers = SUM.order(30), [], []
    for count, period in enumerate(order.reshape(-1, 3)):
        past = x if count == 4 else past
        iterates = [x := x - (0.2 if count < 4 else 0.02) * SUM.gradient(x, i) for i in period]
        x, past = x + 0.8 * (np.mean(iterates, axis=0) - past), np.mean(iterates, axis=0)
        points.append(x)
        answers.append(past)
    rate = optax.piecewise_constant_schedule(0.2, {12: 0.1})
    for output, expected in [("average", answers), ("last", points)]:
        tx = polyax.am1_sgd(rate, 0.8, 3, output=output, restarts=[12])
        assert_close(SUM.run(tx, order)[2][2::3], np.array(expected), 1e-7)


def test_am1_follows_algorithm_11():
    z = past = SUM.start
    order, answers = SUM.order(30), []
    for count, period in enumerate(order.reshape(-1, 3)):
        beta, iterates = count / (count + 2), []
        for i in period:
            size = 0.3 / (1 - beta)
            z = soft(z - size * SUM.gradient((1 - beta) * z + beta * past, i), size * 0.05)
            iterates.append((1 - beta) * z + beta * past)
        answers.append(past := np.mean(iterates, axis=0))
    tx = polyax.am1_sgd(0.3, None, 3, regularizer=regularizers.l1(0.05))
    assert_close(SUM.run(tx, order)[2][2::3], np.array(answers), 1e-10)


@pytest.mark.parametrize(("momentum", "strength"), [(0.8, 0.0), (None, 0.05)])
def test_am2_follows_scheme_5_2(momentum, strength):
    regularizer = regularizers.l1(strength) if strength else None
    order, z, table, answers = SUM.order(300), SUM.start, np.tile(SUM.start, (3, 1)), []
    _, states, found = SUM.run(polyax.am2_sgd(0.1, momentum, 3, regularizer=regularizer), order)
    for k, (i, j) in enumerate(zip(order, [0, *states.coupled.tolist()], strict=False)):
        beta = momentum or k / (k + 6)
        size = 0.1 / (1 - beta)
        z = soft(z - size * SUM.gradient((1 - beta) * z + beta * table[j], i), size * strength)
        table[j] = (1 - beta) * z + beta * table[j]
        answers.append(table.mean(axis=0))
    assert_close(found, np.array(answers), 1e-9)
    assert np.bincount(states.coupled).min() > 75


def test_am2_starts_afresh_at_a_restart():
    order, tx = SUM.order(14), polyax.am2_sgd(0.1, 0.8, 3, restarts=[6])
    points, states, _ = SUM.run(tx, order)
    x, table, expected = SUM.start, np.zeros((3, 5)), []
    draws = [0, *states.coupled.tolist()]
    for count, (i, j, k) in enumerate(zip(order, draws, draws[1:], strict=False)):
        if count in (0, 6):
            table[:] = x
        old, table[j] = table[j].copy(), x - 0.1 * SUM.gradient(x, i)
        expected.append(x := table[j] + 0.8 * (table[k] - old))
    assert_close(points, np.array(expected), 1e-12)


def test_theorem_13_bounds_the_gap_without_noise():
    problem, steps = Ridge(mu=1e-4), np.arange(4, 401, 4)
    tx = polyax.am1_sgd(2 / (3 * problem.smoothness), None, 4)
    _, answers = descend(tx, problem.full_gradient, problem.start, 400)
    distance = np.sum((problem.start - problem.solution) ** 2) / 2
    assert (
        problem.gap(answers[3::4]) <= 24 * problem.smoothness * distance / (steps + 4) ** 2
    ).all()
