"""BS-SAGA and BS-Point-SAGA, which keep one copy of the parameters for each term of the sum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._accelerated import rates
from polyax._base import checks, tables, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.variance import SagaState, Snapshot, gradient_at


class BsSagaState(NamedTuple):
    """Each batch's point, and the means of those points and of the gradients there."""

    started: jax.Array
    table: Tree
    mean: Snapshot


def bs_saga(smoothness: Scalar, strong_convexity: Scalar, num_batches: int) -> Transformation:
    """Accelerated SAGA for a sum of smooth, strongly convex terms.

    It is `g_tm` with an anchor φᵢ for each batch, and needs `O(n + √(nκ))` steps for each digit.
    Where the gradient is wanted depends on the batch, so `params` is the answer z, and the
    gradients passed in are not read.

    Draw the batches uniformly and independently. `update` needs `params`, `index`, `grad_fn`, which
    it calls twice, and `full_grad_fn`, which it calls at the first step only. The state is
    `num_batches + 2` copies of the parameters, and is refused if it cannot fit in memory.

    Args:
        smoothness: L, which must hold for every batch.
        strong_convexity: μ, likewise, with 0 < μ ≤ L.
        num_batches: n, the number of fixed batches.

    Example:
        The terms (x − 1)²/2 and (x − 5)²/2, whose sum is least at 3:

        >>> import jax, jax.numpy as jnp, numpy as np, polyax
        >>> tx = polyax.bs_saga(smoothness=2.0, strong_convexity=0.5, num_batches=2)
        >>> centres = jnp.array([1.0, 5.0])
        >>> @jax.jit
        ... def step(x, state, index):
        ...     updates, state = tx.update(
        ...         x - centres[index],
        ...         state,
        ...         x,
        ...         index=index,
        ...         grad_fn=lambda y: y - centres[index],
        ...         full_grad_fn=lambda y: y - centres.mean(),
        ...     )
        ...     return x + updates, state
        >>> x = jnp.zeros(1)
        >>> state = tx.init(x)
        >>> for index in np.random.default_rng(0).integers(2, size=100):
        ...     x, state = step(x, state, index)
        >>> print(x.round(2))
        [3.]

    Reference:
        Zhou, 2022, Algorithm 15 and Theorem A.3.1.
    """
    smoothness, mu = rates.check_constants(smoothness, strong_convexity, "acc_svrg_g")
    num_batches = checks.whole_number("num_batches", num_batches)
    constants = rates.balanced(smoothness, mu, 1.0, 1 / num_batches)

    def init(params: Tree) -> BsSagaState:
        mean = Snapshot.blank(params)
        table = tables.repeat(trees.widened(params), num_batches, "BS-SAGA")
        return BsSagaState(jnp.array(False), table, mean)

    def update(
        updates: Tree, state: BsSagaState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, BsSagaState]:
        checks.required("params", params, "BS-SAGA")
        slot = tables.Slot.of(extra_args.get("index"), num_batches, "BS-SAGA")
        grad_fn, full_grad_fn = checks.functions(extra_args, "BS-SAGA", "grad_fn", "full_grad_fn")
        old = slot.take(state.table)
        mean = state.mean.retaken(
            ~state.started, old, full_grad_fn, params
        )  # all entries are equal
        new = constants.couple(params, mean, own=old)
        fresh, stale = (gradient_at(grad_fn, point, params, "grad_fn") for point in (new, old))
        change = trees.combine((1.0, Snapshot(new, fresh)), (-1.0, Snapshot(old, stale)))
        gradient = trees.combine(
            (1.0, change.gradient), (1.0, mean.gradient), (mu, old), (-mu, mean.point)
        )
        moves = trees.move_to(constants.mirror(params, new, gradient), params)
        mean = slot.keep(trees.combine((1.0, mean), (1 / num_batches, change)), state.mean)
        return moves, BsSagaState(state.started | slot.valid, slot.write(state.table, new), mean)

    return optax.GradientTransformationExtraArgs(init, update)


def bs_point_saga(smoothness: Scalar, strong_convexity: Scalar, num_batches: int) -> Transformation:
    """Accelerated Point-SAGA, for smooth, strongly convex terms with a proximal operator.

        z = x + (sᵢ − mean s) / α,    x⁺ = prox_{fᵢ/α}(z),    sᵢ ← ∇fᵢ(x⁺) − μx⁺

    The table s starts at zero, which the theorem allows and which spares a pass over the data.

    Draw the batches uniformly and independently. `update` needs `params`, `index` and `prox_fn`,
    and does not read the gradients passed in. The state is `num_batches + 1` copies of the
    parameters, and is refused if it cannot fit in memory. The arguments are those of `bs_saga`.

    Example:
        The terms (x − 1)²/2 and (x − 5)²/2, whose sum is least at 3:

        >>> import jax, jax.numpy as jnp, numpy as np, polyax
        >>> tx = polyax.bs_point_saga(smoothness=2.0, strong_convexity=0.5, num_batches=2)
        >>> centres = jnp.array([1.0, 5.0])
        >>> @jax.jit
        ... def step(x, state, index):
        ...     updates, state = tx.update(
        ...         x - centres[index],
        ...         state,
        ...         x,
        ...         index=index,
        ...         prox_fn=lambda y, size: (y + size * centres[index]) / (1 + size),
        ...     )
        ...     return x + updates, state
        >>> x = jnp.zeros(1)
        >>> state = tx.init(x)
        >>> for index in np.random.default_rng(0).integers(2, size=100):
        ...     x, state = step(x, state, index)
        >>> print(x.round(2))
        [3.]

    Reference:
        Zhou, 2022, Algorithm 3 and Theorem 3.
    """
    smoothness, mu = rates.check_constants(smoothness, strong_convexity, "acc_svrg_g")
    num_batches = checks.whole_number("num_batches", num_batches)
    alpha = rates.bs_point_saga(smoothness, mu, num_batches)

    def init(params: Tree) -> SagaState:
        trees.check_real(params)
        mean = trees.zeros_like(params)
        return SagaState(tables.repeat(mean, num_batches, "BS-Point-SAGA"), mean)

    def update(
        updates: Tree, state: SagaState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, SagaState]:
        checks.required("params", params, "BS-Point-SAGA")
        slot = tables.Slot.of(extra_args.get("index"), num_batches, "BS-Point-SAGA")
        (prox_fn,) = checks.functions(extra_args, "BS-Point-SAGA", "prox_fn")
        old = slot.take(state.table)
        shifted = trees.combine((1.0, params), (1 / alpha, old), (-1 / alpha, state.mean))
        point = gradient_at(lambda z: prox_fn(z, 1 / alpha), shifted, params, "prox_fn")
        new = trees.combine((alpha, trees.combine((1.0, shifted), (-1.0, point))), (-mu, point))
        mean = trees.combine((1.0, state.mean), (1 / num_batches, new), (-1 / num_batches, old))
        state = SagaState(slot.write(state.table, new), slot.keep(mean, state.mean))
        return trees.move_to(point, params), state

    return optax.GradientTransformationExtraArgs(init, update)
