"""What a workload is, and one training run on it."""

import dataclasses
import itertools
import math
import pathlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks.no_tuning import schedule_free


class Setup(NamedTuple):
    """A model with its data. The arrays are arguments, so that XLA does not fold them in.

    Attributes:
        init: Maps a key to the parameters.
        loss: Maps the parameters, a batch of `training`, a key and `shared` to a scalar.
        metric: Maps the parameters and `shared` to the figure by which a run is judged.
        training: Arrays with one row an example. Empty where the loss draws its own samples.
        shared: Whatever else the loss and the metric read, such as the validation set.
        halves: Parts `shared` into one for choosing among runs and one for the test. It is None
            where the objective itself is the goal, and runs are then chosen by their loss.
        project: What the user does to the parameters after each step.
    """

    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, Any, jax.Array, Any], jax.Array]
    metric: Callable[[Any, Any], jax.Array]
    training: tuple[Any, ...] = ()
    shared: Any = None
    halves: Callable[[Any], tuple[Any, Any]] | None = None
    project: Callable[[Any], Any] = lambda params: params


@dataclasses.dataclass(frozen=True)
class Workload:
    """A pretrained model has a `usual_rate`, at which the search for AdamW's best one starts."""

    load: Callable[[pathlib.Path], Setup]
    steps: int
    batch_size: int
    metric: str
    usual_rate: float | None = None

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


def copied(tree: Any) -> Any:
    """`jnp.copy` would compile a program for each shape, which is no part of any method's time."""
    return jax.device_put(tree, may_alias=False)


def answer(state: Any, params: Any) -> Any:
    if isinstance(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state, params)
    if isinstance(state, schedule_free.State):
        return state.x
    return polyax.eval_params(state, params)


def _reported(state: Any) -> dict[str, jax.Array]:
    """Under `MultiSteps` are several optimizers side by side, which have no one rate."""
    return {} if isinstance(state, optax.MultiStepsState) else polyax.diagnostics(state)


class Judge:
    """A workload's compiled metrics, signed so that lower is better."""

    def __init__(self, workload: Workload, setup: Setup) -> None:
        self.arrays = training, shared = jax.device_put((setup.training, setup.shared))
        metric = jax.jit(lambda params, part: workload.sign * setup.metric(params, part))
        self.final = self.test = lambda params: metric(params, shared)
        if setup.halves is None:
            loss = jax.jit(setup.loss)
            self.validation = lambda params: loss(params, training, jax.random.key(0), shared)
        else:
            validation, test = setup.halves(shared)
            self.validation = lambda params: metric(params, validation)
            self.test = lambda params: metric(params, test)


class Result(NamedTuple):
    """What a run gave. Lower is better, and a run that diverged has infinity.

    Attributes:
        final: The metric of the last parameters, on all the held-out data.
        seconds: The time of the steps.
        history: The loss and the diagnostics of every step.
        validation: The best validation score, if the run was watched.
        test: The test score of the parameters that had it.
        validation_seconds: The time of those scores.
    """

    final: float
    seconds: float
    history: dict[str, jax.Array]
    validation: float = math.inf
    test: float = math.inf
    validation_seconds: float = 0.0


