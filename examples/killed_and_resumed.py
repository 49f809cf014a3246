"""Trains one model in two processes, kills them, resumes, and compares with an unbroken run.

Both run on this machine. On a cluster, each host would run `train` alone. It needs the extras
`polyax[demo,checkpoints]`.
"""

import hashlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
from typing import Any

import jax
import numpy as np
import optax
from sklearn import datasets

import polyax


def loss_fn(weights: jax.Array, batch: Any, key: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ weights, batch[1]).mean()


def train(address: str, rank: int, folder: str, last_step: int) -> None:
    jax.distributed.initialize(address, 2, rank)
    images, labels = (array[rank::2] for array in datasets.load_digits(return_X_y=True))

    def log(record: dict[str, float]) -> None:
        if record["step"] == last_step:
            os.kill(os.getpid(), signal.SIGKILL)

    result = polyax.fit(
        loss_fn,
        np.zeros((64, 10), np.float32),
        (images[100:] / 16, labels[100:]),
        validation=(images[:100] / 16, labels[:100]),
        batch_size=64,
        num_steps=300,
        runs=1,
        checkpoint_dir=folder,
        log=log,
    )
    bits = hashlib.sha256(np.asarray(result.params)).hexdigest()[:12]
    print(f"score {result.score:.6f}, parameters {bits}")


def launch(folder: str, last_step: int = 0) -> str:
    """What the first process has printed last, or how it died."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = ([sys.executable, __file__, address, rank, folder, str(last_step)] for rank in "01")
    first, second = (
        subprocess.Popen(x, env=direct, stdout=subprocess.PIPE, text=True) for x in commands
    )
    printed = first.communicate()[0]
    if first.returncode:
        second.kill()
    second.communicate()
    return f"ended by {first.returncode}" if first.returncode else printed.splitlines()[-1]


if __name__ == "__main__":
    if sys.argv[1:]:
        train(sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    else:
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            print("unbroken:", launch(one))
            print("killed at step 165:", launch(other, 165))
            print("resumed:", launch(other))
