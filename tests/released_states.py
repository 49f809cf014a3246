"""Optimizer states as each release stored them, and the training that led to them.

Each release ran this module, through `tests/released/write_states.py`. So it uses only the public
API, and nothing in it may change what is computed. `RELEASES` has the commit of each format.

`tests/released/states_format<number>.zip` has a folder for each of `names(number)`, which holds:

    state.pickle     `pickle.dumps(state)`
    state.msgpack    `flax.serialization.to_bytes(state)`
    orbax/           a `StandardCheckpointer`'s folder, if the recipe has `orbax`
    record.msgpack   a `Record`: the parameters and diagnostics, and how the release went on

The state is the optimizer's, after the recipe's `steps`. From format 2 on, two more folders hold
the state of the recipe "auto" inside a trainer:

    train_state/     a Flax `TrainState`. It has no pickle, as it holds functions.
    nnx/             `nnx.state(optimizer)` of an `nnx.Optimizer`. The pickle is that `nnx.State`,
                     and the other two forms are of its `nnx.to_pure_dict`.

To go on from a stored state:

    folder = unpack(3, tmp_path) / "auto"
    record = load_record(folder)
    optimizer = RECIPES["auto"].build()
    state = load_msgpack(folder, target=blank("auto"))  # or `load_pickle`, or `load_orbax`
    later = train(optimizer, record.params, state, record.steps, NEXT_STEPS)
    # `later.losses` and `later.step_sizes` compare with `record.next_losses` and so on.
"""

import functools
import pathlib
import pickle
import shutil
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import nnx, serialization
from flax.training import train_state

import polyax

RELEASES = {
    1: "7b68aa0",
    2: "423194f",
    3: "a73073f",
    4: "bf02bd9",
    5: "310115a",
    6: "4107c58",
    7: "da779ad",
}
TRAINERS = ("train_state", "nnx")
NUM_STEPS = 100  # the length of the run that `auto` is told
STORED_STEPS = 38
NEXT_STEPS = 10
FEATURES = 5
UNUSED_FEATURE = 2  # which is always zero, so that a row of the first kernel has no gradient
WIDTH = 6
OUTPUTS = 4


def _normal(seed, *shape):
    """From NumPy's frozen generator, whose numbers no version changes."""
    return np.float32(np.random.RandomState(seed).standard_normal(shape))


def initial_params():
    """Under Flax's names, by which Muon knows so small a matrix for a hidden one."""
    params = {
        "Dense_0": {"kernel": _normal(1, FEATURES, WIDTH) / 2, "bias": np.zeros(WIDTH)},
        "Dense_1": {"kernel": _normal(2, WIDTH, OUTPUTS) / 2, "bias": np.zeros(OUTPUTS)},
    }
    return jax.tree.map(jnp.float32, params)


def predict(params, inputs):
    hidden = jnp.tanh(inputs @ params["Dense_0"]["kernel"] + params["Dense_0"]["bias"])
    return hidden @ params["Dense_1"]["kernel"] + params["Dense_1"]["bias"]


def loss_fn(params, batch):
    inputs, targets = batch
    return jnp.mean((predict(params, inputs) - targets) ** 2)


def batch_at(step):
    """The batch of the step that follows this many steps."""
    inputs = _normal(1000 + step, 16, FEATURES)
    inputs[:, UNUSED_FEATURE] = 0
    noise = 0.1 * _normal(2000 + step, 16, OUTPUTS)
    return inputs, np.tanh(inputs @ _normal(0, FEATURES, OUTPUTS)) + noise


class Optimizer(NamedTuple):
    """With a `tap`, the loss goes through that and is not passed to `update`."""

    tx: optax.GradientTransformation
    tap: Callable[[jax.Array], jax.Array] | None = None


class Recipe(NamedTuple):
    """An optimizer whose state is stored.

    Attributes:
        since: The first format whose release has it.
        make: Returns the transformation, or the `Optimizer` if there is a tap.
        steps: The steps before its state was stored.
        orbax: Whether Orbax stored it too.
    """

    since: int
    make: Callable[[], optax.GradientTransformation | Optimizer]
    steps: int = STORED_STEPS
    orbax: bool = False

    def build(self):
        made = self.make()
        return made if isinstance(made, Optimizer) else Optimizer(made)


def _auto(**options):
    return polyax.auto(NUM_STEPS, **options)


def _forgetting_chain():
    return optax.chain(
        polyax.precondition_by_adam(),
        polyax.momentum(0.9, forget_first=True),
        polyax.progress_step(NUM_STEPS),
    )


