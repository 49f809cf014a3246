"""Muon's preconditioner, which takes a matrix to the nearest one with equal singular values."""

import collections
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
from polyax._stages.matrices import check_whole, product_dtype
from polyax._stages.polar import orthogonalized
from polyax._stages.second_moments import damped, next_root

_STALE = 10.0  # times this batch's gradient, from which on the momentum takes shorter steps


class _Products(NamedTuple):
    """Leaves that agree in these share their products.

    Attributes:
        shape: The rows and the columns of a matrix.
        dtype: That of the products' operands and results.
    """

    shape: tuple[int, int]
    iterations: int
    dtype: np.dtype

    def orthogonalize(self, slopes: list[jax.Array], gradients: list[jax.Array]) -> list[jax.Array]:
        """The slopes with equal singular values, which are 1 unless the gradient has stopped."""
        matrices = list(map(self.as_matrices, slopes))
        sizes = Groups.map(_Sizes.of, matrices, list(map(self.as_matrices, gradients)))
        in_range = [
            x * numerics.divide(1, size.slope) for x, size in zip(matrices, sizes, strict=True)
        ]
        stack = jnp.concatenate([x.astype(self.dtype) for x in in_range])
        iterate = functools.partial(orthogonalized, iterations=self.iterations)
        stack = meshes.by_matrix(iterate, stack)
        parts = slices.pieces(stack, list(map(len, matrices)), apart=True)
        return [
            (size.freshness * part).reshape(slope.shape)
            for slope, size, part in zip(slopes, sizes, parts, strict=True)
        ]

    def as_matrices(self, array: jax.Array) -> jax.Array:
        return meshes.split(array.reshape(-1, *self.shape), 1)


class _Sizes(NamedTuple):
    """For each matrix, the sum of the magnitudes of its slope and of its gradient."""

    slope: jax.Array
    gradient: jax.Array

    @classmethod
    def of(cls, slopes: jax.Array, gradients: jax.Array) -> "_Sizes":
        terms = jnp.abs(slopes), jnp.abs(trees.cast_like(gradients, slopes))
        return cls(*(total[:, None, None] for total in jax.vmap(reductions.sums)(*terms)))

    @property
    def freshness(self) -> jax.Array:
        """1, or less if the gradient has stopped. What is left of the momentum would otherwise take
        whole steps for ever, since the iteration ignores its size.
        """
        return jnp.minimum(numerics.divide(_STALE * self.gradient, self.slope), 1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Orthogonalizer(Preconditioner):
    """For a leaf or a stack of leaves."""

    products: _Products
    rms: Scalar
    gradient: jax.Array
    linear = False

    def apply(self, array: jax.Array) -> jax.Array:
        return self.directions([self], [array])[0]

    @classmethod
    def directions(cls, own: Sequence[Self], slopes: Sequence[jax.Array], /) -> list[jax.Array]:
        alike = collections.defaultdict[_Products, list[int]](list)
        for number, one in enumerate(own):
            alike[one.products].append(number)

        directions = list(slopes)
        for products, numbers in alike.items():
            gradients = [own[i].gradient for i in numbers]
            found = meshes.in_any_layout(
                products.orthogonalize, [slopes[i] for i in numbers], gradients
            )
            for i, orthogonal in zip(numbers, found, strict=True):
                length = trees.cast_like(own[i].rms * max(products.shape) ** 0.5, orthogonal)
                # An entry that has never had a gradient, as a pruned weight has not, stays put.
                directions[i] = jnp.where(slopes[i] == 0, 0, length * orthogonal)
        return directions

    def take(self, places: int | np.ndarray) -> Self:
        return dataclasses.replace(self, gradient=self.gradient[places])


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

    If those matrices have over a million entries in all, their products take and give bfloat16, as
    SOAP's do. The iteration magnifies that rounding where the momentum has a low rank, so the step
    then has a part in directions that no gradient has had, as Adam's does.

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
                dtype = product_dtype(trees.working_dtype(stack), entries)
                products = _Products((shape.rows, shape.columns), iterations, dtype)
                inverses.append(_Orthogonalizer(products, rms, stack))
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
