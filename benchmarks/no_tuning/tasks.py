"""The tasks, and one training run."""

import dataclasses
import functools
import pathlib
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import data
from benchmarks.no_tuning import models

Split = tuple[np.ndarray, np.ndarray]
_CONTEXT = 16


def _cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def _squared_error(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean((outputs - targets) ** 2)


METRICS = {
    "accuracy": lambda logits, labels: 100 * jnp.mean(logits.argmax(axis=-1) == labels),
    "cross entropy": _cross_entropy,
    "RMSE": lambda outputs, targets: jnp.sqrt(_squared_error(outputs, targets)),
}


def _fashion(model: nn.Module, folder: pathlib.Path) -> tuple[nn.Module, Split, Split]:
    images, labels = data.fashion_mnist(folder)
    images = images / np.float32(255)
    return model, (images[:55_000], labels[:55_000]), (images[55_000:], labels[55_000:])


def _autoencoder(folder: pathlib.Path) -> tuple[nn.Module, Split, Split]:
    model, *splits = _fashion(models.MLP((64, 16, 64, 784)), folder)
    return model, *((images, images) for images, _ in splits)


def _adult(folder: pathlib.Path) -> tuple[nn.Module, Split, Split]:
    features, labels = data.libsvm("a9a", folder)
    rows, labels = features.toarray(), 1 * (labels > 0)
    return (
        models.MLP((64, 64, 2)),
        (rows[:26_000], labels[:26_000]),
        (rows[26_000:], labels[26_000:]),
    )


def _digits(folder: pathlib.Path) -> tuple[nn.Module, Split, Split]:
    from sklearn import datasets

    images, labels = datasets.load_digits(return_X_y=True)
    return models.MLP(), (images[:1400] / 16, labels[:1400]), (images[1400:] / 16, labels[1400:])


def _shakespeare(folder: pathlib.Path) -> tuple[nn.Module, Split, Split]:
    text = np.frombuffer(data.find("tinyshakespeare.txt", folder).read_bytes(), np.uint8)
    alphabet, tokens = np.unique(text, return_inverse=True)
    windows = np.lib.stride_tricks.sliding_window_view(tokens, _CONTEXT + 1)[::_CONTEXT]
    splits = [(part[:, :-1], part[:, 1:]) for part in (windows[:-2000], windows[-2000:])]
    return models.Transformer(alphabet.size), *splits


def _sensors(folder: pathlib.Path) -> tuple[nn.Module, Split, Split]:
    table = np.genfromtxt(data.find("Ventana_Eli_mes1.csv", folder), delimiter=",")[1:, 1:]
    places = np.random.default_rng(0).permutation(np.argwhere(table != 0))
    readings, cut = table[tuple(places.T)], int(0.8 * len(places))
    readings = (readings - readings[:cut].mean()) / readings[:cut].std()
    splits = (places[:cut], readings[:cut]), (places[cut:], readings[cut:])
    return models.Factorization(table.shape), *splits


@dataclasses.dataclass(frozen=True)
class Task:
    """`ridge` is λ of a term `λ/2 ‖x‖²` in the loss, so that every entry has the same objective."""

    load: Callable[[pathlib.Path], tuple[nn.Module, Split, Split]]
    steps: int
    batch_size: int
    metric: str
    ridge: float = 0.0

    def best(self, scores: Any) -> float:
        return (np.nanmax if self.metric == "accuracy" else np.nanmin)(scores)

    def shortfall(self, score: Any, best: float) -> Any:
        """How much worse than `best` a score is, in percent of it."""
        return 100 * (score / best - 1) * (-1 if self.metric == "accuracy" else 1)


TASKS = {
    "MLP": Task(functools.partial(_fashion, models.MLP()), 1200, 64, "accuracy"),
    "ResNet": Task(functools.partial(_fashion, models.ResNet()), 600, 32, "accuracy"),
    "transformer": Task(_shakespeare, 1000, 16, "cross entropy"),
    "completion": Task(_sensors, 3500, 128, "RMSE", ridge=1e-4),
    "autoencoder": Task(_autoencoder, 1500, 32, "RMSE"),
    "adult": Task(_adult, 1500, 64, "cross entropy"),
    "digits": Task(_digits, 150, 32, "accuracy"),
}


def trainer(task: Task, make: Callable[..., Any], folder: pathlib.Path) -> Callable[..., Any]:
    """A function of the settings and a seed, which gives the validation score and diagnostics.

    The score of a run whose loss is not finite is NaN. `make(settings, steps)` is the optimizer.
    """
    model, *splits = task.load(folder)
    loss = _squared_error if task.metric == "RMSE" else _cross_entropy

    def objective(params: Any, statistics: Any, inputs: Any, targets: Any) -> tuple[Any, Any]:
        variables = {"params": params, **statistics}
        outputs, statistics = model.apply(variables, inputs, True, mutable=["batch_stats"])
        penalty = task.ridge / 2 * optax.tree.norm(params, squared=True) if task.ridge else 0
        return loss(outputs, targets) + penalty, statistics

    @jax.jit
    def run(settings: Any, variables: Any, order: Any, training: Any, validation: Any) -> Any:
        tx = optax.with_extra_args_support(make(settings, task.steps))

        def step(carry: Any, rows: jax.Array) -> tuple[Any, Any]:
            params, statistics, state = carry
            (value, statistics), grads = jax.value_and_grad(objective, has_aux=True)(
                params, statistics, *(array[rows] for array in training)
            )
            updates, state = tx.update(grads, state, params, value=value)
            carry = optax.apply_updates(params, updates), statistics, state
            return carry, polyax.diagnostics(state) | {"loss": value}

        params = variables.pop("params")
        (params, statistics, state), history = jax.lax.scan(
            step, (params, variables, tx.init(params)), order
        )
        if isinstance(state, optax.contrib.ScheduleFreeState):
            params = optax.contrib.schedule_free_eval_params(state, params)
            statistics, _ = jax.lax.scan(  # batch norm has seen other parameters than these
                lambda old, rows: (objective(params, old, *(a[rows] for a in training))[1], None),
                statistics,
                order[-50:],
            )
        outputs = model.apply({"params": params, **statistics}, validation[0], False)
        score = METRICS[task.metric](outputs, validation[1])
        return jnp.where(jnp.isfinite(history["loss"][-1] + score), score, jnp.nan), history

    on_device, initialize = jax.device_put(splits), jax.jit(model.init, static_argnums=2)

    def train(settings: Any, seed: int) -> tuple[float, Any]:
        rng, rows, count = (
            np.random.default_rng(seed),
            len(splits[0][0]),
            task.steps * task.batch_size,
        )
        order = np.concatenate([rng.permutation(rows) for _ in range(-(-count // rows))])
        variables = initialize(jax.random.key(seed), splits[0][0][:1], False)
        score, history = run(settings, variables, order[:count].reshape(task.steps, -1), *on_device)
        return float(score), history

    return train
