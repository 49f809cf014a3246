"""Which leading axes of a leaf count layers or experts, as `lax.scan` and `vmap` leave them.

Only the shapes, the nesting and the names of the arrays count, and never those of the modules.
"""

import collections
import math
from collections.abc import Hashable, Iterable, Sequence

from polyax._leaves.names import Named

_WIDEST_WINDOW = 7


def layer_axes(leaves: Sequence[Named]) -> list[int]:
    """For each leaf, how many stacked modules it lies in."""
    counts = [0] * len(leaves)
    shapes = {leaf.shape for leaf in leaves}

    def rest(number: int) -> Named:
        return leaves[number]._replace(shape=leaves[number].shape[counts[number] :])

    def joins_heads(number: int) -> bool:
        """Whether it is (heads, features, width), beside a (width, ..., heads, features)."""
        own = rest(number).shape
        return len(own) == 3 and any(x[-2:] == own[:2] and own[2] in x[:-2] for x in shapes)

    def count_axes(members: list[int]) -> None:
        while _is_a_stack(list(map(rest, members))) and not all(map(joins_heads, members)):
            for i in members:
                counts[i] += 1

    def visit(members: list[int], depth: int) -> None:
        count_axes(members)
        inner = [i for i in members if len(leaves[i].keys) > depth]
        # A plain dictionary may hold the arrays of a stack beside others.
        own = [i for i in inner if len(leaves[i].keys) == depth + 1]
        biases = {rest(i).shape for i in own if leaves[i].is_named_bias}
        for alike in _grouped(own, (rest(i).shape[:1] for i in own)):
            is_one_kernel = len(alike) == 1 and rest(alike[0]).shape[-1:] in biases
            if not is_one_kernel:
                count_axes(alike)
        deeper = [i for i in inner if len(leaves[i].keys) > depth + 1]
        for module in _grouped(deeper, (leaves[i].keys[depth] for i in deeper)):
            visit(module, depth + 1)

    if leaves:
        visit(list(range(len(leaves))), 0)
    return counts


def _is_a_stack(members: Sequence[Named]) -> bool:
    """Whether they share a first axis that is short, or that a bias or a gain has too."""
    shapes = [member.shape for member in members]
    if len({shape[:1] for shape in shapes}) > 1 or max(map(len, shapes)) < 3:
        return False
    layers = shapes[0][0]
    entries = max(math.prod(shape[1:]) for shape in shapes)
    # Equinox gives a convolution's bias an axis of length 1 for each axis of the image.
    if any(x.is_named_bias_or_gain and max(x.shape[1:], default=1) > 1 for x in members):
        return layers <= entries  # more are the rows of a table, such as the splats of a scene
    has_a_vector = any(max(shape[1:], default=1) == 1 for shape in shapes)
    return layers**2 <= entries and not has_a_vector and not all(map(_has_a_window, shapes))


def _has_a_window(shape: tuple[int, ...]) -> bool:
    """Whether it is the kernel of a convolution, in the layout of Flax or of PyTorch."""
    windows = [set(shape[:-2]), set(shape[2:])] if len(shape) > 3 else []
    return any(len(sides) == 1 and max(sides) <= _WIDEST_WINDOW for sides in windows)


def _grouped(members: list[int], keys: Iterable[Hashable]) -> list[list[int]]:
    groups = collections.defaultdict(list)
    for member, key in zip(members, keys, strict=True):
        groups[key].append(member)
    return list(groups.values())
