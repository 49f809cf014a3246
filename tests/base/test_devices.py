"""What the code assumes about accelerators and hosts, as far as a CPU can tell."""

import functools
import re
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from catalogue import OPTIMIZERS, advance, start
from support import assert_close, first_step, rounded_products, sample

import polyax
from polyax import losses
from polyax._base import free_memory

FEATURES, TARGETS = map(np.float32, sample())


def lowered(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def one_step(name, platform):
    tx = OPTIMIZERS[name].build()
    return lowered(
        functools.partial(advance, tx), platform, (start(), tx.init(start())), jnp.int32(0)
    )


@pytest.mark.parametrize("tx", [polyax.momo(), polyax.skip_nonfinite(polyax.sps(1.0))])
def test_the_program_grows_in_proportion_to_the_leaves(tx):
    def lines(count):
        x = [jnp.ones(3)] * count
        program = jax.jit(tx.update).lower(x, tx.init(x), x, value=1.0).compile()
        return program.as_text().count("\n")

    assert lines(40) < 4.4 * lines(10)


def test_the_emulation_does_round():
    with rounded_products():
        assert np.abs(jnp.matmul(FEATURES.T, TARGETS) - FEATURES.T @ TARGETS).max() > 1e-3


def test_iterations_ask_for_full_precision():
    def implicit(x):
        tx = polyax.snspp(1.0, losses.squared())
        model = functools.partial(jnp.matmul, FEATURES)
        full = jax.grad(lambda x: jnp.mean((model(x) - TARGETS) ** 2))
        return first_step(tx, x, None, model_fn=model, targets=TARGETS, full_grad_fn=full)

    products = re.findall(r"stablehlo\.dot_general.*", lowered(implicit, "tpu", jnp.zeros(8)))
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
    with rounded_products():
        data = FEATURES, TARGETS
        problem = polyax.finite_sum(
            lambda x, b: jnp.mean((b[0] @ x - b[1]) ** 2), jnp.zeros(8), data
        )
        assert_close(polyax.solve(problem).params, np.linalg.lstsq(*data)[0], 1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["momo_adam", "truncate", "auto"])
def test_float64_needs_no_64_bit_bitcast(name):
    assert not re.search(r"bitcast_convert.*[if]64", one_step(name, "tpu"))


def test_only_a_cpu_reads_a_table_in_a_conditional():
    def conditionals(platform):
        return len(re.findall(r"stablehlo\.(?:case|if)", one_step("saga", platform)))

    assert conditionals("cpu") == conditionals("cuda") + 1


def test_numpy_methods_keep_their_calls_into_jax_on_the_cpu():
    devices = []

    class Watching(polyax.regularizers.Separable):
        def leaf_value(self, leaf):
            devices.append(jax.config.jax_default_device)
            return leaf**2 / 2

        def leaf_prox(self, leaf, step):
            return leaf / (1 + step)

    polyax.solve(polyax.linear_problem(FEATURES, TARGETS, losses.squared(), Watching()))
    assert devices == jax.devices("cpu")[:1]


GIB = 2**30


def table(**gibibytes):
    return "\n".join(f"{key} {size * GIB}" for key, size in gibibytes.items())


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        ("0::/", {"memory.max": "max"}, 64),
        (
            "0::/",
            {
                "memory.max": 8 * GIB,
                "memory.current": 5 * GIB,
                "memory.stat": f"inactive_file {GIB}",
            },
            4,
        ),
        (
            "0::/slurm/job/step",
            {
                "slurm/job/memory.max": 4 * GIB,
                "slurm/job/memory.current": GIB,
                "slurm/job/step/memory.max": "max",
            },
            3,
        ),
        (
            "5:cpu:/\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 2 * GIB, "memory/memory.limit_in_bytes": 2**63},
            2,
        ),
        (
            "0::/",
            {
                "memory.max": 16 * GIB,
                "memory.current": 15 * GIB,
                "memory.stat": table(anon=2, file=13, shmem=3, inactive_file=4, active_file=6),
            },
            11,
        ),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": 16 * GIB,
                "memory/memory.usage_in_bytes": 15 * GIB,
                "memory/memory.stat": table(
                    active_file=1,  # without the groups inside this one
                    total_cache=13,
                    total_shmem=3,
                    total_inactive_file=4,
                    total_active_file=6,
                ),
            },
            11,
        ),
    ],
    ids=["no limit", "in use", "nested", "version 1", "file cache", "file cache in version 1"],
)
def test_the_free_memory_of_a_control_group(membership, files, free, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": membership, "proc/meminfo": f"MemAvailable: {64 * 2**20} kB"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert free_memory.free_on_host(tmp_path) == free * GIB


def test_a_copy_on_the_host_is_held_against_the_hosts_memory(monkeypatch):
    centred = functools.partial(
        polyax.linear_problem, FEATURES, TARGETS, losses.huber(1.0), intercept=True
    )
    monkeypatch.setattr(free_memory, "free_on_device", lambda: 0)
    centred()
    monkeypatch.setattr(free_memory, "free_on_host", lambda: 0)
    with pytest.raises(MemoryError, match="centred copy"):
        centred()


def test_a_numba_that_fails_to_import_counts_as_missing(monkeypatch, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    model = (
        scipy.sparse.csr_array(FEATURES),
        TARGETS,
        losses.squared(),
        polyax.regularizers.squared_l2(0.1),
    )
    problem = polyax.linear_problem(*model)
    assert_close(polyax.solve(problem, "saga").params, polyax.solve(problem).params)
    with pytest.raises(ImportError, match=r"older NumPy.*polyax\[sparse\]"):
        polyax.solve(problem, "ss_acc_svrg")
