"""The structure that a state had in format 5 or before, for leaves stored by their number."""

from collections.abc import Sequence

import jax

from polyax._base import states
from polyax._base.aliases import Tree
from polyax._stages.muon import MuonState
from polyax._stages.soap.bases import Stack
from polyax._stages.soap.stage import SoapState
from polyax._state import format4
from polyax._state.format6 import OutlierState, ProgressStepState, Units

Shapes = Sequence[jax.ShapeDtypeStruct]


def like(state: Tree) -> Tree:
    """That of a state of format 6, without the fields that its classes have gained."""

    def earlier(part: Tree) -> Tree:
        if isinstance(part, OutlierState | ProgressStepState | MuonState):
            return part._replace(**dict.fromkeys(part._field_defaults, states.ADDED))
        return part

    return jax.tree.map(earlier, state, is_leaf=states.has_version)


def fitted(state: Tree, stored: Shapes) -> Tree:
    """The state with the shapes that were `stored`, where a preconditioner had other matrices.

    Only SOAP's bases, Muon's second moments and `Units` can differ.
    """
    position = 0

    def fit(part: Tree) -> Tree:
        nonlocal position
        if isinstance(part, MuonState):
            first = position + _count((part.steps, part.weight))
            count = _count(part.inverse_roots) + len(stored) - _count(state)
            roots = list(stored[first : first + count])
            part = part._replace(inverse_roots=_unless_alike(roots, part.inverse_roots))
        elif isinstance(part, ProgressStepState):
            if part.units is not states.ADDED:
                first = position + _count(part._replace(units=states.ADDED))
                units: Tree = stored[first : first + len(Units._fields)]
                part = part._replace(units=Units(*units))
        elif isinstance(part, SoapState | format4.SoapState):
            first = position + _count(part._replace(stacks=None))
            part = part._replace(stacks=_unless_alike(_stacks(stored[first:]), part.stacks))
        position += _count(part)
        return part

    return jax.tree.map(fit, state, is_leaf=_may_differ)


def _may_differ(node: object) -> bool:
    return isinstance(node, SoapState | format4.SoapState | MuonState | ProgressStepState)


def _count(tree: Tree) -> int:
    return len(jax.tree.leaves(tree))


def _unless_alike(stored: Tree, expected: Tree) -> Tree:
    """`expected` has the names and the shardings that are wanted."""
    ours, theirs = ([x.shape for x in jax.tree.leaves(tree)] for tree in (expected, stored))
    return expected if ours == theirs else stored


def _stacks(stored: Shapes) -> Tree:
    """The pairs of stacks of square matrices that come first, or else the scalar in their place."""
    stacks: dict[str, Tree] = {}
    for grams, bases in zip(stored[::2], stored[1::2], strict=False):
        is_square = grams.ndim == 3 and grams.shape[1] == grams.shape[2]
        if not is_square or grams.shape != bases.shape or str(grams.shape[1]) in stacks:
            break
        stacks[str(grams.shape[1])] = Stack(grams, bases)  # type: ignore[arg-type]
    return stacks or stored[0]
