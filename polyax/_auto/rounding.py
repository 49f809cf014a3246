"""Steps for parameters in half precision, in which a small move would round to nothing."""

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import numerics, trees
from polyax._core import Path, Step


def at_random(path: Path, step: Step, count: jax.Array) -> Step:
    """Each entry goes to one of the two numbers round its target, and on average to the target.

    The noise depends on the `count` of steps and on the leaf's turn alone, so replicas and
    resumed runs agree.
    """
    dtypes = _half_precision_leaves(path)
    if not dtypes:
        return step
    key = jax.random.fold_in(jax.random.key(0), count)
    moves = list(step.moves)
    for turn, (number, dtype) in enumerate(dtypes.items()):
        own_key = jax.random.fold_in(key, turn)
        moves[number] = _rounded(path.leaves[number].param, moves[number], dtype, own_key)
    return Step(moves)


def share_too_small(path: Path, step: Step) -> jax.Array:
    """The share of all the moves that rounding to the nearest number would lose."""
    dtypes = _half_precision_leaves(path)
    if not dtypes:
        return jnp.zeros((), path.dtype)
    lost: list[jax.Array | None] = [None] * len(path.leaves)
    for number, dtype in dtypes.items():
        param = path.leaves[number].param
        move = step.moves[number]
        is_stuck = numerics.rounded(param + move, dtype) == param
        lost[number] = jnp.sum(jnp.where(is_stuck, jnp.abs(move), 0))
    whole = path.total(jnp.sum(jnp.abs(move)) for move in step.moves)
    return numerics.divide(path.total(lost), whole)


def _half_precision_leaves(path: Path) -> dict[int, np.dtype]:
    params = jax.tree.leaves(path.params)
    dtypes = (jnp.result_type(params[places[0]]) for places in path.groups.places)
    return {number: dtype for number, dtype in enumerate(dtypes) if dtype.itemsize < 4}


def _rounded(param: jax.Array, move: jax.Array, dtype: np.dtype, key: jax.Array) -> jax.Array:
    info = jnp.finfo(dtype)
    target = jax.lax.stop_gradient(param + move)
    # The power of two below the target. Under the least normal number, the spacing stays as it is.
    power = jnp.maximum(jnp.abs(target), max(float(info.tiny), 2.0**-100))
    spacing = float(info.eps) / 2 * power / jnp.frexp(power)[0]
    below = jnp.floor(target / spacing)
    goes_up = jax.random.uniform(key, target.shape, target.dtype) < target / spacing - below
    noise = (below + trees.cast_like(goes_up, target)) * spacing - target
    return jnp.where(move == 0, move, move + noise)
