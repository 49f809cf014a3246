"""Polyak steps towards a target that each example learns (Gower, Defazio and Rabbat)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, reductions, tables, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._stages.truncation import truncated_step

_FINITE = checks.Range("finite", lambda x: abs(x) < math.inf)
_UNIT = checks.Range("from 0 to 1", lambda x: (x >= 0) & (x <= 1))


class RelaxState(NamedTuple):
    steps: jax.Array
    velocity: Tree | None


def _relax(learning_rate: ScalarOrSchedule, momentum: Scalar | None) -> Transformation:
    """Scales an update by γ, and adds β times the last one.

    The paper's `z ← z + γu / (1 − β)` and `w ← βw + (1 − β) z` come to the same. Unlike
    `optax.trace`, this keeps working precision.
    """
    schedule = checks.schedule_in("learning_rate", learning_rate, checks.NONNEGATIVE)
    beta = None if momentum is None else checks.scalar_in("momentum", momentum, checks.FRACTION)

    def init(params: Tree) -> RelaxState:
        velocity = None if beta is None else trees.zeros_like(params)
        return RelaxState(jnp.zeros((), jnp.int32), velocity)

    def update(
        updates: Tree, state: RelaxState, params: Tree = None, **_: Any
    ) -> tuple[Tree, RelaxState]:
        carried = [] if beta is None else [(beta, state.velocity)]
        moves = trees.combine((schedule(state.steps), updates), *carried)
        state = RelaxState(optax.safe_increment(state.steps), None if beta is None else moves)
        return jax.tree.map(trees.cast_like, moves, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def sp(
    learning_rate: ScalarOrSchedule = 1.0,
    lower_bound: ScalarOrSchedule = 0.0,
    *,
    momentum: Scalar | None = None,
) -> Transformation:
    """The stochastic Polyak method, `x⁺ = x − γ (fᵢ − fᵢ*)₊ / ‖g‖² g`, with no cap on the step.

    `update` needs `params` and `value`. Pass this example's loss at the solution as `lower_bound`
    if you know it; if you do not and it is not near zero, use `motaps`. The state is a few scalars,
    and with momentum one copy of the parameters. `diagnostics` has the step size before γ.

    Args:
        learning_rate: γ, the share of the Polyak step to take, or a schedule for it.
        lower_bound: fᵢ* where `update` gets none, or a schedule for it.
        momentum: β in [0, 1), the share of the last update that is added.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.sp()
        >>> x = jnp.array([1.0, 2.0])
        >>> updates, _ = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> print(updates.round(4))
        [-0.5 -1. ]

    Reference:
        Gower, Defazio and Rabbat, *Stochastic Polyak Stepsize with a Moving Target*, (4) and
        Appendix I.3.
    """
    return optax.chain(truncated_step(math.inf, lower_bound), _relax(learning_rate, momentum))


class TargetState(NamedTuple):
    """Example i aims at `table[i] + shift`, so that moving all the aims touches one number."""

    steps: jax.Array
    phase: jax.Array
    step_size: jax.Array
    target: jax.Array
    mean: jax.Array
    shift: jax.Array
    table: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"steps": self.steps, "step_size": self.step_size, "target": self.target}


def _targeted(
    num_examples: int,
    target: Scalar,
    learning_rate: ScalarOrSchedule,
    target_rate: Scalar | None,
    momentum: Scalar | None,
) -> Transformation:
    count = checks.whole_number("num_examples", num_examples)
    target = checks.scalar_in("target", target, _FINITE)
    schedule = checks.schedule_in("learning_rate", learning_rate, checks.NONNEGATIVE)
    name = "TAPS" if target_rate is None else "MOTAPS"

    def init(params: Tree) -> TargetState:
        trees.check_real(params)
        dtype = trees.working_dtype(params)
        steps = jnp.zeros((), jnp.int32)
        phase = jnp.zeros((), jnp.int32)
        step_size, mean, shift = (jnp.zeros((), dtype) for _ in range(3))
        table = tables.repeat(mean, count, name)
        return TargetState(steps, phase, step_size, jnp.array(target, dtype), mean, shift, table)

    def update(
        updates: Tree, state: TargetState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, TargetState]:
        loss = checks.required("value", checks.given_loss(extra_args), name)
        slot = tables.Slot.of(extra_args.get("index"), count, name)
        dtype = state.mean.dtype
        gradient = trees.widened(updates)
        rate = jnp.asarray(schedule(state.steps), dtype)
        entry = slot.take(state.table)
        size = 1 + reductions.dot(gradient, gradient, dtype, loss)
        step = (jnp.asarray(loss, dtype) - entry - state.shift) / size
        step = numerics.nan_unless(jnp.isfinite(step) & jnp.isfinite(size), step)
        mean = state.mean + rate * step / count

        phase = (state.phase + 1) % count
        old = state.target
        if target_rate is None:
            old = new = jnp.asarray(target, dtype)
        else:
            new = old + jnp.asarray(target_rate, dtype) * (count / (count + 1) * mean - old)
        pull = jnp.where(phase == 0, rate * (old - mean), 0)
        scalars = TargetState(
            steps=optax.safe_increment(state.steps),
            phase=phase,
            step_size=rate * step,
            target=jnp.where(phase == 0, new, old),
            mean=mean + pull,
            shift=state.shift + pull,
            table=state.mean,
        )
        scalars = slot.keep(scalars, state._replace(table=state.mean))
        moves = trees.combine((-step, gradient))
        moves = jax.tree.map(trees.cast_like, moves, updates if params is None else params)
        return moves, scalars._replace(table=slot.write(state.table, entry + rate * step))

    steps = optax.GradientTransformationExtraArgs(init, update)
    return optax.chain(steps, _relax(learning_rate, momentum))


def taps(
    num_examples: int,
    target: Scalar = 0.0,
    learning_rate: ScalarOrSchedule = 1.0,
    *,
    momentum: Scalar | None = None,
) -> Transformation:
    """Polyak steps for a sum whose least mean loss τ is known, but not each example's share.

        t = γ (fᵢ − αᵢ) / (‖g‖² + 1),    x ← x − t g,    αᵢ ← αᵢ + t

    After every n steps, all α move by `γ (τ − mean α)`. An example may be a fixed batch. `update`
    needs `value` and `index`. The state is one scalar an example, of which a step touches one, and
    with momentum a copy of the parameters. `diagnostics` has t, which may be negative, and τ.

    Args:
        num_examples: n, the number of examples or fixed batches.
        target: τ.
        learning_rate: γ, commonly at most 1, or a schedule for it.
        momentum: β in [0, 1), the share of the last update that is added.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.taps(num_examples=3)
        >>> x = jnp.array([1.0])
        >>> updates, _ = tx.update(x, tx.init(x), x, value=x @ x / 2, index=0)
        >>> print(updates.round(4))
        [-0.25]

    Reference:
        Gower, Defazio and Rabbat, Algorithm 1 and Appendices I.3 and J.
    """
    return _targeted(num_examples, target, learning_rate, None, momentum)


def motaps(
    num_examples: int,
    learning_rate: ScalarOrSchedule = 1.0,
    target_rate: Scalar = 0.01,
    *,
    target: Scalar = 0.0,
    momentum: Scalar | None = None,
) -> Transformation:
    """`taps` with a target that it learns: every n steps, τ moves towards `n/(n + 1) mean α`.

    Args:
        num_examples: n, the number of examples or fixed batches.
        learning_rate: γ, commonly at most 1, or a schedule for it.
        target_rate: γ_τ in [0, 1], the share of the way that τ moves. See `motaps_rates`.
        target: The first τ.
        momentum: β in [0, 1), the share of the last update that is added.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.motaps(100), jnp.ones(3)
        >>> print(tx.update(x, tx.init(x), x, value=2.0, index=7)[0])
        [-0.5 -0.5 -0.5]

    Reference:
        Gower, Defazio and Rabbat, Algorithm 2.
    """
    target_rate = checks.scalar_in("target_rate", target_rate, _UNIT)
    return _targeted(num_examples, target, learning_rate, target_rate, momentum)


def motaps_rates(strength: float) -> dict[str, float]:
    """The rule of thumb `γ = 1 / (1 + λ e^λ / 4)` and `γ_τ = 1 − γ`, as arguments of `motaps`.

    Args:
        strength: λ of the penalty `λ/2 ‖x‖²` in the loss. The rule was fitted to logistic
            regression.

    Example:
        >>> import polyax
        >>> for name, rate in polyax.motaps_rates(1.0).items():
        ...     print(f"{name} {rate:.3f}")
        learning_rate 0.595
        target_rate 0.405

    Reference:
        Gower, Defazio and Rabbat, (168).
    """
    strength = float(checks.scalar_in("strength", strength, checks.NONNEGATIVE))
    rate = math.exp(-strength) / (math.exp(-strength) + strength / 4)
    return {"learning_rate": rate, "target_rate": 1 - rate}
