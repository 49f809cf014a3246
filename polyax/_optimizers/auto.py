"""The optimizer to start with."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax

from polyax._auto import constants
from polyax._auto.closing import progress_step
from polyax._auto.constants import Constants
from polyax._auto.sizes import precondition_by_size
from polyax._auto.weight import mark_outliers
from polyax._base import checks, trees
from polyax._base.aliases import Mask, Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._leaves.description import (
    Correction,
    Corrections,
    LeafDescription,
    decayed,
    declared,
    describe,
)
from polyax._stages.clipping import clip_model
from polyax._stages.momentum import momentum as average_gradients
from polyax._stages.muon import precondition_by_muon
from polyax._stages.preconditioning import precondition_by_adam
from polyax._stages.regularization import proximal_weight_decay, regularize
from polyax._stages.second_moments import LEAST_EPS
from polyax._stages.soap.stage import precondition_by_soap
from polyax.regularizers import Regularizer


def auto(
    num_steps: int | jax.Array | None = None,
    *,
    preconditioner: str | optax.GradientTransformation = "soap",
    momentum: Scalar | None = None,
    scale: ScalarOrSchedule = 1.0,
    max_rate: Scalar | None = None,
    max_norm: Scalar | None = None,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask = None,
    regularizer: Regularizer | None = None,
    block_size: int | None = None,
    max_size: int | None = None,
    matrices: Mask = None,
    leaves: Corrections = None,
    step_sizes: Sequence[float] | np.ndarray | None = None,
) -> Transformation:
    """Training with no learning rate, no warm-up, no schedule and no lower bound.

    It is a chain of public stages, for four ideas: the batch's weight, Nesterov's momentum under
    SOAP, each leaf's size, and a Polyak step size from the run's progress. The rule is Polyax's own
    and empirical; the manual says what it was tried on, and where it loses.

    `update` needs `params` and `value`, the loss without any penalty. The state is 2¼ copies of
    the parameters, one more without `num_steps`, and two k × k matrices for each rotated side or
    block of length k.

    Args:
        num_steps: The length of the run, at whose end the rate reaches zero. Without it the run can
            stop at any time, and its answer is `polyax.eval_params(state, params)`.
        preconditioner: "soap"; "adam", which is cheaper a step and keeps no square matrices; or
            "muon", which keeps no second moments of the hidden matrices, for training from scratch.
            Or any preconditioning stage, or a chain of them; see `precondition_with`.
        momentum: That of the gradients, in [0, 1). By default 0.85.
        scale: A factor on the rate, or a schedule for it.
        max_rate: The rate never exceeds this. It is in the units of Adam's learning rate.
        max_norm: Clips the gradient to this norm; see `clip_model`.
        weight_decay: λ, decoupled as in AdamW, or a schedule for it.
        mask: True for the leaves that are decayed and regularized; see `proximal_weight_decay`. By
            default all are regularized, and all but biases and gains are decayed; see `describe`.
        regularizer: A penalty or a constraint; see `regularize`. Its leaves get Adam's steps.
        block_size: SOAP rotates both sides of every matrix, in blocks of this length. By default
            128, and a side over 200 is then left out if the other is under 128, as in a table.
        max_size: SOAP rotates no longer side.
        matrices: True for the leaves that SOAP or Muon takes. The others get Adam's steps. By
            default SOAP takes every matrix, and Muon the hidden ones. Neither takes a model's only
            matrix if that has more than two axes, as an image has.
        leaves: Corrections to what each leaf is taken for; see `describe`. A stage that is passed
            as the preconditioner needs them too.
        step_sizes: The rate of each step, in place of the rule's choice. Pass `Run.step_sizes` to
            replay a run of `fit`.

    Example:
        >>> import jax, jax.numpy as jnp, optax, polyax
        >>> tx, x = polyax.auto(300), jnp.zeros(3)
        >>> state, update = tx.init(x), jax.jit(tx.update)
        >>> for _ in range(300):
        ...     loss, grads = jax.value_and_grad(lambda x: jnp.sum((x - 50) ** 2))(x)
        ...     updates, state = update(grads, state, x, value=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(2))
        [50. 50. 50.]
    """
    rule = constants.current()
    beta = rule.momentum if momentum is None else momentum
    beta = checks.scalar_in("momentum", beta, checks.FRACTION)
    regularized = False if regularizer is None else mask
    options = _Options(block_size, max_size, matrices, leaves, regularized)
    return optax.chain(
        clip_model(max_norm),
        mark_outliers(),
        _preconditioner(preconditioner, options, rule),
        average_gradients(beta, nesterov=True),
        proximal_weight_decay(weight_decay, functools.partial(decayed, leaves=leaves, mask=mask)),
        # As one part, since Optax would refuse a stored state of another length with no advice.
        optax.chain(regularize(regularizer, mask), precondition_by_size(num_steps)),
        progress_step(num_steps, scale=scale, max_rate=max_rate, step_sizes=step_sizes),
    )


class _Options(NamedTuple):
    """Those of `auto` that concern its preconditioner."""

    block_size: int | None
    max_size: int | None
    matrices: Mask
    leaves: Corrections
    regularized: Mask

    def refuse(self, preconditioner: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}` has no effect with {preconditioner}. Leave it out.")

    def taken(self, params: Tree, only_hidden: bool) -> Tree:
        """The mask of the leaves for SOAP or Muon. A regularizer needs a diagonal D."""
        described = describe(params, self.leaves).leaves
        marks = [leaf.role == "hidden" or not only_hidden for leaf in described]
        if _is_an_image(described, declared(params, self.leaves)):
            marks = [False] * len(marks)
        usual = trees.structure(params).unflatten(marks)
        matrices = usual if self.matrices is None else self.matrices
        wanted = trees.static_mask("matrices", matrices, params)
        held = trees.static_mask("mask", self.regularized, params)
        return jax.tree.map(lambda wanted, held: wanted and not held, wanted, held)


def _preconditioner(
    given: str | optax.GradientTransformation, options: _Options, rule: Constants
) -> optax.GradientTransformation:
    if isinstance(given, optax.GradientTransformation):
        options.refuse("a stage as the preconditioner", "block_size", "max_size", "matrices")
        return given
    checks.choice("preconditioner", given, "soap", "adam", "muon")
    if given == "adam":
        options.refuse("Adam's preconditioner", "block_size", "max_size", "matrices")
        return precondition_by_adam(rule.second_moment_decay, LEAST_EPS)
    if given == "muon":
        options.refuse("Muon's preconditioner", "block_size", "max_size")
        hidden = functools.partial(options.taken, only_hidden=True)
        return precondition_by_muon(
            rule.second_moment_decay, eps=0.0, mask=hidden, leaves=options.leaves
        )
    spares_tables = options.block_size is None
    return precondition_by_soap(
        rule.second_moment_decay,
        eps=0.0,
        basis_decay=rule.memory,
        block_size=rule.block_size if options.block_size is None else options.block_size,
        max_size=options.max_size,
        max_long_side=rule.longest_side_if_narrow if spares_tables else None,
        narrow_side=rule.block_size if spares_tables else None,
        relative_eps=rule.relative_eps,
        hold_unused=True,
        orthogonalize=True,
        mask=functools.partial(options.taken, only_hidden=False),
        leaves=options.leaves,
    )


def _is_an_image(described: Sequence[LeafDescription], declarations: Sequence[Correction]) -> bool:
    """A kernel has other matrices beside it. Folded into a matrix, an image trains slowly."""
    matrices = [number for number, leaf in enumerate(described) if len(leaf.shape) > 1]
    if len(matrices) != 1 or declarations[matrices[0]].keys() & {"stack_axes", "role"}:
        return False
    return len(described[matrices[0]].shape) > 2
