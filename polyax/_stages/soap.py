"""SOAP's metric: Adam's, in the eigenbases of each matrix's gradients.

The square matrices of all the sides and blocks of one length are stored as one stack. A refresh is
then one batched factorization for each length, however many leaves there are.
"""

import collections
import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, control_flow, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages import stacks as stacking
from polyax._stages.averaging import advance, mix, unless_outlier
from polyax._stages.preconditioning import decode, encode
from polyax._stages.regularization import Mask
from polyax._stages.stacks import Stack, Stacks
from polyax._subproblem.rotation import (
    RotatedMetric,
    Rotation,
    in_blocks,
    matrix_shape,
    product,
    transposed,
)
from polyax._subproblem.subproblem import Subproblem, diagonal_where_regularized

_FIRST_REFRESHES = 4  # these stand in for the paper's first eigendecomposition
_UNDERFLOW = 1e-18  # the square of a gradient below this may be stored as zero
_MAX_SIZE = 1024
_MANY_ENTRIES = 2**20  # in blocks, from which on two gradients a period are enough for the bases
_UNROTATED = 0.25  # the share of the matrices' entries that is worth a warning


class SoapState(NamedTuple):
    """V is stored as 1 / √V, for the reason that `preconditioning` gives.

    `stacks` maps a length to its `Stack`, and is a plain 0 if no leaf is rotated.
    `optax.tree_map_params` sees that 0, and so never mistakes a basis for a parameter.
    """

    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree
    stacks: Any


class _Side(NamedTuple):
    """The length of a side's blocks, and where they lie in the stack of that length."""

    size: int
    blocks: slice


class _Place(NamedTuple):
    """A leaf as layers, rows and columns, and its rotated sides."""

    shape: tuple[int, int, int]
    sides: tuple[_Side | None, ...]
    wanted: bool  # whether it is a matrix that the mask allows

    def rotation(self, bases: dict[str, jax.Array]) -> Rotation:
        return Rotation(self.shape, *(s and bases[str(s.size)][s.blocks] for s in self.sides))

    @property
    def has_blocks(self) -> bool:
        return any(s and s.size < n for s, n in zip(self.sides, self.shape[1:], strict=True))


def _grams(places: list[_Place], gradients: list[jax.Array], dtype: Any) -> dict[str, jax.Array]:
    """The blocks of this batch's GGᵀ and GᵀG, in the order of the stacks."""
    found = collections.defaultdict(list)
    for place, gradient in zip(places, gradients, strict=True):
        matrices = gradient.reshape(place.shape)
        for axis, side in enumerate(place.sides):
            if side is not None:
                rows = in_blocks(transposed(matrices) if axis else matrices, 1, side.size)
                found[str(side.size)].append(product("lia,lja->lij", rows, rows).astype(dtype))
    return {size: jnp.concatenate(parts) for size, parts in found.items()}


def _warn_if_unrotated(places: list[_Place]) -> bool:
    sizes = [(math.prod(place.shape), any(place.sides)) for place in places if place.wanted]
    left_out, total = sum(size for size, rotated in sizes if not rotated), sum(s for s, _ in sizes)
    if many := left_out > _UNROTATED * total:
        warnings.warn(
            f"{left_out / total:.0%} of the entries of this model's matrices get Adam's metric and "
            "not SOAP's, since both their sides are longer than `max_size`. Pass a `block_size`, "
            "such as 128, to rotate every matrix in blocks.",
            stacklevel=3,
        )
    return many


