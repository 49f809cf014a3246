"""SVRG and SAGA: a better gradient, then a proximal step."""

import optax

from polyax._base import checks
from polyax._base.aliases import Mask, ScalarOrSchedule, Transformation
from polyax._stages.regularization import regularize
from polyax._stages.steps import linear_step
from polyax._stages.variance import saga_gradient, svrg_gradient
from polyax._wrappers.snapshot_average import with_snapshot
from polyax.regularizers import Regularizer


def svrg(
    learning_rate: ScalarOrSchedule,
    period: int,
    regularizer: Regularizer | None = None,
    *,
    snapshot: str = "last",
    mask: Mask = None,
) -> Transformation:
    """Proximal SVRG, `x⁺ = prox_{αφ}(x − α v)` with v from `svrg_gradient`.

    `update` needs `params`, `grad_fn` and `full_grad_fn`. The state is two copies of the
    parameters, or three with an averaged snapshot.

    Args:
        learning_rate: α, or a schedule for it. Stay below 1 / L, for the L of one batch.
        period: The steps between two full gradients.
        regularizer: φ, a penalty or a constraint.
        snapshot: Whether the next period starts from this one's "last" iterate or their "average".
        mask: True for the leaves that are regularized; see `proximal_weight_decay`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.svrg(0.5, period=10), jnp.ones(1)
        >>> batch, everything = lambda x: x - 7, lambda x: x - 3
        >>> print(tx.update(batch(x), tx.init(x), x, grad_fn=batch, full_grad_fn=everything)[0])
        [1.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 2.
    """
    steps = optax.chain(
        svrg_gradient(period), regularize(regularizer, mask), linear_step(learning_rate)
    )
    return with_snapshot(steps, snapshot, checks.count_in("period", period))


def saga(
    learning_rate: ScalarOrSchedule,
    num_batches: int,
    regularizer: Regularizer | None = None,
    *,
    mask: Mask = None,
) -> Transformation:
    """Proximal SAGA, `x⁺ = prox_{αφ}(x − α v)` with v from `saga_gradient`.

    `update` needs the `index` of a fixed batch. The state is `num_batches + 1` copies of the
    parameters. On a linear problem, `solve` needs one number for each sample and output instead.

    Args:
        learning_rate: α, or a schedule for it. The theory takes 1 / (3L), for the L of one batch.
        num_batches: How many batches there are.
        regularizer: φ, a penalty or a constraint.
        mask: True for the leaves that are regularized; see `proximal_weight_decay`.

    Example:
        The terms (x − 1)²/2 and (x − 5)²/2, whose sum is least at 3:

        >>> import jax, jax.numpy as jnp, numpy as np, polyax
        >>> tx = polyax.saga(0.25, num_batches=2)
        >>> centres = jnp.array([1.0, 5.0])
        >>> @jax.jit
        ... def step(x, state, index):
        ...     updates, state = tx.update(x - centres[index], state, x, index=index)
        ...     return x + updates, state
        >>> x = jnp.zeros(1)
        >>> state = tx.init(x)
        >>> for index in np.random.default_rng(0).integers(2, size=100):
        ...     x, state = step(x, state, index)
        >>> print(x.round(2))
        [3.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 3.
    """
    return optax.chain(
        saga_gradient(num_batches), regularize(regularizer, mask), linear_step(learning_rate)
    )
