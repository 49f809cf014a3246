"""Data-parallel training of a Flax network in several processes, through `jax.distributed`.

Start each process with the same address and its own number:

    python examples/data_parallel.py --address 127.0.0.1:9876 --processes 2 --process 0 &
    python examples/data_parallel.py --address 127.0.0.1:9876 --processes 2 --process 1

`auto` needs no change: under `jit`, the loss and the gradient are those of the whole batch.
"""

import argparse
from typing import Any

import digits
import flax.linen as nn
import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import polyax

STEPS = 60


def train() -> None:
    model = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(10)])
    # SOAP's preconditioner amplifies rounding, which differs with the number of processes.
    tx = polyax.auto(STEPS, preconditioner="adam")
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (AxisType.Auto,))
    replicated, split = NamedSharding(mesh, P()), NamedSharding(mesh, P("batch"))

    def init() -> tuple[Any, Any]:
        params = model.init(jax.random.key(0), digits.train_images[:1])
        return params, tx.init(params)

    @jax.jit
    def step(params: Any, state: Any, images: Any, labels: Any) -> tuple[Any, Any, jax.Array]:
        def loss_fn(params: Any) -> jax.Array:
            logits = model.apply(params, images)
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        loss, grads = jax.value_and_grad(loss_fn)(params)
        updates, state = tx.update(grads, state, params, value=loss)
        return optax.apply_updates(params, updates), state, loss

    def own_share(array: np.ndarray) -> jax.Array:
        rows = np.split(array, jax.process_count())[jax.process_index()]
        return jax.make_array_from_process_local_data(split, rows)

    params, state = jax.jit(init, out_shardings=replicated)()
    for number, batch in enumerate(digits.batches(STEPS)):
        params, state, loss = step(params, state, *map(own_share, batch))
        if number % 3 == 0:
            print(f"loss {loss:.6f}, step size {polyax.diagnostics(state)['step_size']:.6f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Data-parallel training in several processes.")
    parser.add_argument("--address", help="host:port of process 0")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--process", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.processes > 1:
        jax.distributed.initialize(
            arguments.address,
            arguments.processes,
            arguments.process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=arguments.address,
        )
    train()
