"""The arithmetic of a step, and the preconditioner that it can afford.

The count comes from the shapes in the traced gradient, not from a clock. So the same call makes the
same choices every time, and on any machine.
"""

import math
from typing import Any

import jax

from polyax._base.aliases import Tree

_BLOCK_SIZES = 128, 64, 32
_SHARE = 0.5  # of the gradient's arithmetic, which SOAP may add
_NEGLIGIBLE = 1e11  # operations in a whole run, which take a processor a second or two
_COPIES = 8  # the start, the weights, their gradient, two moments, the average and the two best
_WORKING = 7  # more copies, during one of SOAP's updates


def operations(jaxpr: Any) -> float:
    """Two for each term of a product or a convolution, and one for each other number made."""
    total = 0.0
    for equation in jaxpr.eqns:
        size = sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        settings, shapes = equation.params, [getattr(x.aval, "shape", ()) for x in equation.invars]
        inner = [getattr(x, "jaxpr", x) for x in jax.tree.leaves(list(settings.values()))]
        if bodies := [operations(body) for body in inner if hasattr(body, "eqns")]:
            total += max(bodies) * settings.get("length", 1)
        elif equation.primitive.name == "dot_general":
            summed = settings["dimension_numbers"][0][0]
            total += 2 * size * math.prod(shapes[0][axis] for axis in summed)
        elif equation.primitive.name == "conv_general_dilated":
            outputs = shapes[1][settings["dimension_numbers"].rhs_spec[0]]
            total += 2 * size * math.prod(shapes[1]) / outputs / math.prod(settings["lhs_dilation"])
        else:
            total += size
    return total


def _rotations(params: Tree, block_size: int) -> float:
    """Four products on each side of each matrix, a step."""
    total = 0.0
    for leaf in jax.tree.leaves(params):
        if leaf.ndim > 1 and leaf.size > max(leaf.shape):
            sides = leaf.shape[-1], leaf.size // leaf.shape[-1]
            total += 8 * leaf.size * sum(min(side, block_size) for side in sides)
    return total


def _state_bytes(params: Tree, block_size: int) -> float:
    """What one device holds of SOAP's bases and their averages, which are shared like `params`."""
    total = 0.0
    for leaf in (leaf for leaf in jax.tree.leaves(params) if leaf.ndim > 1):
        sides = leaf.shape[-1], leaf.size // max(leaf.shape[-1], 1)
        total += 8 * _share(leaf) * sum(side * min(side, block_size) for side in sides)
    return total


def _share(leaf: Any) -> float:
    sharding = getattr(leaf, "sharding", None)
    return math.prod(sharding.shard_shape(leaf.shape)) / max(leaf.size, 1) if sharding else 1.0


def _spare_bytes(params: Tree) -> float:
    """What the smallest device has left beside its share of the copies that any run holds."""
    leaves = jax.tree.leaves(params)
    devices = getattr(getattr(leaves[0], "sharding", None), "addressable_devices", ())
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf) for device in devices]
    return min(limits, default=math.inf) - _COPIES * sum(4 * x.size * _share(x) for x in leaves)


def choose(params: Tree, gradient: float, num_steps: int) -> dict[str, Any]:
    """The arguments of `auto`: the largest blocks that are cheap and fit, or else Adam's."""
    own = sum(4 * leaf.size * _share(leaf) for leaf in jax.tree.leaves(params))
    for block_size in _BLOCK_SIZES:
        cheap = _rotations(params, block_size) <= max(_SHARE * gradient, _NEGLIGIBLE / num_steps)
        if cheap and _state_bytes(params, block_size) + _WORKING * own <= _spare_bytes(params) / 2:
            return {"block_size": block_size}
    return {"preconditioner": "adam"}
