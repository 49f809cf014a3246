"""What a workload is, and one training run on it."""

import dataclasses
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax


class Setup(NamedTuple):
    """A model with its data. The arrays are arguments, so that XLA does not fold them in.

    Attributes:
        init: Maps a key to the parameters.
        loss: Maps the parameters, a batch of `training`, a key and `shared` to a scalar.
        metric: Maps the parameters and `shared` to the figure by which a run is judged.
        training: Arrays with one row an example. Empty where the loss draws its own samples.
        shared: Whatever else the loss and the metric read, such as the validation set.
    """

    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, Any, jax.Array, Any], jax.Array]
    metric: Callable[[Any, Any], jax.Array]
    training: tuple[Any, ...] = ()
    shared: Any = None


@dataclasses.dataclass(frozen=True)
class Workload:
    load: Callable[[pathlib.Path], Setup]
    steps: int
    batch_size: int
    metric: str

    @property
    def sign(self) -> int:
        """The factor after which a lower metric is better."""
        return -1 if self.metric in ("accuracy", "PSNR", "return") else 1


def order(workload: Workload, setup: Setup, seed: int) -> np.ndarray:
    """The rows of every step's batch, reshuffled each epoch."""
    rows = len(setup.training[0]) if setup.training else workload.batch_size
    rng, count = np.random.default_rng(seed), workload.steps * workload.batch_size
    epochs = rng.permuted(np.tile(np.arange(rows, dtype=np.int32), (-(-count // rows), 1)), axis=1)
    return epochs.ravel()[:count].reshape(workload.steps, -1)


def answer(state: Any, params: Any) -> Any:
    if isinstance(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state, params)
    return polyax.eval_params(state, params)


class Trainer:
    """Runs of one optimizer on one workload, at any setting and length, from one compilation.

    `make(setting, steps)` is the optimizer; both arguments are traced.
    """

    def __init__(self, workload: Workload, setup: Setup, make: Callable[[Any, Any], Any]) -> None:
        self._workload, self._setup, self._make = workload, setup, make
        self._arrays = jax.device_put((setup.training, setup.shared))
        self._run = jax.jit(self._train)

    def _train(self, setting: Any, steps: Any, key: Any, rows: Any, arrays: Any) -> Any:
        (training, shared), setup = arrays, self._setup
        tx = optax.with_extra_args_support(self._make(setting, steps))

        def step(count: jax.Array, carry: Any) -> Any:
            params, state, history = carry
            batch = tuple(array[rows[count]] for array in training)
            noise = jax.random.fold_in(key, count)
            value, grads = jax.value_and_grad(setup.loss)(params, batch, noise, shared)
            updates, state = tx.update(grads, state, params, value=value)
            seen = polyax.diagnostics(state) | {"loss": value}
            history = {name: column.at[count].set(seen[name]) for name, column in history.items()}
            return optax.apply_updates(params, updates), state, history

        params = setup.init(key)
        state = tx.init(params)
        seen = polyax.diagnostics(state) | {"loss": jnp.zeros(())}
        history = {name: jnp.zeros(len(rows), value.dtype) for name, value in seen.items()}
        params, state, history = jax.lax.fori_loop(0, steps, step, (params, state, history))
        metric = setup.metric(answer(state, params), shared)
        return jnp.where(
            jnp.isfinite(history["loss"][steps - 1] + metric), metric, jnp.nan
        ), history

    def __call__(self, setting: Any, seed: int, steps: int | None = None) -> tuple[float, Any]:
        """The metric, which is NaN if the run diverged, and the diagnostics of every step."""
        steps = self._workload.steps if steps is None else steps
        rows, key = order(self._workload, self._setup, seed), jax.random.key(seed)
        metric, history = self._run(np.float32(setting), steps, key, rows, self._arrays)
        return float(metric), history