def precondition_by_soap(
    b2: Scalar = 0.95,
    eps: Scalar = 1e-8,
    *,
    period: int = 10,
    basis_decay: Scalar | None = None,
    block_size: int | None = None,
    max_size: int | None = None,
    max_long_side: int | None = None,
    relative_eps: Scalar = 0.0,
    forget_first: bool = False,
    mask: Mask = None,
    stacked: Mask = False,
) -> Transformation:
    """A stage that sets SOAP's metric, which is Adam's in a basis that follows the gradients.

        V ← b2 V + (1 − b2) (LᵀGR)²,    D⁻¹X = L (LᵀXR / (eps + √(V / (1 − b2ᵏ)))) Rᵀ

    L and R are the eigenvectors of the averages of GGᵀ and GᵀG over the earlier steps. A leaf with
    more axes than two is seen as the most nearly square matrix that they can be cut into. Vectors,
    scalars and the leaves that a `regularize` stage marks get Adam's metric.

    The paper starts from an exact eigendecomposition, which one gradient of low rank leaves
    undecided. Here the bases start as the identity, and take a power step after each of the first
    four updates. A ridge of 1e-6 times the trace keeps a power step defined at any rank.

    With a `block_size`, L and R are block-diagonal: a longer side is cut into blocks of that
    length, and a shorter one for the rest. If such matrices have over a million entries in all, the
    two averages take only two gradients in each period, with the weight of those that they skip.

    The state is one copy of the parameters, and two k × k matrices for each rotated side or block
    of length k, all in at least float32. If the parameters are sharded over a mesh, so are those
    matrices, and the devices share their factorizations.

    Args:
        b2: The decay of V and of the two averages, in [0, 1).
        eps: The smallest eigenvalue of D. With 0, the step ignores the scale of the loss.
        period: The steps between two power steps, each of which is one QR factorization.
        basis_decay: A lower decay for the two averages alone, so that the bases follow sooner.
        block_size: No basis is larger than this. A longer side is rotated in blocks.
        max_size: A side that is longer, such as the vocabulary of an embedding, is not rotated. By
            default 1,024, or no limit with a `block_size`.
        max_long_side: A lower limit of that kind for the longer side of a matrix, which costs the
            most and gains the least.
        relative_eps: Adds this share of the mean of √V to `eps`, on a rotated leaf. It keeps
            rounding errors from becoming steps in directions that no gradient has.
        forget_first: If true, the first gradient serves its own step only. One that is far too
            large would otherwise shrink the steps for as long as V remembers it.
        mask: True for the leaves that may be rotated; see `proximal_weight_decay`.
        stacked: True for the leaves whose first axis counts layers, as under `lax.scan`. Each layer
            then has bases of its own.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx = optax.chain(polyax.precondition_by_soap(), polyax.linear_step(0.5))
        >>> x = jnp.array([[1.0, -2.0], [3.0, 4.0]])
        >>> print(tx.update(x, tx.init(x))[0])  # the first step is Adam's
        [[-0.5  0.5]
         [-0.5 -0.5]]

    Reference:
        Vyas et al., *SOAP: Improving and Stabilizing Shampoo using Adam*, ICLR, 2025,
        Algorithms 3 and 4.
    """
    b2 = checks.scalar_in("b2", b2, checks.FRACTION)
    eps = checks.scalar_in("eps", eps, checks.NONNEGATIVE)
    relative_eps = checks.scalar_in("relative_eps", relative_eps, checks.NONNEGATIVE)
    if basis_decay is not None:
        basis_decay = checks.scalar_in("basis_decay", basis_decay, checks.FRACTION)
    forget_first = checks.flag("forget_first", forget_first)
    period = checks.count_in("period", period)
    block: Any = math.inf if block_size is None else checks.whole_number("block_size", block_size)
    short: Any = _MAX_SIZE if block_size is None else math.inf
    short = long = short if max_size is None else checks.whole_number("max_size", max_size, 0)
    may_warn = block_size is None and max_size != 0
    if max_long_side is not None:
        long = min(short, checks.whole_number("max_long_side", max_long_side, minimum=0))

    def arrange(params: Tree) -> tuple[list[_Place], dict[int, int]]:
        """Each leaf's place, and the height of each stack."""
        marks = [trees.static_mask(n, m, params) for n, m in [("mask", mask), ("stacked", stacked)]]
        places, heights = [], collections.Counter[int]()
        for leaf, allowed, layered in zip(*map(jax.tree.leaves, (params, *marks)), strict=True):
            layers, rows, columns = shape = matrix_shape(jnp.shape(leaf), layered)
            limits = (long, short) if rows > columns else (short, long)
            wanted = bool(allowed and layers and min(rows, columns) > 1)
            sides: list[_Side | None] = [None, None]
            for axis, (length, limit) in enumerate(zip(shape[1:], limits, strict=True)):
                if wanted and length <= limit:
                    size = min(length, block)
                    first = heights[size]
                    heights[size] += layers * -(-length // size)
                    sides[axis] = _Side(size, slice(first, heights[size]))
            places.append(_Place(shape, tuple(sides), wanted))
        return places, heights

    def init(params: Tree) -> SoapState:
        nonlocal may_warn
        trees.check_real(params)
        places, heights = arrange(params)
        may_warn = may_warn and not _warn_if_unrotated(places)
        dtype, count = trees.working_dtype(params), jnp.zeros((), jnp.int32)
        stacks = stacking.identities(heights, params) or jnp.zeros((), dtype)
        return SoapState(count, jnp.zeros((), dtype), trees.zeros_like(params), stacks)

    def due(steps: jax.Array, every: int, offset: int = 0) -> jax.Array:
        return (steps + offset <= _FIRST_REFRESHES) | ((steps + offset) % every == 0)

    def following(
        places: list[_Place], stacks: Stacks, gradients: Any, steps: jax.Array, share: jax.Array
    ) -> Stacks:
        """The bases from the averages so far, and the averages with this batch."""
        bases = control_flow.cond(
            due(steps, period),
            lambda: stacking.refreshed(stacks),
            lambda: {size: stack.bases for size, stack in stacks.items()},
        )
        if basis_decay is not None:  # the share is 0 for a batch that is skipped
            least = trees.cast_like(1 - basis_decay, share)
            share = jnp.where(share > 0, jnp.maximum(share, least), share)

        def averages(share: jax.Array) -> dict[str, jax.Array]:
            batch = stacking.gathered(_grams(places, gradients, share.dtype))
            return {size: mix(stack.grams, batch[size], share) for size, stack in stacks.items()}

        entries = sum(math.prod(place.shape) for place in places if place.has_blocks)
        if entries > _MANY_ENTRIES and (every := period // 2) > 1:
            grams = control_flow.cond(
                due(steps, every, 1),
                lambda: averages(
                    jnp.where(steps < _FIRST_REFRESHES, share, 1 - (1 - share) ** every)
                ),
                lambda: {size: stack.grams for size, stack in stacks.items()},
            )
        else:
            grams = averages(share)
        return {size: Stack(grams[size], bases[size]) for size in stacks}

    def damped(inverse: jax.Array, rotated: bool) -> jax.Array:
        """D⁻¹, from 1 / √V."""
        floor = eps
        if rotated and not checks.is_known_zero(relative_eps):
            # `abs` and the idle second sum keep XLA from storing three arrays of this size.
            inverse = jnp.abs(inverse)
            total, idle = reductions.sums(1 / inverse, inverse)
            mean = (total + 0 * idle) / inverse.size
            floor = trees.cast_like(eps, inverse) + trees.cast_like(relative_eps, inverse) * mean
        if checks.is_known_zero(floor):
            return inverse
        return inverse / (1 + trees.cast_like(floor, inverse) * inverse)

    def update(
        updates: Any, state: SoapState, params: Tree = None, **extra_args: Any
    ) -> tuple[Subproblem, SoapState]:
        subproblem = Subproblem.of(updates, **extra_args)
        if subproblem.inverse_metric is not None:
            raise ValueError("`precondition_by_soap` follows another preconditioner. Keep one.")
        trees.check_same_shapes(subproblem.gradient, state.inverse_roots, "the initial params")
        if params is not None:
            trees.check_same_shapes(subproblem.gradient, params)
        places, heights = arrange(subproblem.gradient if params is None else params)
        old = jax.tree.leaves(state.inverse_roots)
        gradients = list(map(trees.cast_like, jax.tree.leaves(subproblem.gradient), old))
        _check_whole(places, gradients, subproblem.loss)
        weight, share = unless_outlier(subproblem, state.weight, *advance(state.weight, b2))
        weight = jnp.where(state.steps == 0, 0, weight) if forget_first else weight

        stacks, before, bases = state.stacks, {}, {}
        if heights:
            _check_stacks(stacks, heights)
            follow = functools.partial(following, places)
            stacks = stacking.updated(follow, stacks, gradients, state.steps, share)
            before, bases = stacking.whole_bases(state.stacks), stacking.whole_bases(stacks)

        roots, metrics, refreshed = [], list[Any](), due(state.steps, period)
        given = jax.tree.leaves(subproblem.gradient)
        for place, original, gradient, root in zip(places, given, gradients, old, strict=True):
            rotation, rotated = place.rotation(bases), any(place.sides)
            turned = rotation.forward(gradient) if rotated else gradient
            roots.append(encode(mix(decode(root, _UNDERFLOW), turned**2, share), _UNDERFLOW))
            inverse = damped(roots[-1], rotated)
            history = place.rotation(before), refreshed, ((original, turned),)
            metrics.append(RotatedMetric(rotation, inverse, *history) if rotated else inverse)
        as_tree = trees.structure(state.inverse_roots).unflatten
        state = SoapState(optax.safe_increment(state.steps), weight, as_tree(roots), stacks)
        return diagonal_where_regularized(
            subproblem.replace(inverse_metric=as_tree(metrics))
        ), state

    return optax.GradientTransformationExtraArgs(init, update)


def _check_whole(places: list[_Place], gradients: list[jax.Array], loss: jax.Array | None) -> None:
    if loss is None and not reductions.has_declared_axes():
        return  # each device may have a model of its own
    for place, axes in zip(places, reductions.split_axes(gradients, loss), strict=True):
        if any(place.sides) and axes:
            raise ValueError(
                "SOAP's metric couples the entries of a matrix that is split among devices by "
                'hand. Shard it with `jax.jit` instead, or use `preconditioner="adam"`.'
            )


def _check_stacks(stacks: Any, heights: dict[int, int]) -> None:
    """A slice that is out of range would be clamped, and hand a leaf the basis of another."""
    stored = {k: len(s.bases) for k, s in stacks.items()} if isinstance(stacks, dict) else {}
    if stored != (wanted := {str(size): count for size, count in heights.items()}):
        raise ValueError(
            f"The state has bases for the sides {stored}, by their length, but this optimizer "
            f"rotates {wanted}. Restore it with the `block_size`, the `max_size` and the masks "
            "that it was made with."
        )