class Trainer:
    """Runs of one optimizer on one workload, at any setting and length, from one compilation.

    `make(setting, steps)` is the optimizer; both arguments are traced. It trains float32 copies of
    half-precision parameters. Runs that are `watched` get what `fit` gives its own: their
    parameters and the running average are scored ten times, and the best are kept.

    Attributes:
        compile_seconds: The time that tracing and compiling the optimizer's programs took.
    """

    def __init__(
        self,
        workload: Workload,
        setup: Setup,
        make: Callable[[Any, Any], Any],
        clock: Callable[[], float] = time.perf_counter,
        watched: bool = False,
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        self._workload, self._setup, self._make, self._clock = workload, setup, make, clock
        self._judge, self._watched, self.compile_seconds = Judge(workload, setup), watched, 0.0
        self._init = setup.init if workload.usual_rate else jax.jit(setup.init)
        self._dtypes: Any = None
        self._start = jax.jit(self._begin, compiler_options=compiler_options)
        self._advance = jax.jit(self._train, donate_argnums=0, compiler_options=compiler_options)

    def _stored(self, params: Any) -> Any:
        return jax.tree.map(jnp.astype, params, self._dtypes)

    def _begin(self, params: Any, how: Any) -> Any:
        params = jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, "float32")), params)
        state = self._make(*how).init(params)
        seen = _reported(state) | {"loss": jnp.zeros(())}
        history = {k: jnp.zeros(self._workload.steps, v.dtype) for k, v in seen.items()}
        return params, state, history, [params] * self._watched

    def _train(self, carry: Any, span: Any, how: Any, key: Any, rows: Any, arrays: Any) -> Any:
        training, shared = arrays
        tx = self._make(*how)
        accumulates = isinstance(tx, optax.MultiSteps)
        tx = tx if accumulates else optax.with_extra_args_support(tx)

        def step(count: jax.Array, carry: Any) -> Any:
            params, state, history, averages = carry
            batch = tuple(array[rows[count]] for array in training)
            rest = batch, jax.random.fold_in(key, count), shared
            slope = jax.value_and_grad(lambda x: self._setup.loss(self._stored(x), *rest))
            value, grads = slope(params)
            grads = jax.tree.map(jnp.conj, grads)  # as Optax wants those of complex parameters
            if accumulates:
                # The second of two micro-batches. The optimizer gets the gradient that its peers
                # get, and the loss of the last half of the rows alone, as `MultiSteps` passes it.
                state = state._replace(mini_step=jnp.ones_like(state.mini_step), acc_grads=grads)
                half = tuple(array[len(array) // 2 :] for array in batch)
                value = self._setup.loss(self._stored(params), half, *rest[1:])
            updates, state = tx.update(grads, state, params, value=value)
            seen = _reported(state) | {"loss": value}
            history = {name: column.at[count].set(seen[name]) for name, column in history.items()}
            params = self._setup.project(optax.apply_updates(params, updates))
            averages = [optax.incremental_update(params, x, 12 / (count + 12)) for x in averages]
            return params, state, history, averages

        return jax.lax.fori_loop(*span, step, carry)

    def __call__(self, setting: Any, seed: int, steps: int | None = None) -> Result:
        steps = self._workload.steps if steps is None else steps
        how, key, judge = (np.float32(setting), steps), jax.random.key(seed), self._judge
        rest = how, key, jnp.asarray(order(self._workload, self._setup, seed)), judge.arrays
        params = self._init(key)
        self._dtypes = jax.tree.map(jnp.result_type, params)
        if self._watched and not self.compile_seconds:
            judge.validation(params).block_until_ready()  # compiling the score counts for nobody
        began = self._clock()
        carry = copied(self._start(params, how))
        carry = jax.block_until_ready(self._advance(carry, (0, 0), *rest))
        self.compile_seconds = self.compile_seconds or self._clock() - began
        best, kept, seconds = math.inf, None, np.zeros(2)
        marks = range(0, 11, 1 if self._watched else 10)
        for span in itertools.pairwise(steps * i // 10 for i in marks):
            times = [self._clock()]
            carry = jax.block_until_ready(self._advance(carry, span, *rest))
            times.append(self._clock())
            params = self._stored(answer(carry[1], carry[0]))
            for candidate in [params, *map(self._stored, carry[3])] * self._watched:
                if (score := float(judge.validation(candidate))) < best:
                    best, kept = score, copied(candidate)
            seconds += np.diff([*times, self._clock()])
        final, test = judge.final(params), math.inf if kept is None else judge.test(kept)
        final, test = (float(x) if math.isfinite(x) else math.inf for x in (final, test))
        return Result(final, seconds[0], carry[2], best, test, seconds[1])
