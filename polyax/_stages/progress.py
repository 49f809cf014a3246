"""The closing stage that needs neither a learning rate nor a lower bound."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import ScalarOrSchedule, Transformation, Tree
from polyax._stages import regret
from polyax._stages.averaging import mix
from polyax._stages.path import Path
from polyax._stages.subproblem import Leaf, Subproblem
from polyax.regularizers._base import Leafwise

_BOLDNESS, _BOLDNESS_WITHOUT_HORIZON = 9.0, 2.0
_NEWEST = 0.15  # Nesterov's share for a momentum of 0.85
_AVERAGED = 12.0  # without a horizon, the answer is the mean of about the last twelfth of the run


class ProgressStepState(NamedTuple):
    """`steps_left` is None without a horizon, and `answer` is None with one."""

    steps: jax.Array
    step_size: jax.Array
    restarts: jax.Array
    record: regret.Record
    steps_left: jax.Array | None
    answer: Tree | None

    def diagnostics(self) -> dict[str, jax.Array]:
        return {
            "steps": self.steps,
            "step_size": self.step_size,
            "adaptive_step_size": self.record.rate,
            "gap": self.record.gap,
            "restarts": self.restarts,
        } | ({} if self.steps_left is None else {"steps_left": self.steps_left})

    def eval_params(self, params: Tree) -> Tree:
        return params if self.answer is None else self.answer


def _objective(subproblem: Subproblem, path: Path, loss: jax.Array) -> jax.Array:
    """The loss plus the penalties, for whose sake a step may raise it."""
    terms: list[Any] = [None] * len(path.leaves)
    for regularizer, chosen in path.regularized():
        parts = [[i] for i in chosen] if isinstance(regularizer, Leafwise) else [chosen]
        for part in parts:
            term = regularizer.value(path.as_tree({i: path.leaves[i].param for i in part}))
            terms[part[0]] = jnp.where(term == jnp.inf, 0, term)  # a start outside a constraint
    return loss + reductions.total(terms, loss.dtype, subproblem.loss)


def _norm(subproblem: Subproblem, path: Path, rate: jax.Array) -> jax.Array:
    """N. The share of d keeps a step short while momentum carries a stale or a steady gradient."""

    def squares(leaf: Leaf) -> jax.Array:
        return jnp.add(*reductions.sums(leaf.squares(leaf.gradient), leaf.squares(leaf.slope)))

    parts: list[Any] = [None if leaf.frozen else leaf.scale * squares(leaf) for leaf in path.leaves]
    if held := [i for _, chosen in path.regularized() for i in chosen]:
        # A gradient that a regularizer holds back brings no progress, so only the rest may count.
        # A trial step shows it, at a rate that the rounding of the parameters cannot swallow.
        sizes = {i: jnp.sum(jnp.abs(path.leaves[i].param)) for i in held}
        rate = jnp.maximum(rate, 1e-4 * _mean(subproblem, path, sizes, rate.dtype))
        moves = path.leaning(1.0, rate).moves(rate)
        for i, leaf in ((i, path.leaves[i]) for i in held):
            pull = moves[i] / trees.cast_like(rate, moves[i])
            free = jnp.sum(pull**2 / leaf.precondition(jnp.ones_like(pull)))
            parts[i] = jnp.minimum(parts[i], 2 * numerics.divide(free, leaf.scale))
    norm = reductions.total(parts, rate.dtype, subproblem.loss)
    return norm if subproblem.gap_scale is None else norm / subproblem.gap_scale


def _mean(subproblem: Subproblem, path: Path, sums: dict[int, jax.Array], dtype: Any) -> jax.Array:
    """The mean over the entries of some leaves, from each one's sum."""
    counts = {
        i: 0 * jax.lax.stop_gradient(part) + path.leaves[i].param.size for i, part in sums.items()
    }
    total, count = (
        reductions.total(map(parts.get, range(len(path.leaves))), dtype, subproblem.loss)
        for parts in (sums, counts)
    )
    return numerics.divide(total, count)


def _limit_the_metric(subproblem: Subproblem, path: Path, dtype: Any) -> None:
    """Where no gradient has come yet, D⁻¹ is huge, and a penalty would erase the entry at once."""
    held = [i for _, chosen in path.regularized() for i in chosen]
    metrics = {i: leaf.inverse_metric for i, leaf in enumerate(path.leaves)}
    if not held or any(inverse is None for inverse in metrics.values()):
        return
    typical = _mean(
        subproblem, path, {i: jnp.sum(1 / path.leaves[i].precondition(1.0)) for i in metrics}, dtype
    )
    limit = jnp.where(typical > 1e-17, numerics.divide(1e3, typical), 1)
    for i, leaf in ((i, path.leaves[i]) for i in held):
        inverse = jnp.minimum(leaf.precondition(1.0), trees.cast_like(limit, leaf.param))
        path.leaves[i] = leaf._replace(inverse_metric=inverse)


def _averaged(answer: Tree, path: Path, moves: Tree, steps: jax.Array) -> Tree:
    """The average of the iterates, which keeps the zeros that a regularizer makes."""
    share = _AVERAGED / (steps.astype(trees.working_dtype(answer)) + _AVERAGED)
    sparse = {i for r, chosen in path.regularized() if isinstance(r, Leafwise) for i in chosen}
    averages = {}
    for i, (old, move) in enumerate(zip(*map(jax.tree.leaves, (answer, moves)), strict=True)):
        point = path.leaves[i].param + trees.cast_like(move, old)
        average = jnp.where(point == old, old, mix(old, point, share))
        averages[i] = jnp.where(point == 0, 0, average) if i in sparse else average
    return path.as_tree(averages)


