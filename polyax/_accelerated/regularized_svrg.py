"""R-Acc-SVRG-G, which finds out by restarts how much regularization it can afford."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._accelerated import rates
from polyax._base import checks, control_flow, random_keys, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.variance import Snapshot

_ABOVE_ONE = checks.Range("above 1 and finite", lambda x: (x > 1) & (x < jnp.inf))


class _Round(NamedTuple):
    """δ and the α that goes with it, and how many steps the round has left."""

    strength: jax.Array
    stiffness: Scalar
    remaining: jax.Array


class RAccSvrgState(NamedTuple):
    gradient_norm: jax.Array
    finished: jax.Array
    key: jax.Array
    round: _Round
    origin: Tree
    leader: Tree
    anchor: Snapshot

    def eval_params(self, params: Tree) -> Tree:
        return self.anchor.point

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"gradient_norm": self.gradient_norm, "finished": self.finished.astype(jnp.int32)}


def r_acc_svrg_g(
    smoothness: Scalar,
    num_batches: int,
    tolerance: Scalar,
    *,
    condition: str = "distance",
    factor: Scalar = 2.0,
    seed: Any = 0,
) -> Transformation:
    """Finds a point with `‖∇f‖ ≤ tolerance` for a sum of smooth convex terms.

    Each round starts again from x₀ and runs a loopless `bs_svrg` on `f + δ/2 ‖x − x₀‖²`. δ starts
    at L and falls by `factor` a round, so neither the distance to a solution nor the gap is needed.
    `eval_params` gives the anchor, and `diagnostics` its `gradient_norm`. Once that is small enough
    `finished` is 1, `params` is the anchor, and updates change nothing.

    Draw the batches uniformly and independently. `update` needs `params`, `grad_fn` and
    `full_grad_fn`. The state is four copies of the parameters.

    Args:
        smoothness: L, which must hold for every batch.
        num_batches: n, the number of terms.
        tolerance: ε; positive.
        condition: What the length of a round takes to be finite: the "distance" from x₀ to a
            solution (the paper's IDC), or only the gap in "value" (IFC).
        factor: β, above 1.
        seed: An integer or a JAX key.

    Example:
        The terms (x − 1)²/2 and (x − 5)²/2, whose sum is least at 3:

        >>> import jax, jax.numpy as jnp, numpy as np, polyax
        >>> tx = polyax.r_acc_svrg_g(smoothness=2.0, num_batches=2, tolerance=1e-3)
        >>> centres = jnp.array([1.0, 5.0])
        >>> @jax.jit
        ... def step(x, state, index):
        ...     updates, state = tx.update(
        ...         x - centres[index],
        ...         state,
        ...         x,
        ...         grad_fn=lambda y: y - centres[index],
        ...         full_grad_fn=lambda y: y - centres.mean(),
        ...     )
        ...     return x + updates, state
        >>> x = jnp.zeros(1)
        >>> state = tx.init(x)
        >>> for index in np.random.default_rng(0).integers(2, size=2000):
        ...     x, state = step(x, state, index)
        >>> print(polyax.eval_params(state, x).round(2))
        [3.]

    Reference:
        Zhou, 2022, Algorithm 7 and Proposition 8.1.
    """
    smoothness = checks.scalar_in("smoothness", smoothness, checks.POSITIVE)
    chance = 1 / rates.as_float(checks.count_in("num_batches", num_batches))
    tolerance = checks.scalar_in("tolerance", tolerance, checks.POSITIVE)
    factor = checks.scalar_in("factor", factor, _ABOVE_ONE)
    checks.choice("condition", condition, "distance", "value")

    def plan(delta: jax.Array) -> _Round:
        bound = trees.cast_like(smoothness, delta)
        p = trees.cast_like(chance, delta)
        alpha = rates.balanced(bound + delta, delta, 1.0, p).stiffness
        extra = alpha * p * (alpha / (bound + (1 - p) * (alpha + delta)))
        if condition == "distance":  # the logarithms of C_IDC / δ² and C_IFC / 2δ
            needed = jnp.log(bound / delta) + jnp.log((bound + extra) / delta)
        else:
            needed = jnp.log(bound / delta) + jnp.log1p(extra / delta)
        steps = jnp.clip(jnp.ceil(needed / (2 * jnp.log1p(delta / alpha))), 0, 2.0**30)
        return _Round(delta, alpha, steps.astype(jnp.int32) + 1)

    def constants(round: _Round) -> rates.Rates:
        delta, alpha, _ = round
        total = alpha + trees.cast_like(smoothness, delta) + delta
        return rates.Rates(alpha, delta, (alpha + delta) / total, 1 / total)

    def init(params: Tree) -> RAccSvrgState:
        anchor = Snapshot.blank(params)._replace(point=trees.copy(params))
        dtype = trees.working_dtype(params)
        # A round with no steps, so that the first update starts the one with δ = L.
        over = _Round(jnp.array(smoothness * factor, dtype), jnp.ones((), dtype), jnp.int32(0))
        return RAccSvrgState(
            gradient_norm=jnp.full((), jnp.inf, dtype),
            finished=jnp.array(False),
            key=random_keys.start(seed),
            round=over,
            origin=trees.copy(params),
            leader=trees.copy(params),
            anchor=anchor,
        )

    def update(
        updates: Tree, state: RAccSvrgState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, RAccSvrgState]:
        name = "R-Acc-SVRG-G"
        dtype = state.gradient_norm.dtype
        trees.check_same_shapes(updates, checks.required("params", params, name))
        grad_fn, full_grad_fn = checks.functions(extra_args, name, "grad_fn", "full_grad_fn")

        def regularized(gradient: Tree, point: Tree, delta: jax.Array) -> Tree:
            away = trees.combine((1.0, point), (-1.0, state.origin))
            return trees.combine((1.0, gradient), (delta, away))

        def step() -> tuple[Tree, RAccSvrgState]:
            delta = state.round.strength
            restart = state.round.remaining <= 1
            gradient = regularized(state.anchor.correct(updates, grad_fn, params), params, delta)
            leader = constants(state.round).mirror(state.leader, params, gradient)
            leader, point = trees.select(
                restart, (state.origin, state.origin), (leader, trees.widened(params))
            )
            round = control_flow.cond(
                restart,
                lambda: plan(delta / trees.cast_like(factor, delta)),
                lambda: state.round._replace(remaining=state.round.remaining - 1),
            )
            key, coin = random_keys.uniform(state.key, (), dtype)
            due = restart | (coin < trees.cast_like(chance, coin))
            anchor = state.anchor.retaken(due, point, full_grad_fn, params)
            norm = jnp.sqrt(reductions.dot(anchor.gradient, anchor.gradient, dtype))
            finished = norm <= trees.cast_like(tolerance, norm)
            slope = regularized(anchor.gradient, anchor.point, round.strength)
            point = constants(round).couple(leader, anchor._replace(gradient=slope))
            moves = trees.move_to(trees.select(finished, anchor.point, point), params)
            return moves, RAccSvrgState(norm, finished, key, round, state.origin, leader, anchor)

        return control_flow.cond(
            state.finished, lambda: (jax.tree.map(trees.no_update, params), state), step
        )

    return optax.GradientTransformationExtraArgs(init, update)
