"""Perturbed INGD, for functions that are neither smooth nor convex."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, random_keys, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._base.averages import mix


class IngdState(NamedTuple):
    """x, m, and the answer: x so far, and for good from the step `chosen`."""

    steps: jax.Array
    chosen: jax.Array
    key: jax.Array
    iterate: Tree
    momentum: Tree
    answer: Tree

    def eval_params(self, params: Tree) -> Tree:
        return self.answer


def _perturbation(key: jax.Array, direction: Tree, dtype: Any) -> Tree:
    """A uniform point of the sphere in d + 1 dimensions, less the last and the one along m."""
    leaves = jax.tree.leaves(direction)
    *keys, last = jax.random.split(key, len(leaves) + 1)

    def normal(key: jax.Array, leaf: jax.Array, axes: Any) -> jax.Array:
        for axis in axes:
            key = jax.random.fold_in(key, jax.lax.axis_index(axis))
        return jnp.zeros_like(leaf) + jax.random.normal(key, leaf.shape, leaf.dtype)

    draws = map(normal, keys, leaves, reductions.split_axes(leaves, None))
    noise = trees.structure(direction).unflatten(draws)
    length = jnp.sqrt(reductions.dot(noise, noise, dtype) + jax.random.normal(last, (), dtype) ** 2)
    along = numerics.divide(
        reductions.dot(noise, direction, dtype), reductions.dot(direction, direction, dtype)
    )
    return trees.combine((1 / length, noise), (-along / length, direction))


def ingd(
    learning_rate: Scalar,
    max_step: Scalar,
    momentum: Scalar,
    perturbation: Scalar,
    num_steps: int,
    *,
    lag: int = 0,
    seed: Any = 0,
) -> Transformation:
    """Finds an approximate Goldstein-stationary point of a Lipschitz function.

        m ← βm + (1 − β) ∇f(y),    x⁺ = x − m / (p ‖m‖ + q),    y uniform on [x, x⁺ + ζb]

    b is random, within the unit ball and orthogonal to the step, so that f is almost surely
    differentiable at y. This is a method of theory: it has a guarantee where others have none, but
    its constants are tiny, and it does not compete with them in training.

    `params` is y. `eval_params` gives the iterate of a step drawn uniformly in advance, or the
    latest until then. Steps past `num_steps` go on as before and leave that answer alone. `update`
    needs `params`. The state is three copies of the parameters.

    Args:
        learning_rate: 1 / q, the step size while m is small.
        max_step: 1 / p, which no step's length exceeds.
        momentum: β, in [0, 1).
        perturbation: ζ, at least 0.
        num_steps: T, the number of steps from which the answer is drawn.
        lag: K. The answer is the iterate this many steps before the one drawn.
        seed: An integer or a JAX key.

    Example:
        With the constants of the theorem:

        >>> import polyax
        >>> settings = polyax.ingd_settings(accuracy=0.5, radius=0.5, gradient_bound=1.0, gap=1.0)
        >>> tx = polyax.ingd(**settings)
        >>> settings["num_steps"]
        7268175

    Reference:
        Zhou, 2022, Algorithm 14 and Theorem 15.
    """
    learning_rate = checks.scalar_in("learning_rate", learning_rate, checks.POSITIVE)
    max_step = checks.scalar_in("max_step", max_step, checks.POSITIVE)
    momentum = checks.scalar_in("momentum", momentum, checks.FRACTION)
    perturbation = checks.scalar_in("perturbation", perturbation, checks.NONNEGATIVE)
    num_steps = checks.count_in("num_steps", num_steps)
    lag = checks.count_in("lag", lag, 0)

    def init(params: Tree) -> IngdState:
        trees.check_real(params)
        data, key = random_keys.split(random_keys.start(seed))
        chosen = jnp.maximum(jax.random.randint(key, (), 0, num_steps, jnp.int32) - lag, 0)
        steps = jnp.zeros((), jnp.int32)
        average = trees.zeros_like(params)
        return IngdState(steps, chosen, data, trees.copy(params), average, trees.copy(params))

    def update(
        updates: Tree, state: IngdState, params: Tree = None, **_: Any
    ) -> tuple[Tree, IngdState]:
        trees.check_same_shapes(updates, checks.required("params", params, "INGD"))
        dtype = trees.working_dtype(params)
        rate, longest, beta, zeta = (
            jnp.asarray(x, dtype) for x in (learning_rate, max_step, momentum, perturbation)
        )
        share = jnp.where(state.steps == 0, 1, 1 - beta)
        average = jax.tree.map(lambda old, new: mix(old, new, share), state.momentum, updates)
        size = 1 / (jnp.sqrt(reductions.dot(average, average, dtype)) / longest + 1 / rate)
        iterate = trees.combine((1.0, state.iterate), (-size, average))

        data, key = random_keys.split(state.key)
        data, part = random_keys.uniform(data, (), dtype)
        sideways = _perturbation(key, average, dtype)
        point = trees.combine(
            (1.0, state.iterate), (-part * size, average), (part * zeta, sideways)
        )
        answer = trees.select(state.steps < state.chosen, iterate, state.answer)
        steps = optax.safe_increment(state.steps)
        following = IngdState(steps, state.chosen, data, iterate, average, answer)
        return trees.move_to(point, params), following

    return optax.GradientTransformationExtraArgs(init, update)


def ingd_settings(
    accuracy: float, radius: float, gradient_bound: float, gap: float
) -> dict[str, Any]:
    """The arguments of `ingd` for which, with probability 3/5, `dist(0, ∂_δ f(answer)) ≤ ε`.

    Args:
        accuracy: ε, at most `gradient_bound`.
        radius: δ. The Goldstein subdifferential ∂_δ f is the convex hull of the gradients within δ.
        gradient_bound: G, a bound on f's Lipschitz constant and on the root mean square of a
            stochastic gradient.
        gap: Δ, a bound on `f(x₀) − inf f`.
    """
    names = ("accuracy", "radius", "gradient_bound", "gap")
    eps, delta, bound, gap = (
        float(checks.scalar_in(name, value, checks.POSITIVE))
        for name, value in zip(names, (accuracy, radius, gradient_bound, gap), strict=True)
    )
    if eps > bound:
        raise ValueError("`accuracy` exceeds `gradient_bound`, so every point is accurate enough.")
    memory = 64 * bound**2 / eps**2
    log = math.log(16 * bound / eps)
    lag = log / -math.log1p(-1 / memory)
    p = memory * log / delta
    q = 4 * bound * p
    steps = 2**16 * bound**3 * log / (eps**4 * delta) * max(gap, bound * delta / 8)
    if steps >= 2**31:
        raise ValueError(
            f"The theorem needs {steps:.1e} steps, more than `ingd` counts. Ask for less accuracy, "
            "or choose the constants yourself."
        )
    return {
        "learning_rate": 1 / q,
        "max_step": 1 / p,
        "momentum": 1 - 1 / memory,
        "perturbation": min((memory * log - lag) / p, eps**2 / (1020 * q * bound)),
        "num_steps": math.ceil(steps),
        "lag": math.ceil(lag),
    }