RECIPES = {
    "momo_adam": Recipe(1, lambda: polyax.momo_adam(0.1), orbax=True),
    # Some batches have a loss below this bound, and others one above it.
    "prox_sps": Recipe(1, lambda: polyax.prox_sps(1.0, 0.01, lower_bound=0.25), orbax=True),
    "truncate": Recipe(1, lambda: polyax.truncate(optax.adam(0.1))),
    "soap": Recipe(2, lambda: polyax.soap(0.03)),
    "soap_blocks": Recipe(3, lambda: polyax.soap(0.03, block_size=4)),
    "momo_soap": Recipe(2, lambda: polyax.momo_soap(0.1)),
    "auto": Recipe(2, _auto, orbax=True),
    "auto_anytime": Recipe(2, lambda: polyax.auto(), orbax=True),
    "auto_adam": Recipe(2, lambda: _auto(preconditioner="adam")),
    "auto_muon": Recipe(4, lambda: _auto(preconditioner="muon")),
    "auto_blocks": Recipe(3, lambda: _auto(block_size=4)),
    "auto_max_norm": Recipe(2, lambda: _auto(max_norm=0.3)),
    "skip_nonfinite": Recipe(2, lambda: polyax.skip_nonfinite(_auto())),
    # 38 is no multiple of 3, so the stored state holds a part of a step.
    "accumulate": Recipe(2, lambda: polyax.accumulate(_auto(), 3)),
    "tapped": Recipe(4, lambda: Optimizer(*polyax.tapped(_auto()))),
    "optax_chain": Recipe(2, lambda: optax.chain(optax.clip_by_global_norm(1.0), _auto())),
    "forget_first": Recipe(4, _forgetting_chain, steps=0),
    # Before `momentum` was public, only this state had a first step still to forget.
    "auto_unstarted": Recipe(2, _auto, steps=0),
}


def names(number):
    """The recipes that the release of this format has."""
    return [name for name, recipe in RECIPES.items() if recipe.since <= number]


class Training(NamedTuple):
    """The end of some steps, and each one's loss and step size, which is NaN if not reported."""

    params: optax.Params
    state: optax.OptState
    losses: np.ndarray
    step_sizes: np.ndarray


def _step_size(state):
    return polyax.diagnostics(state).get("step_size", np.nan)


@functools.cache
def _compiled_step(optimizer):
    @jax.jit
    def step(params, state, batch):
        def tapped_loss(params):
            loss = loss_fn(params, batch)
            return optimizer.tap(loss) if optimizer.tap else loss

        loss, grads = jax.value_and_grad(tapped_loss)(params)
        extra_args = {} if optimizer.tap else {"value": loss}
        updates, state = optimizer.tx.update(grads, state, params, **extra_args)
        return optax.apply_updates(params, updates), state, loss

    return step


def train(optimizer, params, state, first_step, count):
    step = _compiled_step(optimizer)
    losses = []
    step_sizes = []
    for number in range(first_step, first_step + count):
        params, state, loss = step(params, state, batch_at(number))
        losses.append(loss)
        step_sizes.append(_step_size(state))
    return Training(params, state, np.array(losses, np.float32), np.array(step_sizes, np.float32))


def new_train_state():
    tx = RECIPES["auto"].build().tx
    return train_state.TrainState.create(apply_fn=predict, params=initial_params(), tx=tx)


class NnxLayer(nnx.Module):
    def __init__(self, kernel, bias):
        self.kernel = nnx.Param(kernel)
        self.bias = nnx.Param(bias)


class NnxModel(nnx.Module):
    """The same model, with the same names."""

    def __init__(self, params):
        self.Dense_0 = NnxLayer(**params["Dense_0"])
        self.Dense_1 = NnxLayer(**params["Dense_1"])

    def params(self):
        return nnx.to_pure_dict(nnx.state(self))


def new_nnx_optimizer(model):
    return nnx.Optimizer(model, RECIPES["auto"].build().tx, wrt=nnx.Param)


@nnx.jit
def _nnx_step(model, optimizer, batch):
    loss, grads = nnx.value_and_grad(lambda model: loss_fn(model.params(), batch))(model)
    optimizer.update(model, grads, value=loss)
    return loss


def train_nnx(model, optimizer, first_step, count):
    """Changes the model and the optimizer. `nnx.update(optimizer, stored)` loads any form."""
    losses = []
    step_sizes = []
    for number in range(first_step, first_step + count):
        losses.append(_nnx_step(model, optimizer, batch_at(number)))
        step_sizes.append(_step_size(optimizer))
    state = nnx.state(nnx.clone(optimizer))  # a copy, which later steps leave alone
    return Training(
        model.params(), state, np.array(losses, np.float32), np.array(step_sizes, np.float32)
    )


class Record(NamedTuple):
    """What a release had beside its state, and what it did in the `NEXT_STEPS` steps after it."""

    steps: int
    params: optax.Params
    diagnostics: dict[str, np.ndarray]
    next_losses: np.ndarray
    next_step_sizes: np.ndarray
    last_params: optax.Params


def unpack(number, destination):
    """Unpacks the archive of this format, and returns the folder that holds the recipes' own."""
    archive = pathlib.Path(__file__).parent / "released" / f"states_format{number}.zip"
    folder = destination / archive.stem
    shutil.unpack_archive(archive, folder)
    return folder


def blank(name):
    """The target for a recipe's or a trainer's folder: a new state, from the Polyax at hand."""
    if name == "train_state":
        return new_train_state()
    if name == "nnx":
        return nnx.to_pure_dict(nnx.state(new_nnx_optimizer(NnxModel(initial_params()))))
    return RECIPES[name].build().tx.init(initial_params())


def load_record(folder):
    return Record(**serialization.msgpack_restore((folder / "record.msgpack").read_bytes()))


def load_pickle(folder):
    return pickle.loads((folder / "state.pickle").read_bytes())


def load_msgpack(folder, target=None):
    """Without a target, nested dicts whose keys are all strings."""
    content = (folder / "state.msgpack").read_bytes()
    if target is None:
        return serialization.msgpack_restore(content)
    return serialization.from_bytes(target, content)


def load_orbax(folder, target=None):
    """Without a target, nested dicts and lists."""
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder.resolve() / "orbax", target)
