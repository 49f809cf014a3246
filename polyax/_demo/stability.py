"""How much the learning rate matters, with and without a Polyak step."""

import functools
import math
import pathlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn import datasets, model_selection

import polyax
from polyax._base.aliases import Tree

_LEARNING_RATES = np.logspace(-4, 3, 15)
_SEEDS = 3
_EPOCHS = 30
_BATCH_SIZE = 64
_WIDTH = 64
_MARGIN = 1.5  # points of accuracy below the baseline's best that still count as good

_OPTIMIZERS: dict[str, Callable[[Any], optax.GradientTransformation]] = {
    # The gradients are averaged, not summed, so that a learning rate means the same as in MoMo.
    "SGD-M": lambda rate: optax.chain(optax.ema(0.9), optax.sgd(rate)),
    "MoMo": polyax.momo,
    "Adam": optax.adam,
    "MoMo-Adam": polyax.momo_adam,
}
_PAIRS = (("SGD-M", "MoMo"), ("Adam", "MoMo-Adam"))


class _Training(NamedTuple):
    params: Tree
    optimizer_state: optax.OptState


def _load_digits() -> list[jax.Array]:
    images, labels = datasets.load_digits(return_X_y=True)
    parts = model_selection.train_test_split(
        (images / 16).astype(np.float32), labels, test_size=0.2, random_state=0, stratify=labels
    )
    return [jnp.asarray(part) for part in parts]


def _train(
    make_optimizer: Callable[[Any], optax.GradientTransformation],
    data: Sequence[jax.Array],
    learning_rate: jax.Array | None,
    key: jax.Array,
) -> jax.Array:
    """One run. Returns the validation accuracy in percent."""
    images, held_out_images, labels, held_out_labels = data
    model_key, order_key = jax.random.split(key)
    model = nn.Sequential([nn.Dense(_WIDTH), nn.relu, nn.Dense(_WIDTH), nn.relu, nn.Dense(10)])
    optimizer = optax.with_extra_args_support(make_optimizer(learning_rate))

    def logits_of(params: Tree, inputs: jax.Array) -> jax.Array:
        return jnp.asarray(model.apply(params, inputs))

    def batch_loss(params: Tree, rows: jax.Array) -> jax.Array:
        logits = logits_of(params, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def step(training: _Training, rows: jax.Array) -> tuple[_Training, None]:
        params = training.params
        loss, grads = jax.value_and_grad(batch_loss)(params, rows)
        updates, state = optimizer.update(grads, training.optimizer_state, params, value=loss)
        return _Training(optax.apply_updates(params, updates), state), None

    used = len(images) // _BATCH_SIZE * _BATCH_SIZE
    shuffle = jax.vmap(lambda key: jax.random.permutation(key, len(images))[:used])
    batches = shuffle(jax.random.split(order_key, _EPOCHS)).reshape(-1, _BATCH_SIZE)
    initial_params = model.init(model_key, images[:1])
    start = _Training(initial_params, optimizer.init(initial_params))
    end, _ = jax.lax.scan(step, start, batches)
    predictions = logits_of(end.params, held_out_images).argmax(axis=1)
    return 100 * jnp.mean(predictions == held_out_labels)


def _untuned(data: Sequence[jax.Array]) -> float:
    """The mean accuracy of `auto`, which is told the number of steps and nothing else."""
    steps = _EPOCHS * (len(data[0]) // _BATCH_SIZE)
    train = jax.jit(functools.partial(_train, lambda _: polyax.auto(steps), data, None))
    return float(np.mean([train(jax.random.key(seed)) for seed in range(_SEEDS)]))


def _report(sweeps: dict[str, polyax.Sweep], untuned: float) -> None:
    print(f"\nValidation accuracy (%), mean of {_SEEDS} seeds")
    print(f"{'learning rate':>13}" + "".join(f"{name:>11}" for name in sweeps))
    for i, rate in enumerate(_LEARNING_RATES):
        print(f"{rate:13.0e}" + "".join(f"{s.scores()[i].mean():11.1f}" for s in sweeps.values()))
    print(f"\npolyax.auto, with no learning rate: {untuned:.1f}")
    print(f"\nLearning rates within {_MARGIN} points of the baseline's best")
    for baseline, polyak in _PAIRS:
        threshold = sweeps[baseline].scores().mean(axis=1).max() - _MARGIN
        for name in (baseline, polyak):
            if ends := sweeps[name].good_range(threshold):
                decades = math.log10(ends[1] / ends[0])
                print(f"{name:>13}  {ends[0]:.0e} to {ends[1]:.0e}  {decades:.1f} decades")
            else:
                print(f"{name:>13}  none")


def _save_plot(sweeps: dict[str, polyax.Sweep], untuned: float, path: pathlib.Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, pair in zip(figure.subplots(1, 2, sharey=True), _PAIRS, strict=True):
        ax.set_prop_cycle(color=["#7f7f7f", "#d1495b"])
        ax.axhline(untuned, color="#00798c", linestyle="--", label="polyax.auto, untuned", zorder=3)
        polyax.plot.stability({name: sweeps[name] for name in pair}, ax=ax)
        ax.set(ylim=(0, 102), ylabel="validation accuracy (%)")
        ax.label_outer()
    figure.suptitle("A Flax network on scikit-learn's digits")
    figure.savefig(path, dpi=130)


def run(output: pathlib.Path) -> None:
    data = _load_digits()
    sweeps = {
        name: polyax.sweep(
            functools.partial(_train, make_optimizer, data),
            _LEARNING_RATES,
            _SEEDS,
            chunk_size=5,
            progress=f"{name:<9}",
        )
        for name, make_optimizer in _OPTIMIZERS.items()
    }
    untuned = _untuned(data)
    _report(sweeps, untuned)
    _save_plot(sweeps, untuned, output)
