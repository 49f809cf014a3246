"""SOAP's metric: Adam's, in the eigenbases of each matrix's gradients.

The square matrices of all the sides of one length are stored as one stack. A refresh is then one
batched factorization for each length, however many leaves there are.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, control_flow, numerics, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.averaging import advance, mix, unless_outlier
from polyax._stages.preconditioning import decode, encode
from polyax._stages.regularization import Mask
from polyax._stages.rotation import RotatedMetric, Rotation, matrix_shape, placed_like, product
from polyax._stages.subproblem import Subproblem, diagonal_where_regularized

_FIRST_REFRESHES = 4  # these stand in for the paper's first eigendecomposition
# Times the trace, this holds the vectors still that no gradient has had a component along.
_RIDGE = 1e-6
_UNDERFLOW = 1e-18  # the square of a gradient below this may be stored as zero


class Stack(NamedTuple):
    """For each side of one length, the average of GGᵀ or GᵀG, and its eigenbasis."""

    grams: jax.Array
    bases: jax.Array


class SoapState(NamedTuple):
    """V is stored as 1 / √V, for the reason that `preconditioning` gives.

    `stacks` maps a length to its `Stack`, and is a plain 0 if no leaf is rotated.
    `optax.tree_map_params` sees that 0, and so never mistakes a basis for a parameter.
    """

    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree
    stacks: Any


class _Place(NamedTuple):
    """A leaf as layers, rows and columns, and where in the stacks its two sides lie."""

    shape: tuple[int, int, int]
    sides: tuple[slice | None, ...]

    def rotation(self, stacks: dict[str, Stack]) -> Rotation | None:
        left, right = (
            None if rows is None else stacks[str(length)].bases[rows]
            for length, rows in zip(self.shape[1:], self.sides, strict=True)
        )
        return None if left is right is None else Rotation(self.shape, left, right)


def _refreshed(stacks: dict[str, Stack]) -> dict[str, jax.Array]:
    """The bases after one step of the power method.

    On a CPU, a batched factorization holds one of XLA's threads while it waits for the others, so
    that two at once can wait for good. There the matrices are factored one by one. Since `vmap`
    batches them again, each stack also waits for the one before it.
    """
    bases: dict[str, jax.Array] = {}
    wait: Any = 0.0
    for length, (grams, old) in stacks.items():
        traces = jnp.trace(grams, axis1=1, axis2=2)[:, None, None]
        images = (
            product("lij,ljk->lik", numerics.divide(grams, traces), old) + (_RIDGE + wait) * old
        )
        bases[length] = jax.lax.platform_dependent(
            images, cpu=functools.partial(jax.lax.map, _orthonormal), default=_orthonormal
        )
        wait = 0 * bases[length][0, 0, 0]
    return bases


def _orthonormal(matrices: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrices)[0]


def _grams(places: list[_Place], gradients: list[jax.Array]) -> dict[str, list[jax.Array]]:
    """This batch's GGᵀ and GᵀG, in the order of the stacks."""
    found = collections.defaultdict(list)
    for (shape, sides), gradient in zip(places, gradients, strict=True):
        for formula, length, rows in zip(
            ("lia,lja->lij", "lai,laj->lij"), shape[1:], sides, strict=True
        ):

            def gram(g: jax.Array, formula: str = formula, shape: Any = shape) -> jax.Array:
                return product(formula, g.reshape(shape), g.reshape(shape))

            if rows is not None:
                found[str(length)].append(placed_like(gradient, gram, whole=True)(gradient))
    return found


