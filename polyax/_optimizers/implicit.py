"""Implicit steps, which linearize the model at most, and never the loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import Mask, Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._implicit import semismooth_newton
from polyax._implicit.autodiff import Batch, ModelStep, masked_prox
from polyax._stages.regularization import announce, regularize
from polyax._stages.variance import Snapshot
from polyax._wrappers.snapshot_average import with_snapshot
from polyax.losses import Loss
from polyax.losses._base import Kinked, check_loss
from polyax.regularizers import Regularizer


class ImplicitState(NamedTuple):
    steps: jax.Array
    step_size: jax.Array
    iterations: jax.Array
    failures: jax.Array
    snapshot: Snapshot | None

    def diagnostics(self) -> dict[str, jax.Array]:
        return {
            "steps": self.steps,
            "step_size": self.step_size,
            "newton_iterations": self.iterations,
            "newton_failures": self.failures,
        }


def _implicit(
    learning_rate: ScalarOrSchedule,
    loss: Loss,
    regularizer: Regularizer | None,
    period: Any,
    mask: Mask,
    tolerance: Scalar,
    adaptive_tolerance: bool,
    max_iterations: int,
) -> Transformation:
    check_loss(loss)
    if isinstance(loss, Kinked):
        raise ValueError(
            f"An implicit step needs a smooth loss, and {loss} has a kink. Use `huber` or "
            "`squared_hinge` here, or `polyax.solve` on a linear problem."
        )
    schedule = checks.schedule_in("learning_rate", learning_rate, checks.NONNEGATIVE)
    tolerance = checks.scalar_in("tolerance", tolerance, checks.NONNEGATIVE)
    adaptive_tolerance = checks.flag("adaptive_tolerance", adaptive_tolerance)
    max_iterations = checks.count_in("max_iterations", max_iterations)
    penalty = regularize(regularizer, mask)

    def init(params: Tree) -> ImplicitState:
        trees.check_real(params)
        penalty.init(params)
        steps, iterations, failures = (jnp.zeros((), jnp.int32) for _ in range(3))
        schedule(steps)
        snapshot = None if period is None else Snapshot.blank(params)
        step_size = jnp.zeros((), trees.working_dtype(params))
        return ImplicitState(steps, step_size, iterations, failures, snapshot)

    # GPUs and TPUs round a product's operands by default, at which Newton's method stalls.
    @jax.default_matmul_precision("highest")
    def update(
        updates: Tree, state: ImplicitState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, ImplicitState]:
        checks.required("params", params, "An implicit step")
        if reductions.has_declared_axes():
            raise ValueError(
                "An implicit step cannot run under `across_shards`. Shard with `jax.jit`."
            )
        announce(regularizer, extra_args)
        (model_fn,) = checks.functions(extra_args, "An implicit step", "model_fn")
        targets = checks.required("targets", extra_args.get("targets"), "An implicit step")
        batch = Batch(loss, model_fn, params, targets, extra_args.get("sample_weight"))
        rate = trees.cast_like(schedule(state.steps), state.step_size)
        prox = masked_prox(regularizer, trees.mask_per_leaf(mask, params))
        step = ModelStep(batch, params, prox, rate)

        gradient = step.backward(step.derivative(jnp.zeros_like(batch.outputs)))
        snapshot = None
        reference = Snapshot(step.start, gradient)
        if state.snapshot is not None:
            (full_grad_fn,) = checks.functions(extra_args, "SNSPP", "full_grad_fn")
            snapshot = reference = state.snapshot.retaken(
                state.steps % period == 0, params, full_grad_fn, params
            )
            gradient = snapshot.correct(gradient, batch.gradient, step.start)

        allowed = trees.cast_like(tolerance, rate) * jnp.sqrt(rate)
        if adaptive_tolerance:
            ahead = prox(trees.combine((1.0, reference.point), (-rate, reference.gradient)), rate)
            move = trees.combine((1.0, ahead), (-1.0, reference.point))
            allowed *= numerics.divide(jnp.sqrt(reductions.dot(move, move, rate.dtype)), rate)
        outcome = semismooth_newton.solve(step, gradient, allowed, max_iterations)
        return trees.move_to(outcome.point, params), ImplicitState(
            steps=optax.safe_increment(state.steps),
            step_size=rate,
            iterations=outcome.iterations,
            failures=state.failures + (~outcome.converged).astype(jnp.int32),
            snapshot=snapshot,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def prox_linear(
    learning_rate: ScalarOrSchedule,
    loss: Loss,
    regularizer: Regularizer | None = None,
    *,
    mask: Mask = None,
    tolerance: Scalar = 1e-4,
    adaptive_tolerance: bool = True,
    max_iterations: int = 50,
) -> Transformation:
    """The stochastic prox-linear method, for any differentiable model c.

        x⁺ = argmin_y  mean ℓ(c(x) + J (y − x)) + φ(y) + ‖y − x‖² / (2α)

    J, the model's Jacobian, is used through JVPs and VJPs only. The mean is over the first axis of
    the outputs, and an example's several losses add up. A weakly convex ℓ gets the term
    `γ/2 ‖J (y − x)‖²`, which makes the step convex.

    `update` needs `params`, `model_fn` and `targets`, and takes a `sample_weight` that multiplies
    each example's loss. It does not read the gradients passed in, so a transformation before it
    has no effect. The state is four scalars. `diagnostics` has the last step's `newton_iterations`
    and the `newton_failures` so far. A step that fails moves to the best point that it found.

    Args:
        learning_rate: α, or a schedule for it.
        loss: ℓ, from `polyax.losses`.
        regularizer: φ, a penalty or a constraint.
        mask: True for the leaves that are regularized; see `proximal_weight_decay`.
        tolerance: The step is exact for a gradient that is off by at most this norm. 0 asks for
            all the digits of the dtype.
        adaptive_tolerance: If true, `tolerance` is relative to the proximal-gradient residual
            `‖x − prox(x − αg)‖ / α`.
        max_iterations: The most Newton iterations in a step.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.prox_linear(1e4, polyax.losses.squared()), jnp.zeros(2)
        >>> features, targets = jnp.array([[1.0, 1.0], [0.0, 1.0]]), jnp.array([3.0, 2.0])
        >>> updates, _ = tx.update(None, tx.init(x), x, model_fn=features.dot, targets=targets)
        >>> print(updates.round(2))
        [1. 2.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, §3.10.
    """
    return _implicit(
        learning_rate, loss, regularizer, None, mask, tolerance, adaptive_tolerance, max_iterations
    )


def snspp(
    learning_rate: ScalarOrSchedule,
    loss: Loss,
    regularizer: Regularizer | None = None,
    period: int = 10,
    *,
    snapshot: str = "last",
    variance_reduction: bool = True,
    mask: Mask = None,
    tolerance: Scalar = 1e-4,
    adaptive_tolerance: bool = True,
    max_iterations: int = 50,
) -> Transformation:
    """The semismooth Newton stochastic proximal point method, for a linear model.

        x⁺ = argmin_y  f_S(y) + ⟨∇f(x̃) − ∇f_S(x̃), y⟩ + φ(y) + ‖y − x‖² / (2α)

    f_S is the batch's loss, and x̃ the snapshot of `svrg_gradient`. The method converges with a
    constant step size, and with far larger ones than SVRG. A model that is not linear is
    linearized at x.

    `update` needs what `prox_linear` needs, and `full_grad_fn`, the gradient of the mean loss over
    all the data. The state is two copies of the parameters, or three with an averaged snapshot.

    Args:
        learning_rate: α, or a schedule for it.
        loss: ℓ, from `polyax.losses`.
        regularizer: φ, a penalty or a constraint.
        period: The steps between two full gradients.
        snapshot: Whether the next period starts from this one's "last" iterate or their "average".
        variance_reduction: If false, there is no snapshot and no need for `full_grad_fn`.
        mask: True for the leaves that are regularized; see `proximal_weight_decay`.
        tolerance: As in `prox_linear`.
        adaptive_tolerance: If true, `tolerance` is relative to the residual at the snapshot.
        max_iterations: The most Newton iterations in a step.

    Reference:
        Milzarek, Schaipp and Ulbrich, *A Semismooth Newton Stochastic Proximal Point Algorithm
        with Variance Reduction*, SIAM Journal on Optimization, 2024.
    """
    period = checks.count_in("period", period)
    every = period if checks.flag("variance_reduction", variance_reduction) else None
    steps = _implicit(
        learning_rate, loss, regularizer, every, mask, tolerance, adaptive_tolerance, max_iterations
    )
    return with_snapshot(steps, snapshot, period)
