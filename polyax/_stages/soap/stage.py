"""The stage that sets SOAP's preconditioner."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import averages, checks, numerics, states, trees
from polyax._base.aliases import Mask, Scalar, Transformation, Tree
from polyax._base.averages import Weights
from polyax._core import Groups, Preconditioner, Subproblem, stage
from polyax._leaves.description import Corrections
from polyax._stages.matrices import check_whole, product_dtype
from polyax._stages.second_moments import damped, next_root
from polyax._stages.soap import bases, placement
from polyax._stages.soap.metric import Image, RotatedMetric
from polyax._stages.soap.placement import Limits, Place, Placement
from polyax._stages.soap.rotation import Matrices, Rotation

_MAX_SIZE = 1024
_UNROTATED = 0.25  # the share of the matrices' entries that is worth a warning


class SoapState(NamedTuple):
    """The state of SOAP's preconditioner.

    Attributes:
        version: That of the format.
        steps: How many have been taken.
        weight: The total weight of the average V.
        inverse_roots: 1 / √V for each leaf, in its basis.
        used: With `hold_unused`, whether each entry has ever had a gradient. Otherwise None.
        stacks: The bases and their averages, by the length of a block. If no leaf is rotated it is
            a plain 0, which keeps `optax.tree_map_params` from taking a basis for a parameter.
    """

    version: jax.Array
    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree
    used: Tree | None
    stacks: Any


class _Moments(NamedTuple):
    """Of one group: 1 / √V, and D⁻¹, both in the basis."""

    inverse_root: jax.Array
    inverse: jax.Array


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
    narrow_side: int | None = None,
    forget_first: bool = False,
    hold_unused: bool = False,
    orthogonalize: bool = False,
    mask: Mask = None,
    leaves: Corrections = None,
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

    A rotated step that is then clamped entry by entry would end at the wrong point. So a matrix is
    not rotated while entries that have a gradient are exactly 0, or share its least or its greatest
    value. That takes `params`, and is checked at each power step.

    The rotations and the two averages run at the device's default precision, and a power step at
    the highest. If the matrices in blocks have over a million entries, a rotation takes and gives
    bfloat16 in place of float32. A higher `jax.default_matmul_precision` overrides both.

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
        narrow_side: `max_long_side` holds only where the other side is shorter than this.
        relative_eps: Adds this share of the mean of √V to `eps`, on a rotated leaf. It keeps
            rounding errors from becoming steps in directions that no gradient has.
        forget_first: If true, the first gradient serves its own step only. One that is far too
            large would otherwise shrink the steps for as long as V remembers it.
        hold_unused: If true, an entry that has never had a gradient, such as a pruned weight, stays
            as it is, as it does under Adam. The rotation would spread the step to it. This adds a
            byte for each entry to the state.
        orthogonalize: If true, a matrix's step takes two of Muon's iterations, which bring its
            singular values closer together, and keeps its length. A matrix in blocks takes them
            strip by strip. One that is narrow, or as long as a table, is left out.
        mask: True for the leaves that may be rotated; see `proximal_weight_decay`.
        leaves: Corrections to what each leaf is taken for; see `describe`.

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
    orthogonalize = checks.flag("orthogonalize", orthogonalize)
    period = checks.count_in("period", period)
    limits = _limits(block_size, max_size, max_long_side, narrow_side)
    may_warn = block_size is None and max_size != 0

    def placed(params: Tree) -> Placement:
        return placement.of(params, mask, leaves, limits)

    def init(params: Tree) -> SoapState:
        nonlocal may_warn
        trees.check_real(params)
        places, heights = placed(params)
        may_warn = may_warn and not _warn_if_unrotated(places)
        dtype = trees.working_dtype(params)
        return SoapState(
            version=states.version(),
            steps=jnp.zeros((), jnp.int32),
            weight=jnp.zeros((), dtype),
            inverse_roots=trees.zeros_like(params),
            used=trees.zeros_like(params, states.FLAG) if hold_unused else None,
            stacks=bases.identities(heights, params) or jnp.zeros((), dtype),
        )

    def least_eigenvalue(inverse_root: jax.Array) -> jax.Array:
        """That of a rotated leaf's D."""
        root = numerics.divide(1, inverse_root)
        mean = jnp.mean(jnp.mean(root, -1))
        least = trees.cast_like(eps, root) + trees.cast_like(relative_eps, root) * mean
        return least.reshape([1] * root.ndim)

    def moments(
        subproblem: Subproblem,
        share: jax.Array,
        old: jax.Array,
        turned: jax.Array,
        is_rotated: bool,
        is_stack: bool,
    ) -> _Moments:
        inverse_root = next_root(subproblem, old, turned, share)
        if not is_rotated:
            return _Moments(inverse_root, damped(inverse_root, eps))
        # `abs` changes no value. It keeps XLA from merging these quotients with the last one, after
        # which it would store their numerators and denominators in full.
        positive = jnp.abs(inverse_root)
        least = eps
        if not checks.is_known_zero(relative_eps):
            least = (jax.vmap(least_eigenvalue) if is_stack else least_eigenvalue)(positive)
        return _Moments(inverse_root, damped(positive, least))

    def update(
        subproblem: Subproblem, state: SoapState, params: Tree
    ) -> tuple[Subproblem, SoapState]:
        gradient = subproblem.gradient
        trees.check_same_shapes(gradient, state.inverse_roots, "the initial params")
        like = gradient if params is None else params
        trees.check_same_shapes(gradient, like)
        of_leaves, heights = placed(like)
        check_whole("SOAP", subproblem, [place.is_rotated for place in of_leaves])
        advanced = averages.advance(state.weight, b2)
        weight, share = subproblem.unless_outlier(advanced, Weights.unchanged(state.weight))

        kinds = [(place.shape, place.sizes, place.is_hidden) for place in of_leaves]
        groups = subproblem.grouped(kinds, has_products=bool(heights))
        places = [placement.together([of_leaves[i] for i in own]) for own in groups.places]
        old_roots = groups.stack(state.inverse_roots)
        gradients = list(map(_in_the_dtype_of, groups.stack(gradient), old_roots))

        # The bases take a power step if that is due, and then their averages take this gradient.
        entries = sum(place.entries for place in of_leaves if place.has_blocks)
        upkeep = bases.Upkeep(places, period, basis_decay, entries)
        dtypes = [product_dtype(x.dtype, entries) for x in gradients]
        operands = list(map(jnp.astype, gradients, dtypes))
        kept = bases.Following({}, {})
        if heights:
            bases.check(state.stacks, heights)
            points = None if params is None else groups.stack(params)
            kept = upkeep.following(state.stacks, operands, points, state.steps, share)

        # V takes the gradient in those bases.
        rotations = _rotations(places, dtypes, bases.bases_of(kept.stacks))
        turned = [
            x if turn is None else turn(x) for turn, x in zip(rotations, gradients, strict=True)
        ]
        are_rotated = [place.is_rotated for place in places]
        are_stacks = [len(own) > 1 for own in groups.places]
        own_moments = functools.partial(moments, subproblem, share)
        of_groups = Groups.map(own_moments, old_roots, turned, are_rotated, are_stacks)

        used = None
        used_stacks: Sequence[jax.Array | None] = [None] * len(places)
        if state.used is not None:
            flags = Groups.map(_with_the_newly_used, groups.stack(state.used), operands)
            used = groups.unstack(flags, gradient)
            used_stacks = flags

        new_basis = bases.is_due(state.steps, period)
        inverses: list[jax.Array | Preconditioner] = [own.inverse for own in of_groups]
        for i, change in enumerate(_rotations(places, dtypes, kept.changes)):
            rotation = rotations[i]
            if rotation is not None and change is not None:
                inverses[i] = RotatedMetric(
                    rotation=rotation,
                    inverse=of_groups[i].inverse,
                    change=change,
                    new_basis=new_basis,
                    holds_momentum=places[i].has_blocks,
                    used=used_stacks[i],
                    orthogonalizes=orthogonalize and places[i].is_hidden,
                    known=[Image(gradients[i], turned[i])],
                )
        following = SoapState(
            version=state.version,
            steps=optax.safe_increment(state.steps),
            weight=jnp.where(state.steps == 0, 0, weight) if forget_first else weight,
            inverse_roots=groups.unstack([own.inverse_root for own in of_groups], gradient),
            used=used,
            stacks=kept.stacks or state.stacks,
        )
        return subproblem.preconditioned(groups, inverses), following

    return stage(init, update, SoapState, preconditions=True)


