"""SOAP's preconditioner: Adam's, in the eigenbases of each matrix's gradients."""

import collections
import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax import _formats
from polyax._base import checks, control_flow, meshes, numerics, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._base.control_flow import Chore
from polyax._base.groups import each as mapped
from polyax._formats import SoapState
from polyax._stages import stacks as stacking
from polyax._stages.averaging import advance, mix, unless_outlier
from polyax._stages.preconditioning import check_first, check_whole, damped, next_root
from polyax._stages.regularization import Mask
from polyax._stages.stacks import Place, Stack, Stacks
from polyax._subproblem.rotation import RotatedMetric, matrix_shape
from polyax._subproblem.subproblem import Handed, Subproblem, diagonal_where_regularized, stage

_FIRST_REFRESHES = 4  # these stand in for the paper's first eigendecomposition
_MAX_SIZE = 1024
_MANY_ENTRIES = 2**20  # in blocks, from which on two gradients a period are enough for the bases
_UNROTATED = 0.25  # the share of the matrices' entries that is worth a warning


def _warn_if_unrotated(places: list[Place]) -> bool:
    sizes = [(math.prod(place.shape), any(place.sizes)) for place in places if place.wanted]
    left_out, total = sum(size for size, rotated in sizes if not rotated), sum(s for s, _ in sizes)
    if many := left_out > _UNROTATED * total:
        warnings.warn(
            f"{left_out / total:.0%} of the entries of this model's matrices are not rotated, "
            "since both their sides are longer than `max_size`. Pass a `block_size`, "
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
    hold_unused: bool = False,
    mask: Mask = None,
    stacked: Mask = False,
) -> Transformation:
    """A stage that sets SOAP's preconditioner: Adam's, in a basis that follows the gradients.

        V ← b2 V + (1 − b2) (LᵀGR)²,    D⁻¹X = L (LᵀXR / (eps + √(V / (1 − b2ᵏ)))) Rᵀ

    L and R are the eigenvectors of the averages of GGᵀ and GᵀG over the earlier steps. A leaf with
    more axes than two is seen as the most nearly square matrix that they can be cut into. Vectors,
    scalars and the leaves that a `regularize` stage marks get Adam's.

    The paper starts from an exact eigendecomposition, which one gradient of low rank leaves
    undecided. Here the bases start as the identity, and take a power step after each of the first
    four updates. A ridge of 1e-6 times the trace keeps a power step defined at any rank.

    With a `block_size`, L and R are block-diagonal: a longer side is cut into blocks of that
    length, and a shorter one for the rest. If such matrices have over a million entries in all, the
    two averages take only two gradients in each period, with the weight of those that they skip.

    The rotations and the two averages run at the device's default precision, and a power step at
    the highest.

    The state is one copy of the parameters, and two k × k matrices for each rotated side or block
    of length k, all in at least float32. If the parameters are sharded over a mesh, so are those
    matrices, and the devices share the work on them.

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
        hold_unused: If true, an entry that has never had a gradient, such as a pruned weight, stays
            as it is, as it does under Adam. The rotation would spread the step to it.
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
    hold_unused = checks.flag("hold_unused", hold_unused)
    period = checks.count_in("period", period)
    block: Any = math.inf if block_size is None else checks.whole_number("block_size", block_size)
    short: Any = _MAX_SIZE if block_size is None else math.inf
    short = long = short if max_size is None else checks.whole_number("max_size", max_size, 0)
    may_warn = block_size is None and max_size != 0
    if max_long_side is not None:
        long = min(short, checks.whole_number("max_long_side", max_long_side, minimum=0))

    def arrange(params: Tree) -> tuple[list[Place], dict[int, int]]:
        """Each leaf's place, and the height of each stack."""
        marks = [trees.static_mask(n, m, params) for n, m in [("mask", mask), ("stacked", stacked)]]
        places, heights = [], collections.Counter[int]()
        for leaf, allowed, layered in zip(*map(jax.tree.leaves, (params, *marks)), strict=True):
            layers, rows, columns = shape = matrix_shape(jnp.shape(leaf), layered)
            limits = (long, short) if rows > columns else (short, long)
            wanted = bool(allowed and layers and min(rows, columns) > 1)
            sizes: list[Any] = [None, None]
            blocks: list[Any] = [None, None]
            for axis, (length, limit) in enumerate(zip(shape[1:], limits, strict=True)):
                if wanted and length <= limit:
                    size = sizes[axis] = min(length, block)
                    blocks[axis] = heights[size] + np.arange(layers * -(-length // size))
                    heights[size] += len(blocks[axis])
            places.append(Place(shape, tuple(sizes), blocks, wanted))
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
        places: list[Place], sparing: bool, stacks: Stacks, gradients: Any, steps: Any, share: Any
    ) -> Stacks:
        """The bases from the averages so far, and the averages with this batch."""
        grams = {size: stack.grams for size, stack in stacks.items()}
        if basis_decay is not None:  # the share is 0 for a batch that is skipped
            least = trees.cast_like(1 - basis_decay, share)
            share = jnp.where(share > 0, jnp.maximum(share, least), share)

        def averages(share: jax.Array) -> dict[str, jax.Array]:
            batch = stacking.batch_grams(places, gradients, share.dtype)
            return {size: mix(stack.grams, batch[size], share) for size, stack in stacks.items()}

        if sparing and (every := period // 2) > 1:
            share = jnp.where(steps < _FIRST_REFRESHES, share, 1 - (1 - share) ** every)
            old_bases = stacking.bases_of(stacks)
            bases, grams = control_flow.when_either(
                Chore(due(steps, period), lambda: stacking.refreshed(stacks), old_bases),
                Chore(due(steps, every, 1), lambda: averages(share), grams),
            )
        else:
            bases = stacking.refreshed_if(due(steps, period), stacks)
            grams = averages(share)
        return {size: Stack(grams[size], bases[size]) for size in stacks}

    def floor(inverse: jax.Array) -> jax.Array:
        """The smallest eigenvalue of a rotated leaf's D, from 1 / √V."""
        # The idle second sum keeps XLA from storing three arrays of this size.
        total, idle = reductions.sums(*[numerics.divide(1, inverse)] * 2)
        mean = (total + 0 * idle) / inverse.size
        least = trees.cast_like(eps, inverse) + trees.cast_like(relative_eps, inverse) * mean
        return least.reshape([1] * inverse.ndim)

    def update(subproblem: Subproblem, state: SoapState, params: Tree) -> Handed:
        check_first("precondition_by_soap", subproblem)
        trees.check_same_shapes(subproblem.gradient, state.inverse_roots, "the initial params")
        if params is not None:
            trees.check_same_shapes(subproblem.gradient, params)
        each, heights = arrange(subproblem.gradient if params is None else params)
        check_whole("SOAP", subproblem, [any(place.sizes) for place in each])
        groups = subproblem._grouped([place[:2] for place in each], dear=bool(heights))
        places = [stacking.together([each[i] for i in members]) for members in groups.places]
        old, given = groups.stack(state.inverse_roots), groups.stack(subproblem.gradient)
        gradients = [
            g if g.dtype == x.dtype else trees.cast_like(g, x)
            for g, x in zip(map(jnp.asarray, given), old, strict=True)
        ]
        weight, share = unless_outlier(subproblem, state.weight, *advance(state.weight, b2))
        weight = jnp.where(state.steps == 0, 0, weight) if forget_first else weight

        stacks = state.stacks
        if heights:
            stacking.check(stacks, heights)
            entries = sum(math.prod(place.shape) for place in each if place.has_blocks)
            follow = functools.partial(following, places, entries > _MANY_ENTRIES)
            stacks = meshes.in_any_layout(follow, stacks, gradients, state.steps, share)

        def moments(root: jax.Array, gradient: jax.Array, turned: Any, many: bool) -> Any:
            """The root to store, D⁻¹ in the basis, and the entries that may move."""
            if turned is None:
                return (root := next_root(root, gradient, share)), damped(root, eps), None
            root, seen = _formats.unmarked(root)
            # Without the barrier, XLA would keep the old root and the gradient for each later use.
            used = jax.lax.optimization_barrier(seen | (gradient != 0)) if hold_unused else None
            stored = next_root(root, turned, share)
            stored = stored if used is None else _formats.marked(stored, used)
            root = _formats.unmarked(stored)[0]  # XLA then reads the state, and stores no copy
            relative = not checks.is_known_zero(relative_eps)
            least = (jax.vmap(floor) if many else floor)(root) if relative else eps
            return stored, damped(root, least), used

        rotations = [place.rotation(stacks) if any(place.sizes) else None for place in places]
        turned = [r and r(gradient) for r, gradient in zip(rotations, gradients, strict=True)]
        found = mapped(moments, old, gradients, turned, [len(x) > 1 for x in groups.places])
        roots, inverses = [x[0] for x in found], [x[1] for x in found]
        refreshed = due(state.steps, period)
        for i, (place, rotation) in enumerate(zip(places, rotations, strict=True)):
            if rotation:
                history = place.rotation(state.stacks), refreshed, place.has_blocks
                known: Any = [(gradients[i], turned[i])]
                inverses[i] = RotatedMetric(rotation, inverses[i], *history, found[i][2], known)
        roots, inverses = (groups.unstack(x, state.inverse_roots) for x in (roots, inverses))
        state = SoapState(optax.safe_increment(state.steps), weight, roots, stacks)
        subproblem = subproblem.replace(inverse_metric=inverses, _groups=groups)
        return diagonal_where_regularized(subproblem), state

    return stage(init, update)