def precondition_by_soap(
    b2: Scalar = 0.95,
    eps: Scalar = 1e-8,
    *,
    period: int = 10,
    basis_decay: Scalar | None = None,
    max_size: int = 1024,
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

    The state is one copy of the parameters, and two k × k matrices for each rotated side of
    length k, all in at least float32.

    Args:
        b2: The decay of V and of the two averages, in [0, 1).
        eps: The smallest eigenvalue of D. With 0, the step ignores the scale of the loss.
        period: The steps between two power steps, each of which is one QR factorization.
        basis_decay: A lower decay for the two averages alone, so that the bases follow sooner.
        max_size: A side that is longer, such as the vocabulary of an embedding, is not rotated.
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
    short = long = checks.whole_number("max_size", max_size, minimum=0)
    if max_long_side is not None:
        long = min(short, checks.whole_number("max_long_side", max_long_side, minimum=0))

    def arrange(params: Tree) -> tuple[list[_Place], dict[int, int]]:
        """Each leaf's place, and the height of each stack."""
        marks = [trees.static_mask(n, m, params) for n, m in [("mask", mask), ("stacked", stacked)]]
        places, heights = [], collections.Counter[int]()
        for leaf, allowed, layered in zip(*map(jax.tree.leaves, (params, *marks)), strict=True):
            layers, rows, columns = shape = matrix_shape(jnp.shape(leaf), layered)
            limits = (long, short) if rows > columns else (short, long)
            sides: list[slice | None] = [None, None]
            for side, (length, limit) in enumerate(zip(shape[1:], limits, strict=True)):
                if allowed and layers and min(rows, columns) > 1 and length <= limit:
                    sides[side] = slice(heights[length], heights[length] + layers)
                    heights[length] += layers
            places.append(_Place(shape, tuple(sides)))
        return places, heights

    def init(params: Tree) -> SoapState:
        trees.check_real(params)
        dtype, count = trees.working_dtype(params), jnp.zeros((), jnp.int32)
        stacks = {
            str(k): Stack(jnp.zeros((n, k, k), dtype), jnp.tile(jnp.eye(k, dtype=dtype), (n, 1, 1)))
            for k, n in arrange(params)[1].items()
        }
        roots = trees.zeros_like(params)
        return SoapState(count, jnp.zeros((), dtype), roots, stacks or jnp.zeros((), dtype))

    def damped(inverse: jax.Array, rotated: bool) -> jax.Array:
        """D⁻¹, from 1 / √V."""
        floor = eps
        if rotated and not checks.is_known_zero(relative_eps):
            floor = trees.cast_like(eps, inverse) + trees.cast_like(
                relative_eps, inverse
            ) * jnp.mean(1 / inverse)
        if checks.is_known_zero(floor):
            return inverse
        return inverse / (1 + trees.cast_like(floor, inverse) * inverse)

    def update(
        updates: Any, state: SoapState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Subproblem, SoapState]:
        subproblem = Subproblem.of(updates, value)
        if subproblem.inverse_metric is not None:
            raise ValueError("`precondition_by_soap` follows another preconditioner. Keep one.")
        trees.check_same_shapes(subproblem.gradient, state.inverse_roots, "the initial params")
        if params is not None:
            trees.check_same_shapes(subproblem.gradient, params)
        places = arrange(subproblem.gradient if params is None else params)[0]
        old = jax.tree.leaves(state.inverse_roots)
        gradients = list(map(trees.cast_like, jax.tree.leaves(subproblem.gradient), old))
        _check_whole(places, gradients, subproblem.loss)
        weight, share = unless_outlier(subproblem, state.weight, *advance(state.weight, b2))
        weight = jnp.where(state.steps == 0, 0, weight) if forget_first else weight

        stacks: Any = state.stacks
        if grams := _grams(places, gradients):
            _check_stacks(stacks, grams)
            bases = control_flow.cond(
                (state.steps <= _FIRST_REFRESHES) | (state.steps % period == 0),
                lambda: _refreshed(state.stacks),
                lambda: {k: state.stacks[k].bases for k in grams},
            )
            stacks, newest = {}, share
            if basis_decay is not None:  # the share is 0 for a batch that is sat out
                least = trees.cast_like(1 - basis_decay, share)
                newest = jnp.where(share > 0, jnp.maximum(share, least), share)
            for k, parts in grams.items():
                batch = jnp.concatenate([trees.cast_like(part, weight) for part in parts])
                stacks[k] = Stack(mix(state.stacks[k].grams, batch, newest), bases[k])

        roots, metrics = [], []
        for place, gradient, root in zip(places, gradients, old, strict=True):
            rotation = place.rotation(stacks)
            turned = gradient if rotation is None else rotation.forward(gradient)
            roots.append(encode(mix(decode(root, _UNDERFLOW), turned**2, share), _UNDERFLOW))
            inverse = damped(roots[-1], rotation is not None)
            metrics.append(inverse if rotation is None else RotatedMetric(rotation, inverse))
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


def _check_stacks(stacks: Any, grams: dict[str, list[jax.Array]]) -> None:
    """A slice that is out of range would be clamped, and hand a leaf the basis of another."""
    stored = {k: len(s.bases) for k, s in stacks.items()} if isinstance(stacks, dict) else {}
    if stored != (wanted := {k: sum(map(len, parts)) for k, parts in grams.items()}):
        raise ValueError(
            f"The state has bases for the sides {stored}, by their length, but this optimizer "
            f"rotates {wanted}. Restore it with the `max_size` and the masks that it was made with."
        )
