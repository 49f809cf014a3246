"""SOAP, with a learning rate and with a Polyak step."""

import functools

import optax

from polyax._base import checks
from polyax._base.aliases import Mask, Scalar, ScalarOrSchedule, Transformation
from polyax._leaves.description import Corrections, decayed
from polyax._stages.averaging import average_model
from polyax._stages.momentum import momentum
from polyax._stages.regularization import proximal_weight_decay, regularize
from polyax._stages.soap.stage import precondition_by_soap
from polyax._stages.steps import linear_step
from polyax._stages.truncation import truncated_step
from polyax.regularizers import Regularizer


def soap(
    learning_rate: ScalarOrSchedule,
    b1: Scalar = 0.95,
    b2: Scalar = 0.95,
    eps: Scalar = 1e-8,
    weight_decay: ScalarOrSchedule = 0.0,
    *,
    period: int = 10,
    block_size: int | None = None,
    max_size: int | None = None,
    leaves: Corrections = None,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
) -> Transformation:
    """Adam in the eigenbases of Shampoo's two factors.

        x⁺ = (x − α D⁻¹d) / (1 + αλ)

    d is the debiased average of the gradients, and D comes from `precondition_by_soap`, which says
    how its start differs from the paper's. The paper subtracts αλx where this divides by 1 + αλ.
    `update` needs no `value`, so this fits any loop that takes `optax.adamw`. The state is two
    copies of the parameters, and two k × k matrices for each rotated side or block of length k.

    Args:
        learning_rate: α, or a schedule for it.
        b1: The momentum, in [0, 1).
        b2: The decay of the second moments and of Shampoo's factors, in [0, 1).
        eps: The smallest eigenvalue of D.
        weight_decay: λ, decoupled as in AdamW, or a schedule for it.
        period: The steps between two refreshes of the bases.
        block_size: No basis is larger than this. A longer side is rotated in blocks.
        max_size: No longer side is rotated. By default 1,024, or no limit with a `block_size`.
        leaves: Corrections to what each leaf is taken for; see `describe`.
        mask: True for the leaves that are decayed and regularized; see `proximal_weight_decay`.
        regularizer: A penalty or a constraint; see `regularize`. Its leaves are not rotated.

    Example:
        On a vector, the first step is Adam's:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.soap(0.5)
        >>> x = jnp.array([1.0, -100.0])
        >>> updates, _ = tx.update(x, tx.init(x), x)
        >>> print(updates.round(4))
        [-0.5  0.5]

    Reference:
        Vyas et al., *SOAP: Improving and Stabilizing Shampoo using Adam*, ICLR, 2025, Algorithm 3.
    """
    return optax.chain(
        precondition_by_soap(
            b2, eps, period=period, block_size=block_size, max_size=max_size, leaves=leaves
        ),
        momentum(checks.scalar_in("b1", b1, checks.FRACTION)),
        _decay(weight_decay, leaves, mask),
        regularize(regularizer, mask),
        linear_step(learning_rate),
    )


def momo_soap(
    learning_rate: ScalarOrSchedule = 1e-2,
    b1: Scalar = 0.95,
    b2: Scalar = 0.95,
    eps: Scalar = 1e-8,
    lower_bound: ScalarOrSchedule = 0.0,
    weight_decay: ScalarOrSchedule = 0.0,
    adapt_lower_bound: bool = False,
    *,
    gap_share: ScalarOrSchedule = 1.0,
    period: int = 10,
    block_size: int | None = None,
    max_size: int | None = None,
    leaves: Corrections = None,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
) -> Transformation:
    """`soap` with a Polyak step size.

    The step is that of `momo_adam`, with D from `precondition_by_soap`. While τ = α this is `soap`.
    The arguments are those of the two, and `update` needs `params` and `value`.

    Example:
        The loss limits the step, however large the learning rate:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.momo_soap(1000.0)
        >>> x = jnp.array([1.0, 2.0])
        >>> updates, _ = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> print(updates.round(4))
        [-0.8333 -0.8333]
    """
    return optax.chain(
        precondition_by_soap(
            b2, eps, period=period, block_size=block_size, max_size=max_size, leaves=leaves
        ),
        average_model(checks.scalar_in("b1", b1, checks.FRACTION), debias=True),
        _decay(weight_decay, leaves, mask),
        regularize(regularizer, mask),
        truncated_step(
            learning_rate, lower_bound, adapt_lower_bound=adapt_lower_bound, gap_share=gap_share
        ),
    )


def _decay(weight_decay: ScalarOrSchedule, leaves: Corrections, mask: Mask) -> Transformation:
    """As in AdamW, every leaf decays unless the user says otherwise."""
    decays = functools.partial(decayed, leaves=leaves, mask=True if mask is None else mask)
    return proximal_weight_decay(weight_decay, decays)
