"""Wrote each `states_format<number>.zip`, with the package of that format's release.

    mkdir release && git archive 7b68aa0 polyax | tar -x -C release
    export XLA_FLAGS=--xla_backend_optimization_level=0  # as in the tests
    PYTHONPATH=release:tests python tests/released/write_states.py release 1

`tests/released_states.py` has the commits and the optimizers, and describes the archives.
"""

import pathlib
import pickle
import sys
import tempfile

import orbax.checkpoint as ocp
import released_states
from flax import nnx, serialization
from released import archives
from released_states import NEXT_STEPS, RECIPES, STORED_STEPS

import polyax


def write_record(folder, steps, stored, diagnostics, later):
    record = released_states.Record(
        steps=steps,
        params=stored.params,
        diagnostics=diagnostics,
        next_losses=later.losses,
        next_step_sizes=later.step_sizes,
        last_params=later.params,
    )
    folder.mkdir()
    (folder / "record.msgpack").write_bytes(serialization.to_bytes(record._asdict()))


def write_pickle(folder, state):
    (folder / "state.pickle").write_bytes(pickle.dumps(state))


def write_msgpack(folder, state):
    (folder / "state.msgpack").write_bytes(serialization.to_bytes(state))


def write_orbax(folder, state):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", state)


def train_and_record(folder, recipe):
    """Returns the training up to the state to store."""
    optimizer = recipe.build()
    params = released_states.initial_params()
    stored = released_states.train(optimizer, params, optimizer.tx.init(params), 0, recipe.steps)
    later = released_states.train(optimizer, stored.params, stored.state, recipe.steps, NEXT_STEPS)
    write_record(folder, recipe.steps, stored, polyax.diagnostics(stored.state), later)
    return stored


def write_recipe(folder, recipe):
    state = train_and_record(folder, recipe).state
    write_pickle(folder, state)
    write_msgpack(folder, state)
    if recipe.orbax:
        write_orbax(folder, state)


def write_train_state(folder):
    stored = train_and_record(folder, RECIPES["auto"])
    # `apply_gradients` cannot pass the loss, so a user's step ends with this `replace` too.
    state = released_states.new_train_state().replace(
        step=STORED_STEPS, params=stored.params, opt_state=stored.state
    )
    write_msgpack(folder, state)
    write_orbax(folder, state)


def write_nnx(folder):
    model = released_states.NnxModel(released_states.initial_params())
    optimizer = released_states.new_nnx_optimizer(model)
    stored = released_states.train_nnx(model, optimizer, 0, STORED_STEPS)
    diagnostics = polyax.diagnostics(optimizer)
    later = released_states.train_nnx(model, optimizer, STORED_STEPS, NEXT_STEPS)
    write_record(folder, STORED_STEPS, stored, diagnostics, later)
    write_pickle(folder, stored.state)
    write_msgpack(folder, nnx.to_pure_dict(stored.state))
    write_orbax(folder, nnx.to_pure_dict(stored.state))


def main(package_folder, number):
    if not pathlib.Path(polyax.__file__).is_relative_to(package_folder.resolve()):
        sys.exit(f"{polyax.__file__} is not the release's package.")
    with tempfile.TemporaryDirectory() as temporary:
        root = pathlib.Path(temporary)
        names = released_states.names(number)
        for name in names:
            write_recipe(root / name, RECIPES[name])
        if "auto" in names:
            write_train_state(root / "train_state")
            write_nnx(root / "nnx")
        archives.pack(root, f"states_format{number}.zip")


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]), int(sys.argv[2]))
