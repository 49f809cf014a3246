"""The constants of the accelerated methods, from L, μ and the number of terms.

Concrete settings are worked out in float64. The formulas are arranged not to cancel, so that traced
ones keep their digits in float32 too.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from polyax._accelerated.coupling import Rates
from polyax._base import checks, control_flow, numerics
from polyax._base.aliases import Scalar


def check_constants(
    smoothness: Scalar, strong_convexity: Scalar, instead: str
) -> tuple[Scalar, Scalar]:
    """L and μ with 0 < μ ≤ L. `instead` names a method for μ = 0."""
    smoothness = checks.scalar_in("smoothness", smoothness, checks.POSITIVE)
    mu = checks.scalar_in("strong_convexity", strong_convexity, checks.NONNEGATIVE)
    if checks.is_known_zero(mu):
        raise ValueError(
            f"This method needs `strong_convexity` above 0. Without it, use `{instead}`."
        )
    if checks.is_traced(smoothness) or checks.is_traced(mu):
        return smoothness, numerics.nan_unless((mu > 0) & (mu <= smoothness), mu)
    if mu > smoothness:
        raise ValueError(
            f"`strong_convexity` ({mu}) exceeds `smoothness` ({smoothness}), which no function "
            f"allows. The smoothness comes first. If you do not know μ, use `{instead}`."
        )
    return smoothness, mu


def as_float(count: Any) -> Scalar:
    return count.astype(float) if checks.is_traced(count) else float(count)


def _positive_root(increasing: Callable[[Scalar], Scalar], *inputs: Scalar) -> Scalar:
    """By bisection on its logarithm. It is traced if one of the `inputs` is."""
    xp = control_flow.namespace(inputs)
    zero = xp.asarray(0.0 * sum(inputs))
    root = xp.exp(control_flow.bisect(lambda log: increasing(xp.exp(log)), zero - 30, zero + 60))
    return root if xp is jnp else float(root)


def balanced(smoothness: Scalar, mu: Scalar, steps: Scalar, share: Scalar) -> Rates:
    """τ_x = (α + μ) / (α + L), with the α for which `(1 + μ/α)^(2 steps) (1 − share τ_x) = 1`.

    This is Proposition 2.3 for a share of 1, and Theorem A.3.1 and Proposition 8.1 for one step.
    """
    xp = control_flow.namespace(smoothness, mu, steps, share)
    kappa = smoothness / mu

    def excess(ratio: Scalar) -> Scalar:  # ratio = α / μ
        return share * (ratio + 1) / (ratio + kappa) + xp.expm1(-2 * steps * xp.log1p(1 / ratio))

    alpha = mu * _positive_root(excess, kappa, steps, share)
    return Rates(alpha, mu, (alpha + mu) / (alpha + smoothness), 1 / (alpha + smoothness))


def bs_svrg(smoothness: Scalar, mu: Scalar, period: Scalar, setting: str) -> Rates:
    """Propositions 2.1 to 2.3, with `τ_z = τ_x / μ − α (1 − τ_x) / (μ (L − μ))` simplified."""
    period = as_float(period)
    kappa = smoothness / mu
    if setting == "numerical":
        return balanced(smoothness, mu, period, 1.0)
    xp = control_flow.namespace(kappa, period)
    if setting == "well_conditioned":
        fits = period > 0.75 * kappa
        if not checks.is_traced(fits) and not fits:
            raise ValueError(
                f'The setting "well_conditioned" needs a `period` above 3κ/4 = {0.75 * kappa:g}. '
                'Use "numerical" or "analytic".'
            )
        smoothness = xp.where(fits, smoothness, xp.nan)
    spread = xp.where(kappa > 1, smoothness - mu, xp.inf)  # at κ = 1, τ_z multiplies zero

    # The ill-conditioned case.
    constant = 2 + math.sqrt(3)
    root = (constant * period * kappa) ** 0.5
    total = root + kappa - 1
    slack = root / (constant * kappa)
    ill_alpha = mu * (root - 1)
    ill_share = (root - slack) / total
    ill_descent = (kappa - 1 - slack * (total - 1)) / total

    # The well-conditioned case.
    base = 3 * kappa / (5 * kappa - 2)
    slack = 1 / (6 * period)
    well_alpha = 1.5 * smoothness - mu
    well_share = (1 - slack) * base
    well_descent = 1 - base * (1 + slack * (2.5 * kappa - 2))

    ill_conditioned = (setting == "analytic") & (period <= 0.75 * kappa)
    alpha = xp.where(ill_conditioned, ill_alpha, well_alpha)
    share = xp.where(ill_conditioned, ill_share, well_share)
    descent = xp.where(ill_conditioned, ill_descent, well_descent)
    return Rates(alpha, mu, share, descent / spread)


def bs_point_saga(smoothness: Scalar, mu: Scalar, count: int) -> Scalar:
    """The α of Theorem 3, from its cubic divided by (α/μ)³."""
    kappa = smoothness / mu
    quadratic = 4.0 * count - 6
    linear = count * (2 * kappa + 4) - 6
    constant = count * (kappa + 1) - 2

    def cubic(ratio: Scalar) -> Scalar:  # ratio = α / μ
        return 2 - (quadratic + (linear + constant / ratio) / ratio) / ratio

    return mu * _positive_root(cubic, kappa)
