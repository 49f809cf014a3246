"""The memory of one update on each device of a mesh, from XLA's analysis. Nothing is run.

The parameters have the shapes of Llama 2 with 7 billion parameters, in float32, and are sharded by
their rows. A share is what one device holds of them.
"""

import argparse
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import polyax
from benchmarks import report


class Cost(NamedTuple):
    """In bytes on one device."""

    share: int
    state: int
    temporary: int
    collectives: int


def llama(layers: int = 32, width: int = 4096, hidden: int = 11008, words: int = 32000) -> Any:
    layer = dict.fromkeys("qkvo", (width, width)) | dict.fromkeys(["norm_a", "norm_b"], (width,))
    layer |= {"gate": (width, hidden), "up": (width, hidden), "down": (hidden, width)}
    return {"embed": (words, width), "head": (width, words), "layers": [layer] * layers}


def measure(name: str, shapes: Any, block_size: int = 128) -> Cost:
    tx = optax.adamw(1e-3)
    if name != "AdamW":
        blocks = {"block_size": block_size} if name == "SOAP" else {}
        tx = polyax.auto(1000, preconditioner=name.lower(), **blocks)
    mesh = jax.make_mesh((jax.device_count(),), ("x",), (jax.sharding.AxisType.Auto,))

    def by_rows(leaf: Any) -> jax.ShapeDtypeStruct:
        spec = jax.P(*[None] * (leaf.ndim - 2), "x") if leaf.ndim else jax.P()
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=jax.NamedSharding(mesh, spec))

    def held(tree: Any) -> int:
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree)) // mesh.size

    params = jax.tree.map(
        lambda shape: by_rows(jax.ShapeDtypeStruct(shape, jnp.float32)),
        shapes,
        is_leaf=lambda node: isinstance(node, tuple),
    )

    def placed(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        """The `leaves` of `auto`'s sizes have one number a leaf, and every device holds all."""
        if "leaves" not in jax.tree_util.keystr(path):
            return by_rows(leaf)
        whole = jax.NamedSharding(mesh, jax.P())
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=whole)

    state = jax.tree.map_with_path(placed, jax.eval_shape(tx.init, params))

    def step(params: Any, state: Any, gradient: Any, loss: jax.Array) -> Any:
        updates, state = tx.update(gradient, state, params, value=loss)
        return optax.apply_updates(params, updates), state

    program = jax.jit(step, donate_argnums=(0, 1))
    compiled = program.lower(params, state, params, 2.0).compile()
    collectives = re.findall(
        r" (?:all-[a-z-]+|collective-permute|reduce-scatter)\(", compiled.as_text()
    )
    temporary = compiled.memory_analysis().temp_size_in_bytes
    return Cost(held(params), held(state), temporary, len(collectives))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=32)
    parser.add_argument("--layers", type=int, default=32)
    parser.add_argument("--only", nargs="+", default=["AdamW", "Adam", "Muon", "SOAP"])
    parser.add_argument("--width", type=int, default=4096)
    parser.add_argument("--hidden", type=int, default=11008)
    arguments = parser.parse_args()
    rows = []
    jax.config.update("jax_num_cpu_devices", arguments.devices)
    for name in arguments.only:
        cost = measure(name, llama(arguments.layers, arguments.width, arguments.hidden))
        sizes = (f"{x / 2**20:,.0f} ({x / cost.share:.1f})" for x in (cost.state, cost.temporary))
        rows.append([name, *sizes, cost.collectives])
    print(f"{jax.device_count()} devices, and a share of {cost.share / 2**20:,.0f} MiB")
    print(report.table(["", "state, MiB (shares)", "temporary", "collectives"], rows))


if __name__ == "__main__":
    main()
