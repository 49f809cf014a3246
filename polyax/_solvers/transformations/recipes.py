"""Each optimizer's settings for a problem."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import optax

from polyax._accelerated.acc_svrg import acc_svrg_g
from polyax._accelerated.boosted_saga import bs_point_saga, bs_saga
from polyax._accelerated.boosted_svrg import bs_svrg
from polyax._accelerated.regularized_svrg import r_acc_svrg_g
from polyax._accelerated.small_gradient import m_ogm_g, ogm_g
from polyax._accelerated.triple_momentum import g_tm, nag, tm
from polyax._optimizers.amortized import am1_sgd, am2_sgd
from polyax._optimizers.implicit import prox_linear
from polyax._optimizers.moving_target import motaps, sp, taps
from polyax._optimizers.nonsmooth import ingd
from polyax._optimizers.polyak import momo, momo_adabelief, momo_adam, prox_sps, sps
from polyax._optimizers.proximal import prox_adagrad, prox_sgd
from polyax._optimizers.variance_reduced import saga, svrg
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Objective
from polyax._solvers import options as needs
from polyax._solvers.options import Options
from polyax._solvers.transformations.batched_sum import BatchedSum
from polyax._solvers.transformations.compiled import Recipe
from polyax._solvers.transformations.linear_saga import linear_saga
from polyax.regularizers._separable import Box, Boxed
from polyax.regularizers._sets import L2Ball, Simplex

Plan = tuple[Recipe, BatchedSum]
Planner = Callable[[Objective, Options], Plan]
BATCH_SIZE = 32


def _seed(options: Options) -> int:
    return int(options.rng.integers(2**31))


def _saga(problem: Objective, options: Options) -> Plan:
    terms = BatchedSum(problem, options, None)
    numbers = {"learning_rate": terms.rate(0.5), "regularizer": problem.regularizer}
    if isinstance(problem, LinearObjective):
        fixed = ("loss_shape", (terms.count, terms.size, *problem.origin.shape[1:]))
        return Recipe(linear_saga, numbers | {"loss": problem.losses.loss}, (fixed,)), terms
    return Recipe(saga, numbers, (("num_batches", terms.count),)), terms


def _svrg(problem: Objective, options: Options) -> Plan:
    terms = BatchedSum(problem, options, None)
    numbers = {"learning_rate": terms.rate(0.5), "period": terms.count}
    return Recipe(svrg, numbers | {"regularizer": problem.regularizer}), terms


def _noisy(
    make: Callable[..., optax.GradientTransformation], share: float, *, relative: bool = True
) -> Planner:
    """A method that takes the regularizer, and needs a falling learning rate to settle."""

    def plan(problem: Objective, options: Options) -> Plan:
        terms = BatchedSum(problem, options, BATCH_SIZE)
        rate = terms.rate(share) if relative else options.learning_rate or share
        numbers: dict[str, Any] = {"learning_rate": rate, "regularizer": problem.regularizer}
        if make is prox_linear:
            numbers["loss"] = needs.need_linear(problem, options.name).losses.loss
        if make is am2_sgd:
            numbers["seed"] = _seed(options)
        decays = options.learning_rate is None and terms.count > 1
        return Recipe(make, numbers, shuffled=True, decays=decays), terms

    return plan


def _sps(problem: Objective, options: Options) -> Plan:
    needs.need_smooth(problem, options.name, "prox_sps")
    terms = BatchedSum(problem, options, BATCH_SIZE)
    numbers = {"learning_rate": terms.rate(1.0)}
    decays = options.learning_rate is None
    return Recipe(sps, numbers, added=problem.regularizer, shuffled=True, decays=decays), terms


def _moving_target(make: Callable[..., optax.GradientTransformation]) -> Planner:
    def plan(problem: Objective, options: Options) -> Plan:
        needs.need_smooth(problem, options.name, "prox_sps")
        terms = BatchedSum(problem, options, 1)
        fixed = () if make is sp else (("num_examples", terms.count),)
        numbers = {"learning_rate": options.learning_rate or 1.0}
        if make is motaps:
            numbers = {"learning_rate": options.learning_rate or 0.9, "target_rate": 0.1}
        return Recipe(make, numbers, fixed, problem.regularizer), terms

    return plan


def _ingd(problem: Objective, options: Options) -> Plan:
    """The theorem's constants would not move within any number of epochs that can be run."""
    regularizer = problem.regularizer
    while hasattr(regularizer, "inner"):
        regularizer = regularizer.inner  # type: ignore[union-attr]
    if isinstance(regularizer, Box | Boxed | L2Ball | Simplex):
        raise ValueError('"ingd" takes no constraint. Use "auto" or "prox_sgd".')
    terms = BatchedSum(problem, options, BATCH_SIZE)
    numbers = {"learning_rate": terms.rate(1.0), "seed": _seed(options)}
    fixed = {"max_step": 1.0, "momentum": 0.9, "perturbation": 1e-8, "num_steps": 2**31 - 1}
    decays = options.learning_rate is None and terms.count > 1
    return Recipe(ingd, numbers, tuple(fixed.items()), problem.regularizer, decays=decays), terms


