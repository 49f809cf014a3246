"""Runs whose leaves the releases of formats 4 and 5 took for other matrices than today's does.

Those of formats 6 and 7 took them as today's does. All these releases ran this module, so
nothing here may change what it computes:

    mkdir release && git archive 310115a polyax | tar -x -C release
    PYTHONPATH=release:tests python tests/fit/relaid_calls.py 5

`tests/released/relaid_format<number>.zip` has a folder for each of `OPTIMIZERS`, with:

    checkpoints/    the `checkpoint_dir` of a call that was stopped after `STOP` steps
    score.json      the score of the unbroken call
"""

import contextlib
import functools
import json
import pathlib
import shutil
import sys
import tempfile

import jax.numpy as jnp
import numpy as np
from fit.released_calls import draw
from released import archives

import polyax

STOP = 60
OPTIMIZERS = {
    "without_blocks": polyax.auto,  # which rotated the side of 130 as a whole
    "blocks": functools.partial(polyax.auto, block_size=4),  # which merged the layers
    "muon": functools.partial(polyax.auto, preconditioner="muon"),  # which took the head
}


def loss_fn(params, batch, key):
    x = jnp.tanh(batch[0] @ params["first"])
    for kernel, bias in zip(params["body"]["kernel"], params["body"]["bias"], strict=True):
        x += jnp.tanh(x @ kernel + bias)
    outputs = jnp.tanh(x @ params["widen"]) @ params["Dense_0"]["kernel"]
    return jnp.mean((outputs - batch[1]) ** 2)


def fit(name, **options):
    features = 130 if name == "without_blocks" else 5
    params = {
        "first": draw(1, features, 6) / features**0.5,
        "body": {"kernel": draw(2, 2, 6, 6) / 4, "bias": np.zeros((2, 6), np.float32)},
        "widen": draw(3, 6, 16) / 2,
        "Dense_0": {"kernel": draw(4, 16, 16) / 4},
    }
    inputs = draw(5, 2000, features)
    data = inputs, inputs[:, :3] @ draw(6, 3, 16) / 2 + draw(7, 2000, 16) / 4
    options |= {"validation": data, "optimizer": OPTIMIZERS[name], "runs": 1, "progress": False}
    return polyax.fit(loss_fn, params, data, num_steps=200, batch_size=50, **options)


def _interrupt(record):
    if record["step"] > STOP:
        raise KeyboardInterrupt


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        root = pathlib.Path(temporary)
        for name in OPTIMIZERS:
            folder = root / name / "checkpoints"
            with contextlib.suppress(KeyboardInterrupt):
                fit(name, checkpoint_dir=folder, log=_interrupt, log_every=10)
            numbered = [*folder.glob("[0-9]*"), *folder.glob("fit.checkpoints/*")]
            for older in sorted(numbered, key=lambda path: int(path.name))[:-1]:
                shutil.rmtree(older)
            (root / name / "score.json").write_text(json.dumps(fit(name).score))
        archives.pack(root, f"relaid_format{sys.argv[1]}.zip")
