"""Muon's preconditioner, which takes a matrix to the nearest one with equal singular values."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import averages, checks, meshes, numerics, states, trees
from polyax._base.aliases import Mask, Scalar, Transformation, Tree
from polyax._base.averages import Weights
from polyax._core import Preconditioner, Subproblem, stage
from polyax._leaves.description import Corrections, describe, taken_as_matrices
from polyax._leaves.shapes import MatrixShape
from polyax._stages.matrices import check_whole, transposed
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


def quintic_factor(grams: jax.Array, quintic: Sequence[float] | jax.Array) -> jax.Array:
    """From XXᵀ, the F for which FX has the quintic of the singular values of X."""
    identity = jnp.eye(grams.shape[1], dtype=grams.dtype)[None]
    return quintic[0] * identity + quintic[1] * grams + quintic[2] * (grams @ grams)


def orthogonalized(matrices: jax.Array, iterations: int) -> jax.Array:
    """About UVᵀ for each matrix USVᵀ. The iteration corrects itself, so products may round."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = transposed(matrices) if tall else matrices
    x = numerics.divide(x, jnp.max(jnp.abs(x), (1, 2), keepdims=True, initial=0))
    x = numerics.divide(x, _MARGIN * numerics.sqrt(jnp.sum(x**2, (1, 2), keepdims=True)))

    def iterate(x: jax.Array, quintic: jax.Array) -> tuple[jax.Array, None]:
        return quintic_factor(x @ x.mT, quintic) @ x, None

    last = len(QUINTICS) - 1
    safe = [[c / _MARGIN**p for c, p in zip(q, (1, 3, 5), strict=True)] for q in QUINTICS[:last]]
    quintics = jnp.array((safe + [QUINTICS[last]] * iterations)[:iterations], x.dtype)
    # Devices share the longer side, so that only the small products are summed over them.
    axis = None if meshes.is_small(x) else 2
    x, _ = jax.lax.scan(iterate, meshes.split(x, axis), quintics)
    return x.mT if tall else x


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Orthogonalizer(Preconditioner):
    """For a leaf or a stack of leaves, whose matrices have one `shape`."""

    shape: tuple[int, int]
    iterations: int
    rms: Scalar
    gradient: jax.Array
    linear = False

    def apply(self, array: jax.Array) -> jax.Array:
        def orthogonalize(array: jax.Array, gradient: jax.Array) -> jax.Array:
            matrices = array.reshape(-1, *self.shape)
            freshness = _freshness(matrices, gradient.reshape(matrices.shape))
            return (freshness * orthogonalized(matrices, self.iterations)).reshape(array.shape)

        length = trees.cast_like(self.rms * max(self.shape) ** 0.5, array)
        # An entry that has never had a gradient, as a pruned weight has not, stays where it is.
        direction = meshes.in_any_layout(orthogonalize, array, self.gradient)
        return jnp.where(array == 0, 0, length * direction)

    def take(self, places: int | np.ndarray) -> Self:
        return dataclasses.replace(self, gradient=self.gradient[places])


def _freshness(slopes: jax.Array, gradients: jax.Array) -> jax.Array:
    """For each matrix 1, or less if its gradient has stopped. What is left of its momentum would
    otherwise take whole steps for ever, since the iteration ignores its size.
    """
    slope = jnp.sum(jnp.abs(slopes), (1, 2), keepdims=True)
    gradient = jnp.sum(jnp.abs(trees.cast_like(gradients, slopes)), (1, 2), keepdims=True)
    return jnp.minimum(numerics.divide(_STALE * gradient, slope), 1)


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
        roots: list[Sequence[object]] = []
        inverses: list[jax.Array | Preconditioner] = []
        for places, stack in zip(groups.places, groups.stack(gradient), strict=True):
            shape = shapes[places[0]]
            if shape is not None:
                roots.append([optax.MaskedNode()] * len(places))
                inverses.append(
                    _Orthogonalizer((shape.rows, shape.columns), iterations, rms, stack)
                )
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
