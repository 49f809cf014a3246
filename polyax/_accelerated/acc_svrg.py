"""Acc-SVRG-G, which needs no strong convexity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._accelerated.coupling import Rates
from polyax._base import checks, random_keys, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.variance import Snapshot


class AccSvrgState(NamedTuple):
    """`sample` is one of the anchors so far, drawn with weights τ⁻² that add up to `weight`."""

    steps: jax.Array
    finished: jax.Array
    key: jax.Array
    leader: Tree
    anchor: Snapshot
    sample: Tree | None
    weight: jax.Array

    def eval_params(self, params: Tree) -> Tree:
        return self.anchor.point if self.sample is None else self.sample


def acc_svrg_g(
    smoothness: Scalar,
    num_batches: int,
    *,
    setting: str = "two_stage",
    output: str = "anchor",
    seed: Any = 0,
) -> Transformation:
    """Accelerated SVRG for a sum of smooth convex terms; it makes the gradient small too.

        y = τz + (1 − τ)(x̃ − ∇f(x̃) / L),    z ← z − (1 − τ) v / (Lτ)

    v is SVRG's gradient at y, and the anchor x̃ moves to y with probability p.

    Draw the batches uniformly and independently. `update` needs `params`, `grad_fn` and
    `full_grad_fn`, and its first call only takes the first full gradient. The state is three copies
    of the parameters, or four with a sampled output.

    Args:
        smoothness: L, which must hold for every batch.
        num_batches: n, the number of terms.
        setting: τ and p at step k.

            * "single_stage": p = 1/n and τ = 3 / (k/n + 6) (Theorem 6).
            * "two_stage": p = max{6 / (k + 8), 1/n} and τ = 3 / (p (k + 8)) (Theorem 7).
            * "low_accuracy": p = 1/n and τ = 1 − 1/√(n + 1) (Theorem 8). The method ends at its
              first new anchor, which is the answer, and later updates change nothing.
        output: What `eval_params` gives: the last "anchor", with the guarantee for the value, or a
            "sampled" one, with the guarantee for the gradient.
        seed: An integer or a JAX key.

    Example:
        The terms (x − 1)²/2 and (x − 5)²/2, whose sum is least at 3:

        >>> import jax, jax.numpy as jnp, numpy as np, polyax
        >>> tx = polyax.acc_svrg_g(smoothness=2.0, num_batches=2)
        >>> centres = jnp.array([1.0, 5.0])
        >>> @jax.jit
        ... def step(x, state, index):
        ...     updates, state = tx.update(
        ...         x - centres[index],
        ...         state,
        ...         x,
        ...         grad_fn=lambda y: y - centres[index],
        ...         full_grad_fn=lambda y: y - centres.mean(),
        ...     )
        ...     return x + updates, state
        >>> x = jnp.zeros(1)
        >>> state = tx.init(x)
        >>> for index in np.random.default_rng(0).integers(2, size=100):
        ...     x, state = step(x, state, index)
        >>> print(polyax.eval_params(state, x).round(2))
        [3.]

    Reference:
        Zhou, 2022, Algorithm 6.
    """
    smoothness = checks.scalar_in("smoothness", smoothness, checks.POSITIVE)
    num_batches = checks.count_in("num_batches", num_batches)
    checks.choice("setting", setting, "two_stage", "single_stage", "low_accuracy")
    stops = setting == "low_accuracy"
    sampled = checks.choice("output", output, "anchor", "sampled") == "sampled" and not stops

    def schedule(step: jax.Array) -> tuple[Rates, jax.Array]:
        count = trees.cast_like(num_batches, step)
        chance = jnp.maximum(6 / (step + 8), 1 / count) if setting == "two_stage" else 1 / count
        tau = {
            "two_stage": 3 / (chance * (step + 8)),
            "single_stage": 3 / (step / count + 6),
            "low_accuracy": 1 - (count + 1) ** -0.5,
        }[setting]
        bound = trees.cast_like(smoothness, step)
        return Rates(bound * tau / (1 - tau), 0.0, tau, (1 - tau) / bound), chance

    def init(params: Tree) -> AccSvrgState:
        anchor = Snapshot.blank(params)._replace(point=trees.copy(params))
        return AccSvrgState(
            steps=jnp.full((), -1, jnp.int32),
            finished=jnp.array(False),
            key=random_keys.start(seed),
            leader=trees.copy(params),
            anchor=anchor,
            sample=trees.copy(params) if sampled else None,
            weight=jnp.zeros((), trees.working_dtype(params)),
        )

    def update(
        updates: Tree, state: AccSvrgState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, AccSvrgState]:
        name = "Acc-SVRG-G"
        trees.check_same_shapes(updates, checks.required("params", params, name))
        grad_fn, full_grad_fn = checks.functions(extra_args, name, "grad_fn", "full_grad_fn")
        first = state.steps < 0
        step = state.steps.astype(state.weight.dtype)
        now, chance = schedule(step)
        key, (coin, lot) = random_keys.uniform(state.key, (2,), step.dtype)

        leader = now.mirror(state.leader, params, state.anchor.correct(updates, grad_fn, params))
        leader = trees.select(first, state.leader, leader)
        due = first | ((coin < chance) & ~state.finished)
        anchor = state.anchor.retaken(due, params, full_grad_fn, params)
        sample = state.sample
        weight = state.weight
        if sampled:
            weight += jnp.where(first, 0, now.share**-2)
            sample = trees.select(lot * weight < now.share**-2, state.anchor.point, sample)

        finished = state.finished | (stops & due & ~first)
        moves = trees.move_to(schedule(step + 1)[0].couple(leader, anchor), params)
        steps = optax.safe_increment(state.steps)
        following = AccSvrgState(steps, finished, key, leader, anchor, sample, weight)
        if not stops:
            return moves, following
        moves = trees.select(finished, jax.tree.map(trees.no_update, moves), moves)
        return moves, trees.select(state.finished, state, following)

    return optax.GradientTransformationExtraArgs(init, update)
