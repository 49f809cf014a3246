"""Proximal gradient methods: chains that end in `linear_step`."""

import optax

from polyax._base.aliases import Mask, Scalar, ScalarOrSchedule, Transformation
from polyax._stages.preconditioning import precondition_by_adagrad
from polyax._stages.regularization import regularize
from polyax._stages.steps import linear_step
from polyax.regularizers import Regularizer


def prox_sgd(
    learning_rate: ScalarOrSchedule, regularizer: Regularizer | None = None, *, mask: Mask = None
) -> Transformation:
    """Proximal SGD, `x⁺ = prox_{αφ}(x − α g)`. The state is two scalars.

    Args:
        learning_rate: α, or a schedule for it.
        regularizer: φ, a penalty or a constraint.
        mask: True for the leaves that are regularized; see `proximal_weight_decay`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.prox_sgd(1.0, polyax.regularizers.nonnegative()), jnp.array([1.0, 5.0])
        >>> print(x + tx.update(jnp.full(2, 2.0), tx.init(x), x)[0])
        [0. 3.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 1.
    """
    return optax.chain(regularize(regularizer, mask), linear_step(learning_rate))


def prox_adagrad(
    learning_rate: ScalarOrSchedule,
    regularizer: Regularizer | None = None,
    *,
    eps: Scalar = 1e-10,
    mask: Mask = None,
) -> Transformation:
    """Proximal AdaGrad, `x⁺ = prox^D_{αφ}(x − α D⁻¹g)` with `D = eps + √Σg²`.

    The arguments are those of `prox_sgd` and `precondition_by_adagrad`. The state is one copy of
    the parameters and a few scalars.

    Example:
        The second entry lands on zero:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.prox_adagrad(1.0, polyax.regularizers.l1(1.0))
        >>> x = jnp.array([4.0, 1.5])
        >>> updates, _ = tx.update(x, tx.init(x), x)
        >>> print((x + updates).round(4))
        [2.75 0.  ]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 4.
    """
    return optax.chain(
        precondition_by_adagrad(eps), regularize(regularizer, mask), linear_step(learning_rate)
    )
