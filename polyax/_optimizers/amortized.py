"""Nesterov's momentum, taken from several past iterates at once.

Both methods are Zhou's scheme (5.2), `x = (1 − β) z + β y` with a proximal step on z, for different
y. z is recovered from `params`, so that the empirical and the theoretic forms are one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, control_flow, random_keys, tables, trees
from polyax._base.aliases import Mask, ScalarOrSchedule, Transformation, Tree
from polyax._base.averages import mix
from polyax._stages.regularization import regularize
from polyax._stages.steps import linear_step
from polyax.regularizers import Regularizer


class _Scheme:
    """The settings that the two methods share, and their step."""

    def __init__(
        self,
        learning_rate: ScalarOrSchedule,
        momentum: ScalarOrSchedule | None,
        period: Any,
        restarts: Sequence[int],
        regularizer: Regularizer | None,
        mask: Mask,
    ) -> None:
        def of_the_theorems(steps: jax.Array) -> jax.Array:
            return steps.astype(float) / (steps + 2 * period).astype(float)

        self._rate = checks.schedule_in("learning_rate", learning_rate, checks.NONNEGATIVE)
        self.momentum: Callable[[Any], Any] = checks.schedule_in(
            "momentum", of_the_theorems if momentum is None else momentum, checks.FRACTION
        )
        self._restarts = [checks.count_in("restarts", step, minimum=0) for step in restarts]
        self._regularizer = regularizer
        self._penalty = regularize(regularizer, mask)

    def check(self, params: Tree) -> None:
        trees.check_real(params)
        self._penalty.init(params)

    def restarts_at(self, steps: jax.Array) -> Any:
        return jnp.isin(steps, jnp.array(self._restarts, jnp.int32)) if self._restarts else False

    def step(
        self, gradient: Tree, params: Tree, past: Tree, beta: Any, steps: jax.Array, **extra: Any
    ) -> Tree:
        """y⁺, which is `x − ηg` without a regularizer."""
        trees.check_same_shapes(gradient, params)
        rate = self._rate(steps)
        if self._regularizer is None:
            return trees.combine((1.0, params), (-rate, gradient))
        leader = trees.combine((1 / (1 - beta), params), (-beta / (1 - beta), past))
        proximal = optax.chain(self._penalty, linear_step(rate / (1 - beta)))
        moves, _ = proximal.update(gradient, proximal.init(leader), leader, **extra)
        return trees.combine((1 - beta, trees.combine((1.0, leader), (1.0, moves))), (beta, past))

    def swap(self, point: Tree, old: Tree, new: Tree, beta: Any, next_beta: Any) -> Tree:
        """`(1 − β′) z + β′ new`, from the point `(1 − β) z + β old`."""
        away = trees.combine((1.0, point), (-1.0, old))
        towards = trees.combine((1.0, new), (-1.0, old))
        return trees.combine(
            (1.0, point), ((beta - next_beta) / (1 - beta), away), (next_beta, towards)
        )


class Am1State(NamedTuple):
    """The last period's mean iterate, and the mean of this period's so far."""

    steps: jax.Array
    phase: jax.Array
    last_mean: Tree
    mean: Tree


class Am1AverageState(Am1State):
    def eval_params(self, params: Tree) -> Tree:
        return self.last_mean


def am1_sgd(
    learning_rate: ScalarOrSchedule,
    momentum: ScalarOrSchedule | None = 0.9,
    period: int = 5,
    *,
    output: str = "average",
    restarts: Sequence[int] = (),
    regularizer: Regularizer | None = None,
    mask: Mask = None,
) -> Transformation:
    """SGD with one large momentum step every `period` steps.

        x ← x − ηg,    and at the end of a period    x ← x + β (x̃⁺ − x̃)

    x̃⁺ and x̃ are the mean iterates of this period and the last. A period of 1 is Nesterov's SGD.
    `update` needs `params`. The state is two copies of the parameters.

    Args:
        learning_rate: η, or a schedule for it. The theorems take at most 2 / (3L).
        momentum: β in [0, 1), or a schedule for it. None takes the theorems' `k / (k + 2m)`.
        period: m.
        output: What `eval_params` gives: the "average" x̃ (Option II), or the "last" iterate.
        restarts: The steps before which the momentum is forgotten. With a β well above 0.9, name
            those at which the learning rate drops.
        regularizer: φ, which turns the step into the proximal one of the theoretic form. Its
            iterates are averages, so their zeros are not exact. Start where a constraint holds.
        mask: True for the leaves that are regularized; see `proximal_weight_decay`.

    Example:
        A quadratic whose minimum is at 3:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.am1_sgd(0.125, momentum=0.5, period=2)
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(60):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * (x - 3), state, x)
        ...     x += updates
        >>> print(polyax.eval_params(state, x).round(2))
        [3. 3.]

    Reference:
        Zhou, 2022, Algorithms 10 and 11, Theorem 13 and Appendix D.1.6.
    """
    period = checks.count_in("period", period)
    scheme = _Scheme(learning_rate, momentum, period, restarts, regularizer, mask)
    averaged = checks.choice("output", output, "average", "last") == "average"

    def init(params: Tree) -> Am1State:
        scheme.check(params)
        steps = jnp.zeros((), jnp.int32)
        phase = jnp.zeros((), jnp.int32)
        layout = Am1AverageState if averaged else Am1State
        return layout(steps, phase, trees.copy(params), trees.zeros_like(params))

    def update(
        updates: Tree, state: Am1State, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Am1State]:
        checks.required("params", params, "AM1-SGD")
        fresh = jnp.zeros_like(state.phase), trees.widened(params)
        phase, past = trees.select(
            scheme.restarts_at(state.steps), fresh, (state.phase, state.last_mean)
        )
        steps = optax.safe_increment(state.steps)
        beta = scheme.momentum(state.steps - phase)
        point = scheme.step(updates, params, past, beta, state.steps, **extra_args)
        share = 1 / (phase + 1).astype(trees.working_dtype(params))
        mean = jax.tree.map(lambda old, new: mix(old, new, share), state.mean, point)
        phase = (phase + 1) % period
        kicked = scheme.swap(point, past, mean, beta, scheme.momentum(steps))
        point, past = trees.select(phase == 0, (kicked, mean), (point, past))
        return trees.move_to(point, params), type(state)(steps, phase, past, mean)

    return optax.GradientTransformationExtraArgs(init, update)


class Am2State(NamedTuple):
    """The table of past iterates, and the entry that the parameters were coupled with."""

    steps: jax.Array
    coupled: jax.Array
    key: jax.Array
    table: Tree


class Am2AverageState(Am2State):
    def eval_params(self, params: Tree) -> Tree:
        return jax.tree.map(lambda column: column.mean(axis=self.steps.ndim), self.table)


def am2_sgd(
    learning_rate: ScalarOrSchedule,
    momentum: ScalarOrSchedule | None = 0.9,
    period: int = 5,
    *,
    output: str = "average",
    restarts: Sequence[int] = (),
    regularizer: Regularizer | None = None,
    mask: Mask = None,
    seed: Any = 0,
) -> Transformation:
    """SGD whose momentum comes from a table φ of `period` past iterates.

        φⱼ⁺ = x − ηg,    x ← φⱼ⁺ + β (φₖ⁺ − φⱼ)

    k is drawn uniformly, and is the next step's j. A period of 1 is Nesterov's SGD. `update` needs
    `params`. The state is `period` copies of the parameters, and is refused if it cannot fit.

    The arguments are those of `am1_sgd`, and a `seed`: an integer or a JAX key. The "average" is
    that of the table; the "last" iterate is noisy.

    Example:
        A quadratic whose minimum is at 3:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.am2_sgd(0.125, momentum=0.5, period=2)
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(60):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * (x - 3), state, x)
        ...     x += updates
        >>> print(polyax.eval_params(state, x).round(2))
        [3. 3.]

    Reference:
        Zhou, 2022, Algorithms 12 and 13, Theorem 14 and Appendix D.1.6.
    """
    period = checks.whole_number("period", period)
    scheme = _Scheme(learning_rate, momentum, period, restarts, regularizer, mask)
    averaged = checks.choice("output", output, "average", "last") == "average"

    def init(params: Tree) -> Am2State:
        scheme.check(params)
        steps = jnp.zeros((), jnp.int32)
        index = jnp.zeros((), jnp.int32)
        table = tables.repeat(trees.widened(params), period, "AM2-SGD", "Use a shorter period.")
        return (Am2AverageState if averaged else Am2State)(
            steps, index, random_keys.start(seed), table
        )

    def update(
        updates: Tree, state: Am2State, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Am2State]:
        checks.required("params", params, "AM2-SGD")

        def forget() -> Tree:
            return jax.tree.map(
                lambda x, column: jnp.broadcast_to(trees.widen(x), column.shape),
                params,
                state.table,
            )

        table = control_flow.cond(scheme.restarts_at(state.steps), forget, lambda: state.table)
        slot = tables.Slot(state.coupled, period)
        past = slot.take(table)
        steps = optax.safe_increment(state.steps)
        beta = scheme.momentum(state.steps)
        point = scheme.step(updates, params, past, beta, state.steps, **extra_args)
        table = slot.write(table, point)
        data, key = random_keys.split(state.key)
        index = jax.random.randint(key, (), 0, period, jnp.int32)
        following = tables.Slot(index, period).take(table)
        point = scheme.swap(point, past, following, beta, scheme.momentum(steps))
        return trees.move_to(point, params), type(state)(steps, index, data, table)

    return optax.GradientTransformationExtraArgs(init, update)