def _limits(
    block_size: int | None, max_size: int | None, max_long_side: int | None, narrow_side: int | None
) -> Limits:
    block = math.inf if block_size is None else checks.whole_number("block_size", block_size)
    short_side = _MAX_SIZE if block_size is None else math.inf
    if max_size is not None:
        short_side = checks.whole_number("max_size", max_size, minimum=0)
    long_side = short_side
    if max_long_side is not None:
        long_side = min(short_side, checks.whole_number("max_long_side", max_long_side, minimum=0))
    elif narrow_side is not None:
        raise ValueError("`narrow_side` has no effect without `max_long_side`.")
    narrow = math.inf if narrow_side is None else checks.whole_number("narrow_side", narrow_side)
    return Limits(block, short_side, long_side, narrow)


def _warn_if_unrotated(places: Sequence[Place]) -> bool:
    total = sum(place.entries for place in places if place.wanted)
    left_out = sum(place.entries for place in places if place.wanted and not place.is_rotated)
    if left_out <= _UNROTATED * total:
        return False
    warnings.warn(
        f"{left_out / total:.0%} of the entries of this model's matrices are not rotated, "
        "since both their sides are longer than `max_size`. Pass a `block_size`, "
        "such as 128, to rotate every matrix in blocks.",
        stacklevel=3,
    )
    return True


def _in_the_dtype_of(gradient: jax.Array, other: jax.Array) -> jax.Array:
    """One that needs no cast stays the same object, by which `RotatedMetric` knows it."""
    gradient = jnp.asarray(gradient)
    return gradient if gradient.dtype == other.dtype else trees.cast_like(gradient, other)


def _rotations(
    places: Sequence[Place], dtypes: Sequence[np.dtype], stacks: Matrices
) -> list[Rotation | None]:
    pairs = zip(places, dtypes, strict=True)
    return [Rotation.of(x, stacks, dtype) if x.is_rotated else None for x, dtype in pairs]


def _with_the_newly_used(used: jax.Array, gradient: jax.Array) -> jax.Array:
    """Behind a barrier, or a GPU would read the gradient once more when the step is taken."""
    return jax.lax.optimization_barrier(used | states.flag(gradient != 0))
