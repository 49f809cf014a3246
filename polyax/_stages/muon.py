"""Muon's preconditioner, which takes a matrix to the nearest one with equal singular values."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import averages, checks, meshes, numerics, reductions, slices, states, trees
from polyax._base.aliases import Mask, Scalar, Transformation, Tree
from polyax._base.averages import Weights
from polyax._core import Groups, Preconditioner, Subproblem, stage
from polyax._leaves.description import Corrections, describe, taken_as_matrices
from polyax._leaves.shapes import MatrixShape
from polyax._stages.matrices import LARGE, check_whole, product_dtype, transposed
from polyax._stages.second_moments import damped, next_root

# The odd quintics of Amsel et al., for singular values in [1e-3, 1]. The last one repeats.
QUINTICS = (
    (8.28721201814563, -23.595886519098837, 17.300387312530933),
    (4.107059111542203, -2.9478499167379106, 0.5448431082926601),
    (3.9486908534822946, -2.908902115962949, 0.5518191394370137),
    (3.3184196573706015, -2.488488024314874, 0.51004894012372),
    (2.300652019954817, -1.6689039845747493, 0.4188073119525673),
    (1.891301407787398, -1.2679958271945868, 0.37680408948524835),
    (1.8750014808534479, -1.2500016453999487, 0.3750001645474248),
    (1.875, -1.25, 0.375),
)
_MARGIN = 1.01  # keeps a singular value that rounding has raised from running away
_STALE = 10.0  # times this batch's gradient, from which on the momentum takes shorter steps


def quintic_factor(grams: jax.Array, quintic: Sequence[float]) -> jax.Array:
    """From XXᵀ, the F for which FX has the quintic of the singular values of X."""
    identity = jnp.eye(grams.shape[1], dtype=trees.working_dtype(grams))[None]
    squares = trees.widen(grams @ grams)
    return quintic[0] * identity + quintic[1] * trees.widen(grams) + quintic[2] * squares


@functools.partial(jax.jit, static_argnames="iterations")
def orthogonalized(x: jax.Array, *, iterations: int) -> jax.Array:
    """About UVᵀ for each matrix USVᵀ. The iteration corrects itself, so products may round."""
    is_tall = x.shape[1] > x.shape[2]
    last = len(QUINTICS) - 1
    safe = [[c / _MARGIN**p for c, p in zip(q, (1, 3, 5), strict=True)] for q in QUINTICS[:last]]
    for turn, quintic in enumerate((safe + [QUINTICS[last]] * iterations)[:iterations]):
        rows = transposed(x) if is_tall else x
        grams = rows @ rows.mT
        if turn == 0:  # X is divided by its norm, by way of the small matrices
            trace = jnp.trace(trees.widen(grams), axis1=1, axis2=2)[:, None, None]
            scale = numerics.divide(1, _MARGIN * numerics.sqrt(trace))
            factor = scale * quintic_factor(trees.cast_like(scale**2 * grams, x), quintic)
        else:
            factor = quintic_factor(grams, quintic)
        factor = trees.cast_like(factor, x)
        x = x @ factor if is_tall else factor @ x
    return x


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Orthogonalizer(Preconditioner):
    """For a leaf or a stack of leaves, whose matrices have one `shape`.

    Attributes:
        dtype: That of the products' operands and results.
    """

    shape: tuple[int, int]
    iterations: int
    rms: Scalar
    gradient: jax.Array
    dtype: np.dtype
    linear = False

    def apply(self, array: jax.Array) -> jax.Array:
        return self.directions([self], [array])[0]

    @classmethod
    def directions(cls, own: Sequence[Self], slopes: Sequence[jax.Array], /) -> list[jax.Array]:
        """Matrices of one shape share their products."""
        kinds = [(x.shape, x.iterations, x.dtype, y.dtype) for x, y in zip(own, slopes, strict=True)]
        found = {}
        for numbers in Groups((tuple(range(len(own))),)).refined(kinds).places:
            alike = [slopes[i] for i in numbers]
            gradients = [own[i].gradient for i in numbers]
            together = meshes.in_any_layout(own[numbers[0]]._of_alike, alike, gradients)
            found.update(zip(numbers, together, strict=True))

        def finished(one: Self, slope: jax.Array, number: int) -> jax.Array:
            length = trees.cast_like(one.rms * max(one.shape) ** 0.5, slope)
            # An entry that has never had a gradient, as a pruned weight has not, stays where it is.
            return jnp.where(slope == 0, 0, length * found[number])

        return list(map(finished, own, slopes, range(len(own))))

    def _of_alike(self, slopes: list[jax.Array], gradients: list[jax.Array]) -> list[jax.Array]:
        matrices = [meshes.split(slope.reshape(-1, *self.shape), 1) for slope in slopes]
        sizes = Groups.map(_Sizes.of, matrices, gradients)
        in_range = [
            meshes.split((x * numerics.divide(1, size.slope)).astype(self.dtype), 1)
            for x, size in zip(matrices, sizes, strict=True)
        ]
        iterate = functools.partial(orthogonalized, iterations=self.iterations)
        together = meshes.by_matrix(iterate, jnp.concatenate(in_range))
        parts = slices.pieces(together, list(map(len, matrices)), apart=True)
        return [
            (size.freshness * part).reshape(slope.shape)
            for slope, size, part in zip(slopes, sizes, parts, strict=True)
        ]

    def take(self, places: int | np.ndarray) -> Self:
        return dataclasses.replace(self, gradient=self.gradient[places])


class _Sizes(NamedTuple):
    """For each matrix, the sum of the magnitudes of its slope and of its gradient."""

    slope: jax.Array
    gradient: jax.Array

    @classmethod
    def of(cls, slopes: jax.Array, gradients: jax.Array) -> "_Sizes":
        gradients = meshes.split(trees.cast_like(gradients, slopes).reshape(slopes.shape), 1)
        terms = jnp.abs(slopes), jnp.abs(gradients)
        sums = jax.vmap(reductions.sums) if len(slopes) > 1 else reductions.sums
        return cls(*(total.reshape(-1, 1, 1) for total in sums(*terms)))

    @property
    def freshness(self) -> jax.Array:
        """1, or less if the gradient has stopped. What is left of the momentum would otherwise take
        whole steps for ever, since the iteration ignores its size.
        """
        return jnp.minimum(numerics.divide(_STALE * self.gradient, self.slope), 1)


class MuonState(NamedTuple):
    """For the leaves that are not matrices, 1 / √v of Adam's second moment, and its weight."""

    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree
    version: jax.Array = states.ADDED


