"""Small problems and loops that the tests share."""

import contextlib
import os
import pathlib
import socket
import subprocess
import sys
from unittest import mock

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from polyax._base import versions

ROOT = pathlib.Path(__file__).parent.parent


# Most tests spend their time compiling tiny programs, so they take the options that `fit` has for
# those. Each core has a worker, and so needs no more threads to compile.
_OPTIONS = versions.QUICK_CPU_COMPILER | {"xla_cpu_parallel_codegen_split_count": 1}
QUICK_TO_COMPILE = {"XLA_FLAGS": " ".join(f"--{name}={x}".lower() for name, x in _OPTIONS.items())}


def regression(steps=40, rows=4, columns=5, seed=0):
    """A start and batches (A, b) of a noisy linear system."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((steps, rows, columns))
    targets = features @ rng.standard_normal(columns) + 0.3 * rng.standard_normal((steps, rows))
    return rng.standard_normal(columns), (features, targets)


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def squared_error(params, batch):
    return jnp.mean((batch[0] @ flat(params) - batch[1]) ** 2)


def train(tx, params, batches, loss=squared_error):
    """The parameters and the diagnostics after every step."""
    tx = optax.with_extra_args_support(tx)

    def step(carry, batch):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params, batch)
        updates, state = tx.update(gradient, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return (params, state), (params, polyax.diagnostics(state))

    params, batches = jax.tree.map(jnp.asarray, (params, batches))
    return jax.jit(lambda x: jax.lax.scan(step, (x, tx.init(x)), batches)[1])(params)


def first_step(tx, params, gradient, **extra_args):
    """The parameters and the state after one step."""
    updates, state = tx.update(gradient, tx.init(params), params, **extra_args)
    return optax.apply_updates(params, updates), state


def _arrays(tree):
    def array(leaf):
        is_key = jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(leaf) if is_key else leaf)

    return [array(leaf) for leaf in jax.tree.leaves(tree)]


def assert_close(actual, expected, tolerance=1e-6):
    """Leaf by leaf, relative or absolute. NaN is close to nothing."""
    for a, b in zip(_arrays(actual), _arrays(expected), strict=True):
        a, b = a.astype(np.float64), b.astype(np.float64)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)


def assert_same_bits(actual, expected):
    for a, b in zip(_arrays(actual), _arrays(expected), strict=True):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


def python(*arguments, cwd=ROOT, timeout=900, **environment):
    """Runs a fresh interpreter to a successful end, and returns what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
        | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def sample(rows=61, columns=8, seed=0):
    """Features, four in ten of them zero, and a noisy linear score with an offset."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.6)
    return features, features @ rng.standard_normal(columns) + 0.5 + rng.standard_normal(rows)


@contextlib.contextmanager
def rounded_products():
    """Rounds the float32 operands of a product to bfloat16 unless it asks for more, like a TPU."""
    primitive = jax.extend.core.primitives.dot_general_p
    bind = primitive.bind

    def rounding(*operands, precision, **settings):
        if precision is None:
            operands = [
                jax.lax.reduce_precision(x, 8, 7) if x.dtype == jnp.float32 else x for x in operands
            ]
        return bind(*operands, precision=precision, **settings)

    jax.clear_caches()
    with mock.patch.object(primitive, "bind", rounding):
        yield
    jax.clear_caches()


def on_two_processes(arguments, **environment):
    """What two interpreters print, whose `arguments` depend on a loopback address and a rank."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment = (
        inherited | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])} | environment
    )
    commands = ([sys.executable, *arguments(address, rank)] for rank in "01")
    workers = [
        subprocess.Popen(c, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)
        for c in commands
    ]
    try:
        return [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