def _whole(problem: Objective, options: Options) -> BatchedSum:
    terms = BatchedSum(problem, options, math.inf)
    if terms.count > 1:
        raise ValueError(
            f'"{options.name}" takes full gradients, and so no `batch_size`. With batches, use '
            '"bs_svrg" or "acc_svrg_g".'
        )
    return terms


def _constants(terms: BatchedSum, strengths: np.ndarray) -> dict[str, Any]:
    smoothness = terms.smoothness_with(strengths)
    mu = float(strengths.min())
    if mu > smoothness:
        raise ValueError(
            f"`learning_rate` stands for 1 / L, and L cannot be below μ = {mu:g}. Leave it out, or "
            'use "saga".'
        )
    return {"smoothness": smoothness, "strong_convexity": mu}


def _triple_momentum(make: Callable[..., optax.GradientTransformation]) -> Planner:
    def plan(problem: Objective, options: Options) -> Plan:
        strengths = needs.need_strongly_convex(problem, options.name, "m_ogm_g")
        terms = _whole(problem, options)
        return Recipe(make, _constants(terms, strengths), added=problem.regularizer), terms

    return plan


def _small_gradient(make: Callable[..., optax.GradientTransformation]) -> Planner:
    def plan(problem: Objective, options: Options) -> Plan:
        strengths = needs.need_convex(problem, options.name)
        terms = _whole(problem, options)
        numbers = {"smoothness": terms.smoothness_with(strengths)}
        fixed = (("num_steps", max(options.max_epochs, 1)),)
        return Recipe(make, numbers, fixed, problem.regularizer), terms

    return plan


def _boosted(make: Callable[..., optax.GradientTransformation]) -> Planner:
    def plan(problem: Objective, options: Options) -> Plan:
        strengths = needs.need_strongly_convex(problem, options.name, "acc_svrg_g")
        terms = BatchedSum(problem, options, 1)
        numbers = _constants(terms, strengths)
        if make is bs_svrg:
            numbers |= {"period": 2 * terms.count, "seed": _seed(options)}
            return Recipe(make, numbers, added=problem.regularizer, passes=2), terms
        if make is bs_point_saga:
            linear = needs.need_linear(problem, options.name)
            if terms.size > 1 or strengths.ndim or linear.losses.coupled:
                raise ValueError(
                    '"bs_point_saga" has a proximal operator for batches of one row and one '
                    'strength, and none for `cross_entropy`. Use "bs_saga".'
                )
        return Recipe(make, numbers, (("num_batches", terms.count),), problem.regularizer), terms

    return plan


def _acc_svrg(make: Callable[..., optax.GradientTransformation]) -> Planner:
    def plan(problem: Objective, options: Options) -> Plan:
        strengths = needs.need_convex(problem, options.name)
        terms = BatchedSum(problem, options, 1)
        numbers = {"smoothness": terms.smoothness_with(strengths), "num_batches": terms.count}
        if make is r_acc_svrg_g:
            numbers["tolerance"] = max(problem.gradient_norm_for(options.accuracy), 1e-300)
        return Recipe(make, numbers | {"seed": _seed(options)}, added=problem.regularizer), terms

    return plan


# These take subgradients, and their step needs no true L.
ANY_LOSS = (
    *("prox_sgd", "prox_adagrad", "ingd", "sp", "taps", "motaps"),
    *("sps", "prox_sps", "momo", "momo_adam", "momo_adabelief"),
)

PLANNERS: dict[str, Planner] = {
    "saga": _saga,
    "svrg": _svrg,
    "prox_linear": _noisy(prox_linear, 10.0),
    "prox_sgd": _noisy(prox_sgd, 1.0),
    "prox_adagrad": _noisy(prox_adagrad, 1.0, relative=False),
    "sps": _sps,
    "prox_sps": _noisy(prox_sps, 1.0),
    "momo": _noisy(momo, 1.0),
    "momo_adam": _noisy(momo_adam, 0.1, relative=False),
    "momo_adabelief": _noisy(momo_adabelief, 0.1, relative=False),
    "sp": _moving_target(sp),
    "taps": _moving_target(taps),
    "motaps": _moving_target(motaps),
    "g_tm": _triple_momentum(g_tm),
    "tm": _triple_momentum(tm),
    "nag": _triple_momentum(nag),
    "ogm_g": _small_gradient(ogm_g),
    "m_ogm_g": _small_gradient(m_ogm_g),
    "bs_svrg": _boosted(bs_svrg),
    "bs_saga": _boosted(bs_saga),
    "bs_point_saga": _boosted(bs_point_saga),
    "acc_svrg_g": _acc_svrg(acc_svrg_g),
    "r_acc_svrg_g": _acc_svrg(r_acc_svrg_g),
    "am1_sgd": _noisy(am1_sgd, 0.1),
    "am2_sgd": _noisy(am2_sgd, 0.1),
    "ingd": _ingd,
}
