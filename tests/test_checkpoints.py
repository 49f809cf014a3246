"""Saved states load and continue.

`tests/states/` holds each optimizer's parameters and state after three steps and after six. A file
there is never rewritten: users have such checkpoints. `make states` adds the
files of new optimizers. `tests/released/` holds pickles from earlier releases, which name
the module of each class.
"""

import functools
import pathlib
import pickle
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest
from catalogue import OPTIMIZERS, advance, start
from flax import serialization
from support import ROOT, assert_close, assert_same_bits, regression, squared_error

import polyax

STATES = pathlib.Path(__file__).parent / "states"


def fresh(name):
    return start(), OPTIMIZERS[name].build().init(start())


@functools.cache
def compiled(name):
    return jax.jit(functools.partial(advance, OPTIMIZERS[name].build()))


def resume(name, carry, counts):
    for count in counts:
        carry = compiled(name)(carry, jnp.int32(count))
    return carry


def upgraded(name, carry):
    """`upgrade` refuses a state with an array that is left over, missing or of another shape."""
    params, state = carry.values() if isinstance(carry, dict) else carry
    params = jax.tree.map(jnp.asarray, params)
    return params, polyax.upgrade(state, OPTIMIZERS[name].build(), params)


def history(name):
    early = resume(name, fresh(name), range(3))
    return {"early": early, "late": resume(name, early, range(3, 6))}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.slow
def test_a_released_state_loads_whole_and_means_the_same(name, tmp_path):
    now, stored = history(name), (STATES / f"{name}.msgpack").read_bytes()

    then = {when: upgraded(name, x) for when, x in serialization.msgpack_restore(stored).items()}
    if not name.startswith("auto"):  # whose rule may improve; see the test of its states below
        assert_close(resume(name, then["early"], range(3, 6))[0], then["late"][0], 1e-3)

    reloaded = serialization.from_bytes(fresh(name), serialization.to_bytes(now["early"]))
    assert_same_bits(resume(name, reloaded, range(3, 6)), now["late"])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", now["early"])
        checkpointer.wait_until_finished()
        reloaded = checkpointer.restore(tmp_path / "step", fresh(name))
    assert_same_bits(resume(name, reloaded, range(3, 6)), now["late"])


@functools.cache
def unpickled(name):
    return pickle.loads((STATES.parent / "released" / f"{name}.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("name", unpickled("states"))
def test_a_state_that_the_first_release_pickled_goes_on(name):
    carry = upgraded(name, unpickled("states")[name])
    assert jax.tree.structure(carry) == jax.tree.structure(fresh(name))
    assert_close(resume(name, carry, range(3, 6))[0], history(name)["late"][0], 1e-3)


@pytest.mark.parametrize("options", [(300, "soap"), (300, "adam"), (None, "soap")], ids=str)
def test_a_state_of_auto_from_format_2_trains_on(options):
    """It was saved after 40 steps on a loss with an offset, which must not be misread."""
    tx = polyax.auto(options[0], preconditioner=options[1])
    params, state = jax.tree.map(jnp.asarray, unpickled("auto")[options])
    state = polyax.upgrade(state, tx, params)
    batches = regression(steps=300, rows=16, columns=6)[1]

    def step(carry, batch):
        value, gradient = jax.value_and_grad(squared_error)(carry[0], batch)
        updates, state = tx.update(gradient, carry[1], carry[0], value=1000 + value)
        return (carry[0] + updates, state), polyax.diagnostics(state)

    (params, after), seen = jax.lax.scan(step, (params, state), [part[40:] for part in batches])
    assert 0.3 < seen["adaptive_step_size"][0] / polyax.diagnostics(state)["adaptive_step_size"] < 3
    assert seen["steps"][-1] == 300
    everything = batches[0].reshape(-1, 6), batches[1].ravel()
    assert squared_error(polyax.eval_params(after, params), everything) < 1.1 * 0.3**2


@pytest.mark.parametrize("name", ["auto", "soap"])
def test_a_state_in_blocks_from_format_3_goes_on(name):
    """A 4 × 5 matrix in blocks of 2 after 38 steps, and where five more took it, past a refresh."""
    tx = polyax.auto(300, block_size=2) if name == "auto" else polyax.soap(0.01, block_size=2)
    (pickled, packed, later), x = unpickled("blocks")[name], jnp.zeros((4, 5))
    pickled = pickled[0], polyax.upgrade(pickled[1], tx, x)
    assert_same_bits(polyax.upgrade(serialization.msgpack_restore(packed)["1"], tx, x), pickled[1])

    def step(carry, batch):
        value, gradient = jax.value_and_grad(squared_error)(carry[0], batch)
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (carry[0] + updates, state), carry[0] + updates

    batches = [part[38:] for part in regression(steps=300, rows=16, columns=20)[1]]
    points = jax.lax.scan(step, pickled, batches)[1]
    if name == "soap":
        assert_close(points[4], later, 1e-5)
    else:  # whose rate may improve
        assert squared_error(points[-1], (batches[0].reshape(-1, 20), batches[1].ravel())) < 0.1


def test_objects_that_the_first_release_pickled_work():
    objects = unpickled("objects")
    solution, (huber, *_), (elastic, groups, *_) = map(
        objects.get, ("solution", "losses", "regularizers")
    )
    assert (solution.converged, solution.gap, solution.strength) == (True, None, None)
    assert solution.predict([[3, 0], [0, 3]]).tolist() == ["a", "b"]
    assert "converged" in repr(solution)
    assert objects["sweep"].scores().tolist() == [[1, 1], [2, 2]]
    assert huber.value(3.0, 1.0) == 1.75
    assert_close(
        [elastic.prox(4.0), groups.prox(jnp.array([3.0, 4.0, 1.0]))], [1.0, jnp.array([1.5, 2, 0])]
    )


def save_and_die(folder):
    carry = history("skip_nonfinite")["early"]
    pathlib.Path(folder, "flax").write_bytes(serialization.to_bytes(carry))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(pathlib.Path(folder, "orbax"), carry)
    signal.raise_signal(signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_run_continues_bit_for_bit(tmp_path):
    program = (
        f"import sys; sys.path[:0] = [{str(ROOT)!r}, {str(ROOT / 'tests')!r}]\n"
        f"import conftest, test_checkpoints as t; t.save_and_die({str(tmp_path)!r})"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    name = "skip_nonfinite"
    for carry in (
        serialization.from_bytes(fresh(name), (tmp_path / "flax").read_bytes()),
        ocp.StandardCheckpointer().restore(tmp_path / "orbax", fresh(name)),
    ):
        assert_same_bits(resume(name, carry, range(3, 6)), history(name)["late"])


if __name__ == "__main__":
    for name in OPTIMIZERS:
        if not (path := STATES / f"{name}.msgpack").exists():
            path.write_bytes(serialization.to_bytes(history(name)))
