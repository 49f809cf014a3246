"""G-TM, and the two classical methods that are settings of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._accelerated import rates
from polyax._accelerated.coupling import Rates
from polyax._base import checks, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.variance import Snapshot


class TripleMomentumState(NamedTuple):
    started: jax.Array
    leader: Tree

    def eval_params(self, params: Tree) -> Tree:
        return self.leader


def _method(smoothness: Scalar, strong_convexity: Scalar, setting: str) -> Transformation:
    smoothness, mu = rates.check_constants(smoothness, strong_convexity, "m_ogm_g")
    root = (smoothness / mu) ** 0.5
    if setting == "nag":
        share = 1 / root
        descent = 1 / (smoothness + mu * root)
    else:
        share = (2 * root - 1) / root**2
        descent = (root - 1) / (smoothness * (root + 1))
    constants = Rates(mu * (root - 1), mu, share, descent)

    def init(params: Tree) -> TripleMomentumState:
        trees.check_real(params)
        return TripleMomentumState(jnp.array(setting != "g_tm"), trees.copy(params))

    def update(
        updates: Tree, state: TripleMomentumState, params: Tree = None, **_: object
    ) -> tuple[Tree, TripleMomentumState]:
        trees.check_same_shapes(updates, checks.required("params", params, f"`{setting}`"))
        leader = constants.mirror(state.leader, params, updates)
        leader = trees.select(state.started, leader, state.leader)
        point = constants.couple(leader, Snapshot(params, updates))
        return trees.move_to(point, params), TripleMomentumState(state.started | True, leader)

    return optax.GradientTransformationExtraArgs(init, update)


def g_tm(smoothness: Scalar, strong_convexity: Scalar) -> Transformation:
    """Generalized triple momentum, for full gradients of a smooth, strongly convex function.

        y = τ_x z + (1 − τ_x) y⁻ + τ_z (μ (y⁻ − z) − ∇f(y⁻)),    z ← (αz + μy − ∇f(y)) / (α + μ)

    ‖z − x*‖ falls by `1 − 1/√κ` an iteration, with κ = L / μ: twice the rate of `nag`. `params` is
    y, and `eval_params` gives z. The first update only uses the gradient at the start as ∇f(y⁻), so
    K iterations take K + 1 updates. The state is one copy of the parameters.

    Args:
        smoothness: L, a Lipschitz constant of the gradient.
        strong_convexity: μ, with 0 < μ ≤ L.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, y = polyax.g_tm(4.0, 1.0), jnp.ones(2)
        >>> state = tx.init(y)
        >>> for _ in range(3):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * y, state, y)
        ...     y += updates
        >>> print(polyax.eval_params(state, y).round(4))
        [0.25 0.25]

    Reference:
        Zhou, *Fast, Practical and Scalable First-Order Methods for Modern Machine Learning
        Problems*, 2022, Algorithm 1.
    """
    return _method(smoothness, strong_convexity, "g_tm")


def tm(smoothness: Scalar, strong_convexity: Scalar) -> Transformation:
    """The triple momentum method: `g_tm` from y = z, whose long first step can overshoot.

    The arguments and the state are those of `g_tm`, and each update is one iteration.

    Example:
        A quadratic whose minimum is at 3:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.tm(smoothness=4.0, strong_convexity=1.0)
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(15):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * (x - 3), state, x)
        ...     x += updates
        >>> print(polyax.eval_params(state, x).round(2))
        [3. 3.]

    Reference:
        Zhou, 2022, Appendix A.2.1.
    """
    return _method(smoothness, strong_convexity, "tm")


def nag(smoothness: Scalar, strong_convexity: Scalar) -> Transformation:
    """Nesterov's accelerated gradient method: `tm` with τ_x = 1/√κ and τ_z = 1 / (L + √(Lμ)).

    `params` follows gradient descent with the step 1/L and the Nesterov momentum
    `(√κ − 1) / (√κ + 1)`. The arguments, the state and `eval_params` are those of `g_tm`.

    Example:
        A quadratic whose minimum is at 3:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.nag(smoothness=4.0, strong_convexity=1.0)
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(20):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * (x - 3), state, x)
        ...     x += updates
        >>> print(polyax.eval_params(state, x).round(2))
        [3. 3.]

    Reference:
        Zhou, 2022, Appendix A.2.1.
    """
    return _method(smoothness, strong_convexity, "nag")
