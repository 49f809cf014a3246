"""The recipes of `docs/trainers.md` that need large libraries. `make test-trainers` runs them."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support import ROOT, assert_close, assert_same_bits

import polyax

pytestmark = [pytest.mark.program, pytest.mark.trainer]
X = np.random.default_rng(0).standard_normal((256, 4), np.float32)
Y = X @ np.float32([[1], [-2], [3], [0]])


def recipe(word, **names):
    """Runs the manual's fragment that has this word, and returns its names."""
    page = "".join((ROOT / "docs" / name).read_text() for name in ("trainers.md", "runs.md"))
    (code,) = (x for x in re.findall(r"^```py\n(.*?)^```", page, re.S | re.M) if word in x)
    exec(code, names := names | {"polyax": polyax, "jax": jax, "jnp": jnp})
    return names


def squared(weights, batch, key=None):
    return jnp.mean((batch[0] @ weights - batch[1]) ** 2)


@pytest.mark.parametrize("parts", [None, 2])
def test_tunix_takes_the_steps_of_a_plain_loop(parts):
    from tunix.sft import peft_trainer

    model = nnx.Linear(4, 1, use_bias=False, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))
    size, steps = 16 // (parts or 1), 64
    rows = np.arange(16 * steps).reshape(-1, size) % 256
    recipe(
        "PeftTrainer",
        model=model,
        steps=steps,
        config=peft_trainer.TrainingConfig(
            eval_every_n_steps=10**6, max_steps=steps, gradient_accumulation_steps=parts
        ),
        loss_fn=lambda model, x, y: jnp.mean((model(x) - y) ** 2),
        batches=[{"x": X[i], "y": Y[i]} for i in rows],
    )
    tx, x = polyax.auto(steps), jnp.zeros((4, 1))
    state, update = tx.init(x), jax.jit(tx.update)
    for i in rows.reshape(steps, 16):
        loss, gradient = jax.value_and_grad(squared)(x, (X[i], Y[i]))
        updates, state = update(gradient, state, x, value=loss)
        x = optax.apply_updates(x, updates)
    assert squared(x, (X, Y)) < 1
    assert_close(model.kernel[...], x, 1e-3)


def test_keras_with_batch_norm_and_dropout():
    os.environ["KERAS_BACKEND"] = "jax"
    import keras

    keras.utils.set_random_seed(0)
    layers = keras.layers.Dense(16), keras.layers.BatchNormalization(momentum=0.9)
    model = keras.Sequential(
        [keras.Input((4,)), *layers, keras.layers.Dropout(0.1), keras.layers.Dense(1)]
    )
    result = recipe("stateless_call", model=model, data=(X + 5, Y), held_out=(X + 5, Y))["result"]
    error = np.mean((model.predict(X + 5, verbose=0) - Y) ** 2)
    assert error < 0.01 * Y.var()
    assert_close(error, result.score, 1e-3)


def test_a_tensorboard_writer_gets_the_log(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    names = recipe("SummaryWriter", folder=str(tmp_path))
    options = {"batch_size": 16, "num_steps": 100, "runs": 1, "log": names["log"]}
    result = polyax.fit(squared, jnp.zeros((4, 1)), (X, Y), **options)
    names["writer"].close()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("loss")] == list(range(1, 101))
    assert_close([event.value for event in events.Scalars("score")], list(result.runs[0].scores))


def test_a_pytorch_loader_of_bfloat16_reshuffles_and_resumes(tmp_path):
    import torch
    from torch.utils import data

    def run(folder, stop=None):
        def log(record):
            losses.append(record["loss"])
            if record["step"] == stop:
                raise KeyboardInterrupt

        rows = data.TensorDataset(torch.tensor(X).bfloat16(), torch.tensor(Y))
        loader = data.DataLoader(rows, 64, sampler=data.DistributedSampler(rows, 1, 0))
        options = {"epochs": 25, "runs": 1, "checkpoint_dir": folder, "log": log}
        return polyax.fit(squared, jnp.zeros((4, 1)), loader, **options).params

    losses = []
    expected = run(None)
    assert_close(expected[:, 0], np.float32([1, -2, 3, 0]), 0.02)
    assert abs(losses[4] / losses[0] - 1) > 0.01  # the second epoch opens with another batch
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, 55)
    assert_same_bits(run(tmp_path), expected)


def torch_loader(**options):
    import torch
    from torch.utils import data

    return data.DataLoader(data.TensorDataset(torch.tensor(X), torch.tensor(Y)), 64, **options)


def test_pytorch_workers_last_through_many_epochs():
    def run(**options):
        return polyax.fit(squared, jnp.zeros((4, 1)), torch_loader(**options), epochs=12, runs=1)

    assert run(num_workers=2).runs == run().runs


def test_one_loader_with_persistent_workers_cannot_be_the_validation_too():
    loader = torch_loader(num_workers=1, persistent_workers=True)
    with pytest.raises(ValueError, match="one loader"):
        polyax.fit(squared, jnp.zeros((4, 1)), loader, validation=loader, epochs=5)


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_iterable_dataset_of_hugging_face_resumes_in_both_runs(shuffled, tmp_path):
    import datasets

    def run(folder, stop=None):
        def log(record):
            if record["total_steps"] == stop:
                raise KeyboardInterrupt

        def loss(params, batch, key):
            return squared(params, (batch["x"], batch["y"]), key)

        rows = datasets.Dataset.from_dict({"x": X, "y": Y}).to_iterable_dataset(4)
        rows = rows.shuffle(0, buffer_size=50) if shuffled else rows
        options = {"num_steps": 30, "runs": 2, "validate_every": 10, "log": log}
        held_out = [{"x": X, "y": Y}]
        start = jnp.zeros((4, 1))
        return polyax.fit(
            loss, start, rows.batch(16), validation=held_out, checkpoint_dir=folder, **options
        )

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, 15)
    assert run(tmp_path).runs == run(None).runs
