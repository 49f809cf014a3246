"""How the time of an epoch and the peak memory grow with the data. Needs Linux."""

import concurrent.futures
import functools
import multiprocessing
import pathlib
import re
import timeit
import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse

import polyax
from benchmarks import data, report
from benchmarks.solvers import race

TURNS = 9


def epoch_seconds(course: race.Course, method: str) -> float:
    with warnings.catch_warnings(action="ignore"):
        solution = polyax.solve(course.problem(), method, tol=1e-12, max_epochs=4)
    return float(np.median(np.diff(solution.history["seconds"])[1:]))


def _resident(field: str) -> int:
    return 1024 * int(
        re.findall(rf"{field}:\s+(\d+)", pathlib.Path("/proc/self/status").read_text())[0]
    )


def take_turns(small: race.Course, large: race.Course, method: str) -> np.ndarray:
    """The two times and their ratio, in turns, so that a slow moment of the machine hits both."""
    times = np.array([[epoch_seconds(c, method) for c in (small, large)] for _ in range(TURNS)])
    return np.column_stack([times, times[:, 1] / times[:, 0]])


def peak_memory(small: race.Course, large: race.Course, method: str) -> float:
    """In multiples of the large matrix, which counts as 1. The small one warms the process up."""
    matrix = large.features
    arrays = [matrix.data, matrix.indices, matrix.indptr] if hasattr(matrix, "nnz") else [matrix]
    epoch_seconds(small, method)
    pathlib.Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = _resident("VmRSS")
    epoch_seconds(large, method)
    return 1 + (_resident("VmHWM") - before) / sum(a.nbytes for a in arrays)


def _spread(ratios: np.ndarray, digits: int) -> str:
    middle, low, high = (f"{x:.{digits}f}" for x in np.percentile(ratios, [50, 0, 100]))
    return f"{middle} ({low} to {high})"


def apart(*arguments: Any) -> list[str]:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        peak = pool.submit(peak_memory, *arguments).result()
        turns = pool.submit(take_turns, *arguments).result()
    times = (f"{1e3 * seconds:.0f}" for seconds in np.median(turns[:, :2], axis=0))
    return [*times, _spread(turns[:, 2], 1), f"{peak:.1f}"]


def main() -> None:
    rng = np.random.default_rng(0)
    features = rng.standard_normal((500_000, 100))
    labels = np.sign(features[:, :10].sum(axis=1) + rng.standard_normal(500_000))
    dense = [race.Course(features[:n], labels[:n], l1=1e-3) for n in (50_000, 500_000)]
    sparse = [race.Course(*data.power_law(size), l2=1e-7) for size in (10**5, 10**6)]
    rows = [[f"dense, {m}", *apart(*dense, m)] for m in ("auto", "snspp", "saga", "svrg")]
    rows += [[f"sparse, {m}", *apart(*sparse, m)] for m in ("auto", "saga", "svrg", "ss_acc_svrg")]
    print(report.machine())
    print(report.table(["epoch", "ms", "ms, ten times the data", "ratio", "peak / matrix"], rows))

    matrix = sparse[0].features
    padded = scipy.sparse.csr_array(
        (matrix.data, 10 * matrix.indices, matrix.indptr), (10**5, 10**6)
    )
    for method in ("saga", "ss_acc_svrg"):
        turns = take_turns(sparse[0], race.Course(padded, sparse[0].targets, l2=1e-7), method)
        print(f"{method}, ten times the width in empty columns: {_spread(turns[:, 2], 2)}")

    prox = jax.jit(lambda x: polyax.regularizers.total_variation(1.0).prox(x))
    for length in (10**4, 10**5, 10**6):
        run = functools.partial(prox, jax.device_put(rng.standard_normal(length).cumsum()))
        seconds = min(timeit.repeat(lambda run=run: run().block_until_ready(), number=1, repeat=3))
        print(f"total variation, {length:,} entries: {1e9 * seconds / length:.0f} ns an entry")


if __name__ == "__main__":
    main()
