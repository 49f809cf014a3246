import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import BATCHES, OPTIMIZERS, start, step
from sums import Ridge, soft
from support import assert_close, assert_same_bits

import polyax
from polyax import regularizers

pytestmark = pytest.mark.usefixtures("x64")
SUM = Ridge(mu=0.1)


@pytest.mark.parametrize("snapshot", ["last", "average"])
def test_svrg_follows_algorithm_2(snapshot):
    x, order, expected = SUM.start, SUM.order(20), []
    for period in order.reshape(-1, 4):
        anchor = x
        for i in period:
            estimate = SUM.gradient(x, i) - SUM.gradient(anchor, i) + SUM.full_gradient(anchor)
            expected.append(x := soft(x - 0.3 * estimate, 0.3 * 0.05))
        if snapshot == "average":
            x = expected[-1] = np.mean(expected[-4:], axis=0)
    tx = polyax.svrg(0.3, 4, regularizers.l1(0.05), snapshot=snapshot)
    assert_close(SUM.run(tx, order)[0], np.array(expected), 1e-12)


def test_saga_follows_algorithm_3():
    x, order, expected, table = SUM.start, SUM.order(40), [], np.zeros(SUM.rows.shape)
    for i in order:
        estimate = SUM.gradient(x, i) - table[i] + table.mean(axis=0)
        table[i] = SUM.gradient(x, i)
        expected.append(x := soft(x - 0.3 * estimate, 0.3 * 0.05))
    tx = polyax.saga(0.3, SUM.count, regularizers.l1(0.05))
    assert_close(SUM.run(tx, order)[0], np.array(expected), 1e-12)


@pytest.mark.parametrize("stage", [polyax.svrg_gradient, polyax.saga_gradient])
def test_any_optimizer_converges_behind_the_stages(stage):
    inner, order = optax.sgd(0.1, momentum=0.5), SUM.order(2000)
    assert_close(SUM.run(optax.chain(stage(SUM.count), inner), order)[0][-1], SUM.solution, 1e-9)
    assert SUM.gap(SUM.run(optax.chain(inner), order)[0][-1]) > 1e-3


TABLES = ["saga", "bs_saga", "bs_point_saga", "taps", "motaps"]


@pytest.mark.parametrize("name", TABLES)
def test_an_index_out_of_range_changes_no_entry(name):
    tx = OPTIMIZERS[name].build()
    _, state = step(tx, start(), tx.init(start()), 1)

    def update(index):
        moved = tx._replace(update=lambda *a, **k: tx.update(*a, **k | {"index": index}))
        return step(moved, start(), state, 0)

    def tables(tree):
        return [x for x in jax.tree.leaves(tree) if x.shape[:1] == (BATCHES,)]

    for index in (-1, BATCHES):
        with pytest.raises(IndexError, match="from 0 to 2"):
            update(index)
        updates, after = jax.jit(update)(index)
        assert jnp.isnan(updates["w"]).all()
        assert tables(after)
        assert_same_bits(tables(after), tables(state))


@pytest.mark.parametrize("name", TABLES)
def test_a_step_does_not_copy_the_table(name):
    entry = OPTIMIZERS[name]
    size = {key: 10**5 for key in entry.fixed if key.startswith("num_")}
    tx = entry.make(**entry.numbers, **entry.fixed | size)
    program = jax.jit(lambda state, count: step(tx, start(), state, count), donate_argnums=0)
    compiled = program.lower(jax.eval_shape(tx.init, start()), 0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**4
    assert not [
        line for line in compiled.as_text().splitlines() if "[100000" in line and " copy(" in line
    ]


@pytest.mark.parametrize(
    "tx",
    [
        polyax.saga(0.1, 10**9),
        polyax.bs_saga(1.0, 0.1, 10**9),
        polyax.bs_point_saga(1.0, 0.1, 10**9),
        polyax.am2_sgd(0.1, period=10**9),
    ],
)
@pytest.mark.slow
def test_a_table_that_cannot_fit_is_refused(tx):
    with pytest.raises(MemoryError, match="GiB"):
        tx.init(jnp.zeros(10**5))
