"""Many training runs as one compiled program."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, free_memory
from polyax._base.aliases import Tree
from polyax._base.progress_bar import ProgressBar


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The outcome of `sweep`.

    Attributes:
        learning_rates: The learning rates, as given.
        seeds: The seeds.
        results: What `train` returned, as NumPy arrays with two more leading axes: the learning
            rate and the seed.

    Example:
        >>> import polyax
        >>> outcome = polyax.sweep(lambda learning_rate, key: (learning_rate - 1) ** 2, [1.0, 3.0])
        >>> isinstance(outcome, polyax.Sweep)
        True
        >>> print(outcome.results)
        [[0.]
         [4.]]
    """

    learning_rates: np.ndarray
    seeds: np.ndarray
    results: Tree

    def scores(self, metric: str | None = None) -> np.ndarray:
        """One number for each learning rate and seed.

        Args:
            metric: Which entry to take, if `train` returned a dictionary.
        """
        scores = self.results
        if isinstance(scores, dict) or metric is not None:
            names = list(scores) if isinstance(scores, dict) else []
            if metric not in names:
                raise ValueError(f"`metric` must be one of the results {names}, not {metric!r}.")
            scores = scores[metric]
        if not isinstance(scores, np.ndarray) or scores.ndim != 2:
            raise ValueError("A score is one number a run. Return a scalar for it from `train`.")
        return scores

    def good_range(
        self, threshold: float, metric: str | None = None, *, higher_is_better: bool = True
    ) -> tuple[float, float] | None:
        """The widest unbroken range of learning rates whose mean score reaches `threshold`.

        A learning rate at which any seed gave NaN is not good. Returns the two ends of the range,
        or None if no learning rate is good.
        """
        means = self.scores(metric).mean(axis=1)
        good = means >= threshold if higher_is_better else means <= threshold
        ranges: list[tuple[float, float]] = []
        start = None
        for i in np.argsort(self.learning_rates):
            rate = float(self.learning_rates[i])
            start = (rate if start is None else start) if good[i] else None
            if start is not None:
                ranges.append((start, rate))
        return max(ranges, key=lambda r: r[1] / r[0] if r[0] else math.inf, default=None)


def sweep(
    train: Callable[[jax.Array, jax.Array], Tree],
    learning_rates: Sequence[float] | np.ndarray | jax.Array,
    seeds: int | Sequence[int] = 1,
    *,
    chunk_size: int | None = None,
    max_bytes: int | None = None,
    progress: bool | str = False,
) -> Sweep:
    """Trains at every learning rate with every seed, in one compiled and vectorized program.

    The runs share nothing, so one that diverges returns its NaNs and spoils no other. If all at
    once would not fit in memory, the same program runs on one chunk of them after another.

    Args:
        train: `train(learning_rate, key)` does one whole run in JAX and returns any tree of arrays.
            The key is `jax.random.key(seed)`, the same at every learning rate.
        learning_rates: The values to try.
        seeds: The seeds, or how many to use from 0 up.
        chunk_size: The most runs to do at once.
        max_bytes: The memory that a chunk may take. By default, half of what is free.
        progress: Whether to show a progress bar, or its label.

    Example:
        >>> import jax, jax.numpy as jnp, polyax
        >>> def train(learning_rate, key):
        ...     tx, x = polyax.sps(learning_rate), jnp.ones(3)
        ...     x += tx.update(2 * x, tx.init(x), x, value=x @ x)[0]
        ...     return x @ x
        >>> print(polyax.sweep(train, [0.125, 1.0, 1000.0]).scores())
        [[1.6875]
         [0.75  ]
         [0.75  ]]
    """
    rates = checks.array_in("learning_rates", learning_rates, checks.NONNEGATIVE_OR_INFINITE)
    if np.ndim(rates) != 1 or not rates.size:
        raise ValueError(f"`learning_rates` must be a non-empty list, but got {learning_rates!r}.")
    if isinstance(seeds, numbers.Number):
        seeds = range(checks.whole_number("seeds", seeds))
    seed_array = np.array([checks.whole_number("seeds", s, 0) for s in np.ravel(seeds)])
    if not seed_array.size:
        raise ValueError("`seeds` is empty. Give at least one.")

    count = rates.size * seed_array.size
    keys = jnp.stack([jax.random.key(seed) for seed in seed_array])

    def inputs(runs: np.ndarray) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(rates[runs // seed_array.size], float), keys[runs % seed_array.size]

    largest = count if chunk_size is None else checks.whole_number("chunk_size", chunk_size)
    if max_bytes is not None:
        max_bytes = checks.whole_number("max_bytes", max_bytes)
    elif (free := free_memory.free_on_device()) is not None:
        max_bytes = free // 2

    chunks = []
    label = progress if isinstance(progress, str) else "sweep"
    with ProgressBar(label, count, bool(progress)) as bar:
        size, program = _compile_to_fit(train, inputs, count, largest, max_bytes)
        for start in range(0, count, size):
            # The last chunk repeats its last run, to keep the shape that was compiled.
            runs = np.minimum(np.arange(start, start + size), count - 1)
            chunks.append(jax.device_get(program(*inputs(runs))))
            bar.advance(min(size, count - start))

    def join(*parts: np.ndarray) -> np.ndarray:
        joined = np.concatenate(parts)[:count]
        return joined.reshape(rates.size, seed_array.size, *joined.shape[1:])

    return Sweep(rates, seed_array, jax.tree.map(join, *chunks))


def _compile_to_fit(
    train: Callable[..., Tree],
    inputs: Callable[[np.ndarray], Any],
    count: int,
    size: int,
    max_bytes: int | None,
) -> tuple[int, Any]:
    """The largest even chunk size whose program fits by the compiler's count, and that program."""
    while True:
        size = math.ceil(count / math.ceil(count / size))
        program = jax.jit(jax.vmap(train)).lower(*inputs(np.arange(size))).compile()
        memory = program.memory_analysis()
        needed = 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes
        if max_bytes is None or needed <= max_bytes or size == 1:
            return size, program
        size = max(1, size * max_bytes // needed)
