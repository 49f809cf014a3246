"""Which leading axes of a leaf count layers or experts, as `lax.scan` and `vmap` leave them.

A module is a stack if all its arrays have the same first axis, one of them has three axes or more,
and either a bias or a gain in it has two, or its name says so. It has no more members than
the largest of their arrays has entries.
"""

import collections
import math
import re
from collections.abc import Hashable, Iterable, Sequence

from polyax._leaves.names import Named

_STACK = re.compile(r"\b(scan|scanned|vmap|stack|stacked)\b|^(layers|blocks)$")
_EXPERTS = re.compile(r"expert|\bmo ?e\b|router")
# Their three axes are those of one matrix.
_ATTENTION = re.compile(r"att(ention|n)|\b(query|key|qkv|w?[qkvo])\b")


def layer_axes(leaves: Sequence[Named]) -> list[int]:
    """For each leaf, how many stacked modules it lies in."""
    counts = [0] * len(leaves)

    def is_stack(members: list[int], name: str) -> bool:
        shapes = [leaves[i].shape[counts[i] :] for i in members]
        if len({shape[:1] for shape in shapes}) > 1 or max(map(len, shapes)) < 3:
            return False
        if shapes[0][0] > max(math.prod(shape[1:]) for shape in shapes):
            return False  # they are the rows of a table, such as the splats of a scene
        pairs = zip(members, shapes, strict=True)
        # Equinox gives a convolution's bias an axis of length 1 for each axis of the image.
        if any(leaves[i].is_bias_or_gain and max(shape[1:], default=1) > 1 for i, shape in pairs):
            return True
        # The kernels of convolutions share their first axis anyway, which is the window's.
        has_windows = all(leaves[i].has_a_window for i in members)
        return bool(_STACK.search(name)) and not has_windows and not any(counts[i] for i in members)

    def count_axes(members: list[int], name: str) -> None:
        while is_stack(members, name):
            for i in members:
                counts[i] += 1

    def visit(members: list[int], depth: int, name: str) -> None:
        count_axes(members, name)
        inner = [i for i in members if len(leaves[i].names) > depth]
        # A plain dictionary may hold the arrays of a stack beside others.
        own = [i for i in inner if len(leaves[i].names) == depth + 1]
        for alike in _grouped(own, (leaves[i].shape[counts[i] :][:1] for i in own)):
            count_axes(alike, "")
        for module in _grouped(inner, (leaves[i].names[depth] for i in inner)):
            visit(module, depth + 1, leaves[module[0]].names[depth])

    if leaves:
        visit(list(range(len(leaves))), 0, "")
    return counts


def with_experts(leaves: Sequence[Named], counts: Sequence[int]) -> list[int]:
    """One more for a leaf whose three remaining axes are (experts, inputs, outputs).

    It lies under such a name, or beside a router, or in a stack with its shortest axis first.
    """
    routed = {leaf.names[:-k] for leaf in leaves for k in (1, 2) if leaf.mentions(_EXPERTS)}

    def has_experts(leaf: Named, count: int) -> bool:
        shape = leaf.shape[count:]
        if len(shape) != 3 or leaf.is_bias_or_gain:
            return False
        if leaf.mentions(_EXPERTS):
            return True
        if leaf.has_a_window or any(map(_ATTENTION.search, leaf.names[-3:])):
            return False
        is_routed = leaf.names[:-1] in routed or any(map(_EXPERTS.search, leaf.names))
        return is_routed or (count > 0 and shape[0] < min(shape[1:]))

    return [count + has_experts(leaf, count) for leaf, count in zip(leaves, counts, strict=True)]


def _grouped(members: list[int], keys: Iterable[Hashable]) -> list[list[int]]:
    groups = collections.defaultdict(list)
    for member, key in zip(members, keys, strict=True):
        groups[key].append(member)
    return list(groups.values())
