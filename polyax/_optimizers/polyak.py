"""The Polyak family: chains that end in `truncated_step`."""

import optax

from polyax._base import checks
from polyax._base.aliases import Mask, Scalar, ScalarOrSchedule, Transformation
from polyax._stages.averaging import average_model
from polyax._stages.preconditioning import precondition_by_adabelief, precondition_by_adam
from polyax._stages.regularization import proximal_weight_decay, regularize
from polyax._stages.truncation import truncated_step
from polyax.regularizers import Regularizer


def sps(
    learning_rate: ScalarOrSchedule = 1.0, lower_bound: ScalarOrSchedule = 0.0, *, c: Scalar = 1.0
) -> Transformation:
    """SGD with the stochastic Polyak step size.

        x⁺ = x − min{α, (f − f*)₊ / (c ‖g‖²)} g

    `update` needs `params` and `value`. The state is a few scalars.

    Args:
        learning_rate: α, the largest step size, or a schedule for it. It may be infinite.
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        c: Divides the adaptive step size. On strongly convex losses the theory favours 0.5.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.sps(), jnp.array([1.0, 2.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0])
        [-0.5 -1. ]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 9.
    """
    return optax.chain(truncated_step(learning_rate, lower_bound, c=c))


def prox_sps(
    learning_rate: ScalarOrSchedule = 1.0,
    weight_decay: ScalarOrSchedule = 0.0,
    lower_bound: ScalarOrSchedule = 0.0,
    *,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
) -> Transformation:
    """The Polyak step that models the loss alone and keeps the regularization exact.

        x⁺ = (x − τ g) / (1 + αλ),    τ = min{α, ((1 + αλ)(f − f*) − αλ⟨g, x⟩)₊ / ‖g‖²}

    `update` needs `params` and `value`, the loss without any penalty. The state is a few scalars.

    Args:
        learning_rate: α, the largest step size, or a schedule for it.
        weight_decay: λ of the penalty `λ/2 ‖x‖²`, or a schedule for it.
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        mask: True for the leaves that are decayed and regularized; see `proximal_weight_decay`.
        regularizer: A further penalty or a constraint; see `regularize`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.prox_sps(weight_decay=3.0), jnp.array([1.0, 2.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0])
        [-0.75 -1.5 ]

    Reference:
        Schaipp, Gower and Ulbrich, *A Stochastic Proximal Polyak Step Size*, TMLR, 2023.
    """
    return optax.chain(
        proximal_weight_decay(weight_decay, mask),
        regularize(regularizer, mask),
        truncated_step(learning_rate, lower_bound),
    )


def momo(
    learning_rate: ScalarOrSchedule = 1.0,
    beta: Scalar = 0.9,
    lower_bound: ScalarOrSchedule = 0.0,
    weight_decay: ScalarOrSchedule = 0.0,
    adapt_lower_bound: bool = False,
    *,
    debias: bool = False,
    gap_share: ScalarOrSchedule = 1.0,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
) -> Transformation:
    """SGD with momentum and a Polyak step size.

        x⁺ = (x − τ d) / (1 + αλ),    τ = min{α, ((1 + αλ)(h − f*) − αλ⟨d, x⟩)₊ / ‖d‖²}

    h and d are the value and the slope of `average_model`. `update` needs `params` and `value`, the
    loss without any penalty. The state is one copy of the parameters and a few scalars.

    Args:
        learning_rate: α, the largest step size, or a schedule for it.
        beta: The momentum, in [0, 1).
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        weight_decay: λ of the penalty `λ/2 ‖x‖²`, or a schedule for it.
        adapt_lower_bound: If true, estimate f* online, never below `lower_bound`.
        debias: If true, weigh the batches as Adam does.
        gap_share: The share of h − f* that one step may close; see `truncated_step`.
        mask: True for the leaves that are decayed and regularized; see `proximal_weight_decay`.
        regularizer: A further penalty or a constraint; see `regularize`.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx, x = polyax.momo(1.0, weight_decay=0.1), jnp.array([1.0, 2.0, 3.0])
        >>> updates, state = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> print(optax.apply_updates(x, updates).round(4))
        [0.5 1.  1.5]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithms 12, 16 and 17.
    """
    return optax.chain(
        average_model(beta, debias=debias),
        proximal_weight_decay(weight_decay, mask),
        regularize(regularizer, mask),
        truncated_step(
            learning_rate, lower_bound, adapt_lower_bound=adapt_lower_bound, gap_share=gap_share
        ),
    )


def momo_adam(
    learning_rate: ScalarOrSchedule = 1e-2,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
    lower_bound: ScalarOrSchedule = 0.0,
    weight_decay: ScalarOrSchedule = 0.0,
    adapt_lower_bound: bool = False,
    *,
    gap_share: ScalarOrSchedule = 1.0,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
) -> Transformation:
    """Adam with a Polyak step size.

        x⁺ = (x − τ D⁻¹d) / (1 + αλ),    τ = min{α, ((1 + αλ)(h − f*) − αλ⟨d, x⟩)₊ / ‖d‖²_{D⁻¹}}

    h and d come from the debiased `average_model`, and D from `precondition_by_adam`. While τ = α
    this is Adam. `update` needs `params` and `value`, the loss without any penalty. The state is
    two copies of the parameters and a few scalars.

    Args:
        learning_rate: α, the largest step size, or a schedule for it.
        b1: The momentum, in [0, 1).
        b2: The decay of the second moment, in [0, 1).
        eps: The smallest entry of D; positive.
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        weight_decay: λ, decoupled as in AdamW, or a schedule for it.
        adapt_lower_bound: If true, estimate f* online, never below `lower_bound`.
        gap_share: The share of h − f* that one step may close; see `truncated_step`.
        mask: True for the leaves that are decayed and regularized; see `proximal_weight_decay`.
        regularizer: A further penalty or a constraint; see `regularize`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.momo_adam(1e3), jnp.array([1.0, 3.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0].round(4))
        [-1.25 -1.25]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 13.
    """
    return optax.chain(
        precondition_by_adam(b2, eps),
        average_model(checks.scalar_in("b1", b1, checks.FRACTION), debias=True),
        proximal_weight_decay(weight_decay, mask),
        regularize(regularizer, mask),
        truncated_step(
            learning_rate, lower_bound, adapt_lower_bound=adapt_lower_bound, gap_share=gap_share
        ),
    )


def momo_adabelief(
    learning_rate: ScalarOrSchedule = 1e-2,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
    lower_bound: ScalarOrSchedule = 0.0,
    weight_decay: ScalarOrSchedule = 0.0,
    adapt_lower_bound: bool = False,
    *,
    gap_share: ScalarOrSchedule = 1.0,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
) -> Transformation:
    """AdaBelief with a Polyak step size.

    The step, the arguments and the state are those of `momo_adam`, with D from
    `precondition_by_adabelief`.

    Example:
        The loss limits the step, however large the learning rate:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.momo_adabelief(1000.0)
        >>> x = jnp.array([1.0, 2.0])
        >>> updates, _ = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> print(updates.round(4))
        [-0.8333 -0.8333]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, §5.4.
    """
    return optax.chain(
        average_model(checks.scalar_in("b1", b1, checks.FRACTION), debias=True),
        precondition_by_adabelief(b2, eps),
        proximal_weight_decay(weight_decay, mask),
        regularize(regularizer, mask),
        truncated_step(
            learning_rate, lower_bound, adapt_lower_bound=adapt_lower_bound, gap_share=gap_share
        ),
    )
