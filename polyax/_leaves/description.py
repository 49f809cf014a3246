"""The description of each leaf, and the user's corrections to it."""

import dataclasses
import fnmatch
import functools
import typing
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypedDict

import jax
import jax.numpy as jnp

from polyax._base import checks, trees
from polyax._base.aliases import Mask, Tree
from polyax._leaves import names, stacks
from polyax._leaves.roles import Role, roles
from polyax._leaves.shapes import MatrixShape, matrix_shape


class Correction(TypedDict, total=False):
    """The fields of a `LeafDescription` that a user may set. The others follow from them."""

    stack_axes: int
    role: Role
    decays: bool


Corrections: TypeAlias = Mapping[str, Correction] | None


class LeafDescription(NamedTuple):
    """See `describe`."""

    path: str
    shape: tuple[int, ...]
    stack_axes: int
    role: Role
    decays: bool

    @property
    def matrices(self) -> MatrixShape:
        return matrix_shape(self.shape, self.stack_axes)


@dataclasses.dataclass(frozen=True, repr=False)
class Description(Mapping[str, LeafDescription]):
    """The descriptions of a tree's leaves, by their paths. It prints as a table."""

    leaves: tuple[LeafDescription, ...]

    @functools.cached_property
    def _by_path(self) -> dict[str, LeafDescription]:
        return {leaf.path: leaf for leaf in self.leaves}

    def __getitem__(self, path: str) -> LeafDescription:
        return self._by_path[path]

    def __iter__(self) -> Iterator[str]:
        return (leaf.path for leaf in self.leaves)

    def __len__(self) -> int:
        return len(self.leaves)

    def __repr__(self) -> str:
        rows = [["leaf", "shape", "stack_axes", "matrix", "role", "decays"]]
        for leaf in self.leaves:
            matrices = leaf.matrices
            matrix = f"{matrices.rows} x {matrices.columns}" if matrices.is_matrix else "-"
            cells = leaf.path, leaf.shape, leaf.stack_axes, matrix, leaf.role, leaf.decays
            rows.append(list(map(str, cells)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def describe(params: Tree, leaves: Corrections = None) -> Description:
    """What Polyax takes each array of the parameters to be, by its names and its shape.

    * `stack_axes`: how many leading axes count layers or experts. SOAP and Muon treat each of those
      as a matrix of its own, the most nearly square one that the other axes form.
      This never depends on the name of a module.
    * `role`: "hidden", "embedding", "head", "narrow" or "vector". Muon takes the hidden matrices.
    * `decays`: whether `auto` and `fit` decay it. Vectors do not decay, except those
      of a model with no matrix that are no bias, gain or logarithm by name.

    Args:
        params: The parameters, or their shapes from `jax.eval_shape`.
        leaves: Corrections, as a dict from a path to a dict with some of those three fields. A path
            may hold `*`, and a later entry overrules an earlier one. `auto`, `fit`, `soap` and the
            preconditioners take the same argument, and it overrules their masks.

    Returns:
        A mapping from each path to a record with those fields, which prints as a table.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> layers = {"kernel": jnp.ones((6, 32, 32)), "bias": jnp.ones((6, 32))}
        >>> params = {"layers": layers, "last": jnp.ones((32, 50))}
        >>> print(polyax.describe(params, leaves={"last": {"role": "head"}}))
        leaf           shape        stack_axes  matrix   role    decays
        last           (32, 50)     0           32 x 50  head    True
        layers/bias    (6, 32)      1           -        vector  False
        layers/kernel  (6, 32, 32)  1           32 x 32  hidden  True
    """
    with_paths = jax.tree.leaves_with_path(params)
    paths = tuple(names.label(path) for path, _ in with_paths)
    shapes = tuple(jnp.shape(leaf) for _, leaf in with_paths)
    return _described(paths, shapes, _checked(leaves))


def declared(params: Tree, leaves: Corrections) -> list[Correction]:
    """For each leaf, the fields that the user has set."""
    paths = tuple(names.label(path) for path, _ in jax.tree.leaves_with_path(params))
    return _declarations(paths, _checked(leaves))


def decayed(params: Tree, leaves: Corrections, mask: Mask = None) -> Tree:
    """The mask of the leaves that decay: as declared, or else by `mask`, or else as described."""
    marks = [leaf.decays for leaf in describe(params, leaves).leaves]
    if mask is not None:
        marks = jax.tree.leaves(trees.mask_per_leaf(mask, params))
    pairs = zip(declared(params, leaves), marks, strict=True)
    return trees.structure(params).unflatten(own.get("decays", mark) for own, mark in pairs)


def taken_as_matrices(params: Tree, leaves: Corrections, mask: Mask) -> list[bool]:
    """The leaves that `mask` allows and that form matrices, less any declared vectors."""
    marks = jax.tree.leaves(trees.static_mask("mask", mask, params))
    columns = marks, describe(params, leaves).leaves, declared(params, leaves)
    return [
        mark and leaf.matrices.is_matrix and own.get("role") != "vector"
        for mark, leaf, own in zip(*columns, strict=True)
    ]


class _Setting(NamedTuple):
    pattern: str
    field: str
    value: int | str


def _checked(corrections: Corrections) -> tuple[_Setting, ...]:
    if corrections is None:
        return ()
    if not isinstance(corrections, Mapping) or not all(
        isinstance(pattern, str) and isinstance(own, Mapping)
        for pattern, own in corrections.items()
    ):
        raise TypeError(
            '`leaves` must be a dict such as `{"decoder/*/kernel": {"role": "head"}}`, but got '
            f"{corrections!r}."
        )
    return tuple(
        _Setting(pattern, field, _checked_value(f"leaves[{pattern!r}]", field, value))
        for pattern, own in corrections.items()
        for field, value in own.items()
    )


def _checked_value(place: str, field: str, value: object) -> int | str:
    name = f"{place}[{field!r}]"
    if field == "stack_axes":
        return checks.whole_number(name, value, minimum=0)
    if field == "decays":
        return checks.flag(name, value)
    if field != "role":
        raise ValueError(f'`{place}` can set "stack_axes", "role" and "decays", but not {field!r}.')
    checks.choice(name, value, *typing.get_args(Role))
    return str(value)


def _declarations(paths: tuple[str, ...], settings: tuple[_Setting, ...]) -> list[Correction]:
    fields: list[dict[str, int | str]] = [{} for _ in paths]
    for setting in settings:
        for number in _matches(setting.pattern, paths):
            fields[number][setting.field] = setting.value
    return typing.cast(list[Correction], fields)


@functools.lru_cache(16)  # every stage asks, at every step outside `jit`
def _described(
    paths: tuple[str, ...], shapes: tuple[tuple[int, ...], ...], settings: tuple[_Setting, ...]
) -> Description:
    declarations = _declarations(paths, settings)

    def corrected(field: str, found: list) -> list:
        return [own.get(field, guess) for own, guess in zip(declarations, found, strict=True)]

    leaves = list(map(names.named, paths, shapes))
    counts = corrected("stack_axes", stacks.layer_axes(leaves))
    for path, shape, count in zip(paths, shapes, counts, strict=True):
        if count > len(shape):
            raise ValueError(f"`leaves` gives {count} `stack_axes` to {path!r}, of shape {shape}.")

    own_roles = corrected("role", roles(leaves, counts))
    only_vectors = all(role == "vector" for role in own_roles)
    pairs = zip(leaves, own_roles, strict=True)
    decays = [role != "vector" or (only_vectors and not x.is_entrywise) for x, role in pairs]
    decays = corrected("decays", decays)
    return Description(tuple(map(LeafDescription, paths, shapes, counts, own_roles, decays)))


def _matches(pattern: str, paths: tuple[str, ...]) -> list[int]:
    numbers = [i for i, path in enumerate(paths) if fnmatch.fnmatchcase(path, pattern)]
    if paths and not numbers:  # `optax.tree_map_params` calls `init` on a tree with no leaf
        raise ValueError(
            f"`leaves` has {pattern!r}, which matches no leaf that trains. The paths are like "
            f"{paths[0]!r}, and `print(polyax.describe(params))` lists them."
        )
    return numbers
