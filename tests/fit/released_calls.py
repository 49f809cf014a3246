"""The calls of `fit` whose folders are in `tests/released/format4_folders.zip`.

A folder is recognized by its call, so nothing here may change what a call computes. Only the public
API is used, since the release itself ran this module, through `tests/released/write_folders.py`.

For each name in `CALLS` the archive holds:

    <name>/checkpoints/     the `checkpoint_dir`, as the call left it at its `stop`; except in
                            "search", only the newest checkpoint is kept
    <name>/expected.json    "runs_so_far": the runs at that moment, with the fields of `Run`;
                            "score", "predictions" and "runs": the result of the unbroken call

`tests/released/format4_fit.pickle` is the `Fit` of the unbroken call "search".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax

NUM_STEPS = 200  # with a validation, and so a checkpoint, after every 20
LOG_EVERY = 10
BATCH_SIZE = 16
FEATURES = 4
WIDTH = 6


def draw(seed, *shape):
    """Multiples of 1/8 from NumPy's frozen generator, whose sums are the same bits anywhere."""
    return np.float32(np.random.RandomState(seed).randint(-8, 9, shape) / 8)


def examples(seed, count):
    inputs = draw(seed, count, FEATURES)
    noise = draw(seed + 1, count, 2) / 4
    return inputs, inputs @ draw(0, FEATURES, 2) + noise


TRAINING = examples(10, 7 * BATCH_SIZE)
VALIDATION = examples(20, 4 * BATCH_SIZE)


def in_batches(data):
    inputs, targets = data
    count = len(inputs) // BATCH_SIZE
    return list(zip(np.split(inputs, count), np.split(targets, count), strict=True))


def initial_params(dtype=jnp.float32):
    """Under Flax's names, by which Muon knows such small matrices for hidden ones."""
    params = {
        "Dense_0": {"kernel": draw(1, FEATURES, WIDTH) / 2, "bias": np.zeros(WIDTH)},
        "Dense_1": {"kernel": draw(2, WIDTH, WIDTH) / 2, "bias": np.zeros(WIDTH)},
        "Dense_2": {"kernel": draw(3, WIDTH, 2) / 2, "bias": np.zeros(2)},
    }
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), params)


def predict(params, inputs):
    def dense(name, x):
        return x @ params[name]["kernel"] + params[name]["bias"]

    x = jnp.asarray(inputs, params["Dense_0"]["kernel"].dtype)
    x = jnp.tanh(dense("Dense_0", x))
    x = jnp.tanh(dense("Dense_1", x))
    return dense("Dense_2", x).astype(jnp.float32)


def squared_error(params, batch, key=None):
    inputs, targets = batch
    return jnp.mean((predict(params, inputs) - targets) ** 2)


def initial_model_state():
    return {"steps": jnp.int32(0), "mean": jnp.zeros(FEATURES), "key": jax.random.key(7)}


def loss_with_state(params, batch, key, state):
    """It centres the inputs by their running mean, and adds noise from a key of its own."""
    inputs, targets = batch
    next_key, noise_key = jax.random.split(state["key"])
    noisy_inputs = inputs - state["mean"] + 0.01 * jax.random.normal(noise_key, inputs.shape)
    new_state = {
        "steps": state["steps"] + 1,
        "mean": 0.98 * state["mean"] + 0.02 * inputs.mean(axis=0),
        "key": next_key,
    }
    return squared_error(params, (noisy_inputs, targets)), new_state


def validation_predictions(result):
    mean = 0 if result.model_state is None else result.model_state["mean"]
    return np.asarray(predict(result.params, VALIDATION[0] - mean))


class StatefulLoader:
    """Shuffled each epoch. A state that was loaded applies to the next pass, as in TorchData."""

    def __init__(self):
        self._batches = in_batches(TRAINING)
        self._epoch = 0
        self._served = 0
        self._next_start = 0

    def __len__(self):
        return len(self._batches)

    def __iter__(self):
        self._served = self._next_start
        self._next_start = 0
        order = np.random.RandomState(self._epoch).permutation(len(self))
        return self._serve(order[self._served :])

    def _serve(self, numbers):
        for number in numbers:
            self._served += 1
            yield self._batches[number]

    def set_epoch(self, epoch):
        self._epoch = epoch

    def state_dict(self):
        return {"epoch": self._epoch, "served": self._served}

    def load_state_dict(self, state):
        self._epoch = state["epoch"]
        self._next_start = state["served"]


def _fit(loss_fn, params, data, **options):
    return polyax.fit(loss_fn, params, data, num_steps=NUM_STEPS, progress=False, **options)


def _fit_arrays(params, **options):
    options |= {"batch_size": BATCH_SIZE, "validation": VALIDATION}
    return _fit(squared_error, params, TRAINING, **options)


def search(**options):
    return _fit_arrays(initial_params(), runs=3, **options)


def muon(**options):
    optimizer = functools.partial(polyax.auto, preconditioner="muon", max_norm=1.0)
    options |= {"optimizer": optimizer, "validation": in_batches(VALIDATION), "runs": 1}
    return _fit(squared_error, initial_params(), in_batches(TRAINING), **options)


def loader(**options):
    options |= {"model_state": initial_model_state(), "micro_batches": 2}
    options |= {"validation": in_batches(VALIDATION), "runs": 1}
    return _fit(loss_with_state, initial_params(), StatefulLoader(), **options)


def float16(**options):
    return _fit_arrays(initial_params(jnp.float16), runs=1, **options)


def adamw(**options):
    def optimizer(num_steps, scale, weight_decay):
        return optax.adamw(0.02 * scale, weight_decay=weight_decay)

    return _fit_arrays(initial_params(), optimizer=optimizer, runs=2, **options)


class Place(NamedTuple):
    """A place in a search, as `log` numbers it."""

    run: int
    step: int


class Call(NamedTuple):
    """`fit` passes its keywords on. `stop` lies between two checkpoints, or is None if finished."""

    fit: Callable[..., polyax.Fit]
    stop: Place | None


CALLS = {
    "search": Call(search, Place(run=2, step=30)),
    "muon": Call(muon, Place(run=1, step=90)),
    "loader": Call(loader, Place(run=1, step=90)),
    "float16": Call(float16, Place(run=1, step=70)),
    "adamw": Call(adamw, None),
}