def progress_step(num_steps: Any = None, *, scale: ScalarOrSchedule = 1.0) -> Transformation:
    """The closing stage that takes a Polyak step, with a gap estimated from the run's progress.

        x⁺ = prox(x − s (1 − t/T) r D⁻¹(0.85 d + 0.15 g)),
        r follows 9 √(t/T) (Q + 10σ/√t) / N

    Q is how far the mean of all the losses so far lies above the mean of the recent ones, σ is
    their noise, and N = ⟨g, D⁻¹g⟩ + ⟨d, D⁻¹d⟩. The rate r starts at 1e-5, rises gradually and falls
    at once. An offset or a scale of the loss changes nothing. If the loss rises above its own
    past, as on new data, the estimate starts again. The rule is Polyax's own and empirical.

    Without `num_steps` there is no decay, the factor 9 √(t/T) is 2, and the answer is an average
    of the iterates: take it from `eval_params`. That adds a copy of the parameters to the state,
    which is otherwise a few scalars.

    After `num_steps` the updates are zero, `steps_left` in `diagnostics` is negative, and outside
    `jit` there is a warning. To extend a run, go on from its state with a larger `num_steps`.

    `update` needs `params` and `value`, the loss without any penalty.

    Args:
        num_steps: T, the length of the run, or None if that is not known.
        scale: s, a factor on the rate, or a schedule for it.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx = optax.chain(polyax.precondition_by_adam(), polyax.progress_step(200))
        >>> x = jnp.array([300.0, -400.0])
        >>> state = tx.init(x)
        >>> for _ in range(200):
        ...     updates, state = tx.update(2 * x, state, x, value=x @ x - 7)
        ...     x += updates
        >>> print(x @ x < 1e-2)
        True
    """
    if isinstance(num_steps, float):
        raise ValueError(
            f"`num_steps` must be an integer, but got {num_steps}. There is no learning rate."
        )
    horizon = None if num_steps is None else checks.count_in("num_steps", num_steps)
    schedule = checks.schedule_in("scale", scale, checks.NONNEGATIVE)

    def init(params: Tree) -> ProgressStepState:
        trees.check_real(params)
        dtype, count = trees.working_dtype(params), jnp.zeros((), jnp.int32)
        schedule(count)
        return ProgressStepState(
            steps=count,
            step_size=jnp.zeros((), dtype),
            restarts=jnp.zeros((), jnp.int32),
            record=regret.Record.blank(dtype),
            steps_left=None if horizon is None else jnp.array(horizon, jnp.int32),
            answer=trees.copy(params) if horizon is None else None,
        )

    def update(
        updates: Any, state: ProgressStepState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Tree, ProgressStepState]:
        subproblem = Subproblem.of(updates, value)
        checks.required("params", params, "The progress step")
        if (horizon is None) != (state.steps_left is None):
            raise ValueError("A run cannot switch between having a `num_steps` and having none.")
        dtype = state.step_size.dtype
        loss = jnp.asarray(checks.required("value", subproblem.loss, "The progress step"), dtype)
        path = Path(subproblem, params, 0.0)
        _limit_the_metric(subproblem, path, dtype)
        loss, norm = _objective(subproblem, path, loss), _norm(subproblem, path, state.record.rate)

        left: Any = None if horizon is None else horizon - state.steps
        going: Any = True if left is None else left > 0
        if not checks.is_traced(going) and not going:
            warnings.warn(_FINISHED.format(horizon), stacklevel=2)

        going = going if subproblem._outlier is None else going & ~subproblem._outlier

        def boldness(age: jax.Array) -> Any:
            if left is None:
                return _BOLDNESS_WITHOUT_HORIZON
            return _BOLDNESS * jnp.sqrt(age / (age + jnp.maximum(left - 1, 0).astype(dtype)))

        restart = state.record.outdated & going
        record = trees.select(
            restart, regret.Record.blank(dtype)._replace(loss=state.record.loss), state.record
        )
        record = regret.observe(
            record, loss, norm, boldness, steps=state.steps, moved=state.step_size > 0
        )
        record = trees.select(going, record, state.record)
        step_size = trees.cast_like(schedule(state.steps), loss) * record.safe_rate(norm)
        step_size = jnp.where(going, step_size, 0)
        if left is not None:
            step_size *= jnp.maximum(left, 0).astype(dtype) / jnp.asarray(horizon, dtype)
        step_size = numerics.nan_unless(jnp.isfinite(loss + norm), step_size)

        moves = path.leaning(_NEWEST, step_size).updates(step_size)
        return moves, ProgressStepState(
            steps=optax.safe_increment(state.steps),
            step_size=step_size,
            restarts=state.restarts + restart.astype(jnp.int32),
            record=record,
            steps_left=None if left is None else left - 1,
            answer=_averaged(state.answer, path, moves, state.steps) if left is None else None,
        )

    return optax.GradientTransformationExtraArgs(init, update)


_FINISHED = (
    "This optimizer has taken its {} steps, and its updates are now zero. To train on, keep the "
    "state and pass a larger `num_steps`. For a run of unknown length, leave `num_steps` out."
)
