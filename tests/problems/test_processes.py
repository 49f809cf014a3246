"""Two real processes, each with half of the rows, against one process with all of them."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK_TO_COMPILE, assert_close, on_two_processes, sample

import polyax
from polyax import linear_problem, losses, solve
from polyax import regularizers as r

FEATURES, SCORES = sample(400, 8)
FEATURES[:200] += 3  # the halves differ, and the second has a class that the first lacks
CLASSES = np.digitize(SCORES, [0]) + (np.arange(400) > 330) * (SCORES > 0)
WEIGHTS = 1.0 * (np.arange(400) % 3)
MODELS = [
    ("auto", SCORES > 0, losses.logistic(), r.l1(0.02)),
    ("auto", CLASSES, losses.cross_entropy(3), r.group_lasso(0.02)),
    ("auto", SCORES, losses.squared(), None),
    ("auto", SCORES, losses.quantile(0.3), r.squared_l2(0.1)),
    ("auto", SCORES, losses.huber(1.0), r.total_variation(0.05)),
    ("snspp", SCORES, losses.squared(), r.l1(0.1)),
]


def spread(array, rank):
    """A global array, of which this process is only ever given its own half."""
    sharding = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), jax.P("rows"))
    return jax.make_array_from_process_local_data(sharding, np.split(array, 2)[rank])


def misfit(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2)


def solutions(place):
    for method, targets, *model in MODELS:
        problem = linear_problem(
            place(FEATURES), place(targets), *model, intercept=True, sample_weight=WEIGHTS
        )
        yield solve(problem, method, batch_size=150 if method == "snspp" else None)
    yield polyax.solve_path(
        linear_problem(place(FEATURES), place(SCORES), losses.squared(), r.l1(1.0)), count=5
    )[-2]
    yield solve(polyax.finite_sum(misfit, np.zeros(8), (place(FEATURES), place(SCORES)), r.l1(0.1)))


def main(address, rank):
    from polyax._problems.processes import Processes

    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, rank)
    sizes, total = [], Processes.total
    Processes.total = lambda self, part: (
        sizes.append(np.size(part) * (self.count > 1)) or total(self, part)
    )
    for found, alone in zip(
        solutions(lambda a: spread(a, rank)), solutions(np.asarray), strict=True
    ):
        assert found.converged
        assert_close([found.params, found.objective], [alone.params, alone.objective], 1e-5)
    assert 0 < max(sizes) <= 27**2  # the Hessian of the three classes

    problem = linear_problem(spread(FEATURES, rank), SCORES, losses.squared())
    assert len(problem._objective.data.matrix) == 200
    with pytest.raises(ValueError, match=r'spread over processes. Use "auto"'):
        solve(problem, "saga")
    spoiled = np.where(np.arange(400) == 399, np.nan, SCORES)
    with pytest.raises(ValueError, match="not finite" if rank else "Another process"):
        linear_problem(spread(FEATURES, rank), spread(spoiled, rank), losses.squared())
    print("matched")


@pytest.mark.program
def test_two_processes_match_one():
    printed = on_two_processes(
        lambda address, rank: [__file__, address, rank], JAX_NUM_CPU_DEVICES="2", **QUICK_TO_COMPILE
    )
    assert all("matched" in lines for lines in printed)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
