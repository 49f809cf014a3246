"""BS-SVRG."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._accelerated import rates
from polyax._base import checks, control_flow, random_keys, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.variance import Snapshot


class BsSvrgState(NamedTuple):
    """The step within the period, the step whose point is the next anchor, and that point."""

    phase: jax.Array
    chosen: jax.Array
    key: jax.Array
    leader: Tree
    anchor: Snapshot
    candidate: Tree

    def eval_params(self, params: Tree) -> Tree:
        return self.leader


class BsSvrgAnchorState(BsSvrgState):
    def eval_params(self, params: Tree) -> Tree:
        return self.anchor.point


def bs_svrg(
    smoothness: Scalar,
    strong_convexity: Scalar,
    period: int,
    *,
    setting: str = "numerical",
    output: str = "anchor",
    seed: Any = 0,
) -> Transformation:
    """Accelerated SVRG for a sum of smooth, strongly convex terms.

    It is `g_tm` with SVRG's gradient, and with an anchor x̃ in the place of y⁻. The next anchor is
    one of the period's points, drawn with weights `(1 + μ/α)^(2k)`. With a period of 2n, the
    method needs `O(n + √(nκ))` steps for each digit.

    Draw the batches uniformly and independently. `update` needs `params`, `grad_fn` and
    `full_grad_fn`, and its first call only takes the first full gradient. The state is four copies
    of the parameters.

    Args:
        smoothness: L, which must hold for every batch.
        strong_convexity: μ, likewise, with 0 < μ ≤ L.
        period: m, the steps between two anchors; commonly twice the number n of batches.
        setting: "numerical" solves Proposition 2.3 for α. "well_conditioned" takes Proposition 2.2,
            which needs m > 3κ/4. "analytic" takes that where it holds, and else Proposition 2.1.
        output: What `eval_params` gives: the "anchor", which is better early on, or the "iterate" z
            of the theorem.
        seed: An integer or a JAX key.

    Example:
        The terms (x − 1)²/2 and (x − 5)²/2, whose sum is least at 3:

        >>> import jax, jax.numpy as jnp, numpy as np, polyax
        >>> tx = polyax.bs_svrg(smoothness=2.0, strong_convexity=0.5, period=4)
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
        >>> for index in np.random.default_rng(0).integers(2, size=100):
        ...     x, state = step(x, state, index)
        >>> print(polyax.eval_params(state, x).round(2))
        [3.]

    Reference:
        Zhou, 2022, Algorithm 2 and Theorem 2.
    """
    smoothness, mu = rates.check_constants(smoothness, strong_convexity, "acc_svrg_g")
    period = checks.count_in("period", period)
    checks.choice("setting", setting, "numerical", "analytic", "well_conditioned")
    from_anchor = checks.choice("output", output, "anchor", "iterate") == "anchor"
    constants = rates.bs_svrg(smoothness, mu, period, setting)

    def init(params: Tree) -> BsSvrgState:
        anchor = Snapshot.blank(params)._replace(point=trees.copy(params))
        phase = jnp.full((), -1, jnp.int32)
        chosen = jnp.full((), -1, jnp.int32)
        return (BsSvrgAnchorState if from_anchor else BsSvrgState)(
            phase, chosen, random_keys.start(seed), trees.copy(params), anchor, trees.copy(params)
        )

    def draw(key: jax.Array, dtype: jax.typing.DTypeLike) -> tuple[jax.Array, jax.Array]:
        """Inverts the distribution function of the steps from the chosen one to the last."""
        key, uniform = random_keys.uniform(key, (), dtype)
        growth = 2 * jnp.log1p(jnp.asarray(mu / constants.stiffness, dtype))
        back = -jnp.log1p(uniform * jnp.expm1(-jnp.asarray(period, dtype) * growth)) / growth
        return key, jnp.clip(period - 1 - back.astype(jnp.int32), 0, period - 1)

    def update(
        updates: Tree, state: BsSvrgState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, BsSvrgState]:
        trees.check_same_shapes(updates, checks.required("params", params, "BS-SVRG"))
        grad_fn, full_grad_fn = checks.functions(extra_args, "BS-SVRG", "grad_fn", "full_grad_fn")
        gradient = state.anchor.correct(updates, grad_fn, params)
        leader = constants.mirror(state.leader, params, gradient)
        leader = trees.select(state.phase < 0, state.leader, leader)
        candidate = trees.select(
            state.phase == state.chosen, trees.widened(params), state.candidate
        )

        phase = (state.phase + 1) % period
        anchor = state.anchor.retaken(phase == 0, candidate, full_grad_fn, params)
        dtype = trees.working_dtype(params)
        key, chosen = control_flow.cond(
            phase == 0, lambda: draw(state.key, dtype), lambda: (state.key, state.chosen)
        )
        moves = trees.move_to(constants.couple(leader, anchor), params)
        return moves, type(state)(phase, chosen, key, leader, anchor, candidate)

    return optax.GradientTransformationExtraArgs(init, update)