def precondition_by_muon(
    b2: Scalar = 0.995,
    eps: Scalar = 1e-8,
    *,
    iterations: int = 5,
    rms: Scalar = 0.3,
    forget_first: bool = False,
    mask: Mask = None,
    leaves: Corrections = None,
) -> Transformation:
    """A stage that sets Muon's preconditioner on the hidden matrices, and Adam's on the rest.

        D⁻¹(U S Vᵀ) = rms √max(rows, columns) U Vᵀ

    The closing stage applies it to the momentum. It is not linear, so in a norm it counts as the
    number ⟨d, D⁻¹d⟩ / ‖d‖². A leaf with more axes than two is seen as the most nearly square matrix
    that they can be cut into. A matrix whose gradient falls under a tenth of its momentum takes a
    step that is shorter in proportion, so one whose gradient stops stays where it is.

    The state is one copy of the leaves that get Adam's preconditioner.

    Args:
        b2: The decay of Adam's second moment, in [0, 1).
        eps: The smallest entry of Adam's D. With 0, the step ignores the scale of the loss.
        iterations: Of the Polar Express, each of three matrix products. Five take the singular
            values that are over a thousandth of the matrix's norm to within 16% of 1.
        rms: That of the direction of a matrix of full rank. Adam's is about 0.3.
        forget_first: If true, the first gradient serves its own step only.
        mask: True for the leaves that are matrices; see `proximal_weight_decay`. By default those
            whose role is "hidden" in `describe`.
        leaves: Corrections to what each leaf is taken for; see `describe`.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> muon = polyax.precondition_by_muon(iterations=8, rms=0.5**0.5, mask=True)
        >>> tx, x = optax.chain(muon, polyax.linear_step(1.0)), jnp.array([[0, 9.0], [-1, 0]])
        >>> print(tx.update(x, tx.init(x))[0].round(3) + 0)
        [[ 0. -1.]
         [ 1.  0.]]

    References:
        Jordan et al., *Muon: An optimizer for hidden layers in neural networks*, 2024.
        Amsel et al., *The Polar Express*, 2025.
    """
    b2 = checks.scalar_in("b2", b2, checks.FRACTION)
    eps = checks.scalar_in("eps", eps, checks.NONNEGATIVE)
    rms = checks.scalar_in("rms", rms, checks.POSITIVE)
    iterations = checks.whole_number("iterations", iterations)
    forget_first = checks.flag("forget_first", forget_first)

    def matrices_of(params: Tree) -> list[MatrixShape | None]:
        """The shape of each leaf that Muon takes, and None for the others."""
        described = describe(params, leaves).leaves
        marks = taken_as_matrices(params, leaves, mask)
        return [
            leaf.matrices if mark and (mask is not None or leaf.role == "hidden") else None
            for leaf, mark in zip(described, marks, strict=True)
        ]

    def init(params: Tree) -> MuonState:
        trees.check_real(params)
        pairs = zip(jax.tree.leaves(params), matrices_of(params), strict=True)
        roots = [optax.MaskedNode() if shape else trees.zeros_like(leaf) for leaf, shape in pairs]
        return MuonState(
            steps=jnp.zeros((), jnp.int32),
            weight=jnp.zeros((), trees.working_dtype(params)),
            inverse_roots=trees.structure(params).unflatten(roots),
            version=states.version(),
        )

    def update(
        subproblem: Subproblem, state: MuonState, params: Tree
    ) -> tuple[Subproblem, MuonState]:
        gradient = subproblem.gradient
        shapes = matrices_of(gradient if params is None else params)
        old_roots = trees.structure(gradient).flatten_up_to(state.inverse_roots)
        pairs = zip(shapes, jax.tree.leaves(gradient), strict=True)
        expected = [None if shape else jnp.shape(leaf) for shape, leaf in pairs]
        if expected != [getattr(root, "shape", None) for root in old_roots]:
            raise ValueError(
                "The state is for other parameters, or for another `mask` of matrices. "
                + states.UPGRADE
            )
        check_whole("Muon", subproblem, list(map(bool, shapes)))
        advanced = averages.advance(state.weight, b2)
        weight, share = subproblem.unless_outlier(advanced, Weights.unchanged(state.weight))

        groups = subproblem.grouped(shapes, has_products=any(shapes))
        entries = sum(math.prod(shape) for shape in shapes if shape)
        roots: list[Sequence[object]] = []
        inverses: list[jax.Array | Preconditioner] = []
        for places, stack in zip(groups.places, groups.stack(gradient), strict=True):
            shape = shapes[places[0]]
            if shape is not None:
                roots.append([optax.MaskedNode()] * len(places))
                dtype = product_dtype(trees.working_dtype(stack), entries > LARGE)
                sides = shape.rows, shape.columns
                inverses.append(_Orthogonalizer(sides, iterations, rms, stack, dtype))
            else:
                old_root = groups.stacked([old_roots[i] for i in places])
                root = next_root(subproblem, old_root, stack, share)
                roots.append(groups.members(root, len(places)))
                inverses.append(damped(root, eps))
        return subproblem.preconditioned(groups, inverses), MuonState(
            steps=optax.safe_increment(state.steps),
            weight=jnp.where(state.steps == 0, 0, weight) if forget_first else weight,
            inverse_roots=groups.scatter(roots, gradient),
            version=state.version,
        )

    return stage(init, update, MuonState, preconditions=True)
