import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets
from sums import Ridge
from support import assert_close

import polyax

SUM = Ridge(mu=0.1)


def transcription(order, rate, beta, target=None, target_rate=0.0):
    """SP without a target, and otherwise Algorithm 2, in the iterate-averaging form of I.3."""
    w = z = SUM.start
    aims, points = np.zeros(SUM.count), []
    for done, i in enumerate(order, 1):
        g = SUM.gradient(w, i)
        step = (SUM.value(w, i) - aims[i]) / (g @ g + (target is not None))
        z = z - rate / (1 - beta) * step * g
        points.append(w := beta * w + (1 - beta) * z)
        if target is not None:
            aims[i] += rate * step
            if done % SUM.count == 0:
                mean = aims.mean()
                aims += rate * (target - mean)
                target += target_rate * (SUM.count / (SUM.count + 1) * mean - target)
    return np.array(points)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("momentum", [None, 0.6])
def test_the_methods_follow_the_paper(momentum):
    order, beta = SUM.order(40), momentum or 0.0
    for tx, expected in [
        (polyax.sp(0.4, momentum=momentum), transcription(order, 0.4, beta)),
        (polyax.taps(8, 0.3, 0.7, momentum=momentum), transcription(order, 0.7, beta, 0.3)),
        (polyax.motaps(8, 0.7, 0.2, momentum=momentum), transcription(order, 0.7, beta, 0.0, 0.2)),
    ]:
        assert_close(SUM.run(tx, order)[0], expected, 1e-9)


def test_the_state_is_one_scalar_an_example():
    sizes = [
        sum(x.size for x in jax.tree.leaves(polyax.motaps(count).init(jnp.ones(width))))
        for count, width in [(10, 3), (1010, 3000)]
    ]
    assert sizes[1] - sizes[0] == 1000


def test_the_rule_of_thumb():
    rates = polyax.motaps_rates(0.5)
    assert_close(rates["learning_rate"], 1 / (1 + 0.25 * 0.5 * np.exp(0.5)))
    assert_close(rates["target_rate"], 1 - rates["learning_rate"])


def test_motaps_trains_a_flax_model_on_fixed_batches():
    images, labels = datasets.load_digits(return_X_y=True)
    images, labels = jnp.asarray(images / 16), jnp.asarray(labels)
    model, tx = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(10)]), polyax.motaps(40)

    def loss(params, index):
        rows = index + 40 * jnp.arange(36)
        logits = model.apply(params, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def step(count, carry):
        value, grads = jax.value_and_grad(loss)(carry[0], count % 40)
        updates, state = tx.update(grads, carry[1], carry[0], value=value, index=count % 40)
        return optax.apply_updates(carry[0], updates), state

    params = model.init(jax.random.key(0), images)
    params, _ = jax.lax.fori_loop(0, 2000, step, (params, tx.init(params)))
    assert (model.apply(params, images[1440:]).argmax(axis=1) == labels[1440:]).mean() > 0.88
