"""Muon's preconditioner, which takes a matrix to the nearest one with equal singular values."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, meshes, numerics, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.averaging import advance, unless_outlier
from polyax._stages.hidden_matrices import hidden_matrices
from polyax._stages.preconditioning import check_first, check_whole, damped, next_root
from polyax._stages.regularization import Mask
from polyax._subproblem.preconditioner import Preconditioner, View
from polyax._subproblem.rotation import matrix_shape, transposed
from polyax._subproblem.subproblem import Handed, Subproblem, diagonal_where_regularized, stage

# The odd quintics of Amsel et al., for singular values in [1e-3, 1]. The last one repeats.
_QUINTICS = (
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


def orthogonalized(matrices: jax.Array, iterations: int) -> jax.Array:
    """About UVᵀ for each matrix USVᵀ. The iteration corrects itself, so products may round."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = transposed(matrices) if tall else matrices
    x = numerics.divide(x, jnp.max(jnp.abs(x), (1, 2), keepdims=True, initial=0))
    x = numerics.divide(x, _MARGIN * numerics.sqrt(jnp.sum(x**2, (1, 2), keepdims=True)))

    def iterate(x: jax.Array, quintic: jax.Array) -> tuple[jax.Array, None]:
        gram = x @ x.mT
        return quintic[0] * x + (quintic[1] * gram + quintic[2] * gram @ gram) @ x, None

    last = len(_QUINTICS) - 1
    safe = [[c / _MARGIN**p for c, p in zip(q, (1, 3, 5), strict=True)] for q in _QUINTICS[:last]]
    quintics = jnp.array((safe + [_QUINTICS[last]] * iterations)[:iterations], x.dtype)
    # Devices share the longer side, so that only the small products are summed over them.
    axis = None if meshes.is_small(x) else 2
    x = meshes.by_layer(
        lambda x: jax.lax.scan(iterate, meshes.split(x, axis), quintics)[0], x, alike=True
    )
    return x.mT if tall else x


@dataclasses.dataclass(eq=False, repr=False)
class _Orthogonalizer(Preconditioner):
    """For `count` leaves of matrices of one `shape`."""

    shape: tuple[int, ...]
    iterations: int
    rms: Any
    count: int
    linear = False

    def apply(self, array: jax.Array) -> jax.Array:
        def orthogonalize(array: jax.Array) -> jax.Array:
            matrices = array.reshape(-1, *self.shape)
            return orthogonalized(matrices, self.iterations).reshape(array.shape)

        length = trees.cast_like(self.rms * max(self.shape) ** 0.5, array)
        # An entry that has never had a gradient, as a pruned weight has not, stays where it is.
        return jnp.where(array == 0, 0, length * meshes.in_any_layout(orthogonalize, array))

    def take(self, places: Any) -> Self:
        return self

    def unstack(self) -> list[View]:
        return [View(self, place) for place in range(self.count)]


class MuonState(NamedTuple):
    """For the leaves that are not matrices, 1 / √v of Adam's second moment, and its weight."""

    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree


def precondition_by_muon(
    b2: Scalar = 0.995,
    eps: Scalar = 1e-8,
    *,
    iterations: int = 5,
    rms: Scalar = 0.3,
    forget_first: bool = False,
    mask: Mask = None,
    stacked: Mask = False,
) -> Transformation:
    """A stage that sets Muon's preconditioner on the hidden matrices, and Adam's on the rest.

        D⁻¹(U S Vᵀ) = rms √max(rows, columns) U Vᵀ

    The closing stage applies it to the momentum. It is not linear, so in a norm it counts as the
    number ⟨d, D⁻¹d⟩ / ‖d‖². A leaf with more axes than two is seen as the most nearly square matrix
    that they can be cut into. The state is one copy of the leaves that get Adam's preconditioner.

    Args:
        b2: The decay of Adam's second moment, in [0, 1).
        eps: The smallest entry of Adam's D. With 0, the step ignores the scale of the loss.
        iterations: Of the Polar Express, each of three matrix products. Five take the singular
            values that are over a thousandth of the matrix's norm to within 16% of 1.
        rms: That of the direction of a matrix of full rank. Adam's is about 0.3.
        forget_first: If true, the first gradient serves its own step only.
        mask: True for the leaves that are matrices; see `proximal_weight_decay`. By default those
            that are no table, with one side over 16 times the other, and are no embedding or head
            by their names. The last numbered layer is a head, as is a last one narrower than 16.
        stacked: True for the leaves whose first axis counts layers, as under `lax.scan`.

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

    def shapes(params: Tree) -> list[tuple[int, ...] | None]:
        """The rows and columns of each leaf that is a matrix."""

        def sides(leaf: Any, mark: bool, layered: bool) -> tuple[int, ...] | None:
            layers, *found = matrix_shape(jnp.shape(leaf), layered)
            return tuple(found) if mark and layers and min(found) > 1 else None

        wanted = hidden_matrices(params, stacked) if mask is None else mask
        marks = trees.static_mask("mask", wanted, params)
        layered = trees.static_mask("stacked", stacked, params)
        return [*map(sides, *map(jax.tree.leaves, (params, marks, layered)))]

    def stored(roots: Tree, sides: list[Any]) -> Tree:
        pairs = zip(jax.tree.leaves(roots), sides, strict=True)
        return trees.structure(roots).unflatten(optax.MaskedNode() if s else x for x, s in pairs)

    def init(params: Tree) -> MuonState:
        trees.check_real(params)
        weight = jnp.zeros((), trees.working_dtype(params))
        roots = stored(trees.zeros_like(params), shapes(params))
        return MuonState(jnp.zeros((), jnp.int32), weight, roots)

    def update(subproblem: Subproblem, state: MuonState, params: Tree) -> Handed:
        check_first("precondition_by_muon", subproblem)
        gradient = subproblem.gradient
        sides = shapes(gradient if params is None else params)
        old = trees.structure(gradient).flatten_up_to(state.inverse_roots)
        pairs = zip(sides, jax.tree.leaves(gradient), strict=True)
        wanted = [None if shape else jnp.shape(g) for shape, g in pairs]
        if wanted != [getattr(x, "shape", None) for x in old]:
            raise ValueError(
                "The state is for other parameters, or for another `mask` of matrices."
            )
        check_whole("Muon", subproblem, sides)
        weight, share = unless_outlier(subproblem, state.weight, *advance(state.weight, b2))
        groups, roots, inverses = subproblem._grouped(sides, dear=any(sides)), [], list[Any]()
        for places, stack in zip(groups.places, groups.stack(gradient), strict=True):
            if shape := sides[places[0]]:
                roots.append(stack)  # which `stored` drops
                inverses.append(_Orthogonalizer(shape, iterations, rms, len(places)))
                continue
            roots.append(next_root(groups.stacked([old[i] for i in places]), stack, share))
            inverses.append(damped(roots[-1], eps))
        weight = jnp.where(state.steps == 0, 0, weight) if forget_first else weight
        roots, inverses = (groups.unstack(x, gradient) for x in (roots, inverses))
        state = MuonState(optax.safe_increment(state.steps), weight, stored(roots, sides))
        subproblem = subproblem.replace(inverse_metric=inverses, _groups=groups)
        return diagonal_where_regularized(subproblem), state

    return stage(init, update)
