"""States whose preconditioner took the leaves for other matrices than it does now.

The counters and the history go on. The second moments are learned anew, in a few steps.
"""

import collections

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._leaves.description import LeafDescription, describe
from polyax._leaves.shapes import matrix_shape
from polyax._stages.muon import MuonState
from polyax._stages.soap.stage import SoapState
from polyax._state import fields
from polyax._state.fields import Fields, moved_to, named, under

_FIRST_CUT_SINCE = 8
_BRIEF = 0.02  # the weight of four steps in an average of `auto`, which new gradients soon outweigh
_COLD = 0.015  # the share of its rate from which `auto` then starts again


def has_other_bases(stored: Fields, blank: SoapState, params: Tree) -> bool:
    shapes = _shapes(under(stored, "stacks"))
    if shapes != _shapes(fields.of(blank.stacks)):
        return True
    is_earlier = np.max(stored.get(("version",), 0)) < _FIRST_CUT_SINCE
    return is_earlier and len(shapes) > 1 and any(map(_was_cut_later, describe(params).leaves))


def _was_cut_later(leaf: LeafDescription) -> bool:
    """Of two cuts that are equally square, earlier formats took the last. It has as many blocks."""
    sides = leaf.shape[leaf.stack_axes :]
    last_cut = matrix_shape(sides[::-1])
    return leaf.matrices.is_matrix and last_cut.columns != leaf.matrices.rows


def with_new_bases(stored: Fields, blank: SoapState) -> Fields:
    """The bases start again as the identity. The mean of a matrix's V is the same in any basis."""
    members = np.ndim(stored["weight",])  # the axes of `vmap`

    def averaged(inverse_root: jax.Array) -> jax.Array:
        axes = tuple(range(members, inverse_root.ndim))
        if len(axes) < 2:
            return inverse_root
        mean = (inverse_root**-2).mean(axes, keepdims=True)
        return 0 * inverse_root + mean**-0.5

    def fresh(name: fields.Name, like: jax.Array) -> np.ndarray:
        first = np.eye(like.shape[-1]) if name[-1:] == ("bases",) else np.zeros(())
        return np.broadcast_to(first.astype(like.dtype), like.shape)

    roots = jax.tree.map(averaged, under(stored, "inverse_roots"))
    stacks = {name: fresh(name, like) for name, like in fields.of(blank.stacks).items()}
    counters = named(
        steps=np.minimum(stored["steps",], 1),  # the first steps refresh the bases
        weight=np.minimum(stored["weight",], _BRIEF),
    )
    kept = {name: leaf for name, leaf in stored.items() if name[0] != "stacks"}
    return kept | counters | moved_to(roots, "inverse_roots") | moved_to(stacks, "stacks")


def with_a_warm_up(progress: Fields) -> Fields:
    """The rate that suited the lost bases is far too high for the identity."""
    return progress | named(rate=_COLD * np.asarray(progress["rate",]))


def loses_the_momentum(stored: Fields, blank: SoapState, params: Tree) -> bool:
    """Whether it was held in bases that are replaced, as it is only where a side is cut in blocks.

    Then there are more bases of some length than the matrices have sides of that length.
    """
    if not has_other_bases(stored, blank, params):
        return False
    members = np.ndim(stored["weight",])
    sides = collections.Counter[int]()
    for leaf in describe(params).leaves:
        for stack_axes in (members, members + 1):  # a user may have marked it as stacked
            shape = matrix_shape(leaf.shape, stack_axes)
            for side in shape[1:]:
                sides[side] += shape.layers
    stacks = [np.shape(x) for x in under(stored, "stacks").values() if np.ndim(x) > members]
    return any(height > sides[size] for *_, height, size, _ in stacks)


def with_other_matrices(stored: Fields, blank: MuonState) -> Fields:
    """If Muon now takes other leaves, Adam's second moments start again on the rest."""
    wanted = fields.of(blank.inverse_roots)
    if _shapes(under(stored, "inverse_roots")) == _shapes(wanted):
        return stored
    roots = {name: np.zeros(like.shape, like.dtype) for name, like in wanted.items()}
    counters = named(steps=stored["steps",], weight=np.zeros_like(stored["weight",]))
    return counters | moved_to(roots, "inverse_roots")


def _shapes(arrays: Fields) -> dict[fields.Name, tuple[int, ...]]:
    return {name: np.shape(array) for name, array in arrays.items()}
