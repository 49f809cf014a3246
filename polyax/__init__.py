"""Polyak-type, implicit and accelerated optimizers for JAX and Optax."""

from polyax import losses, plot, regularizers
from polyax._accelerated.acc_svrg import acc_svrg_g
from polyax._accelerated.boosted_saga import bs_point_saga, bs_saga
from polyax._accelerated.boosted_svrg import bs_svrg
from polyax._accelerated.regularized_svrg import r_acc_svrg_g
from polyax._accelerated.small_gradient import m_ogm_g, ogm_g
from polyax._accelerated.triple_momentum import g_tm, nag, tm
from polyax._auto.closing import progress_step
from polyax._auto.rate import Limit
from polyax._auto.sizes import precondition_by_size
from polyax._auto.weight import mark_outliers
from polyax._core import (
    Groups,
    Leaf,
    Path,
    Preconditioner,
    Step,
    StepRule,
    Subproblem,
    Weighing,
    precondition_with,
    stage,
    step_with,
)
from polyax._fit.fit import fit
from polyax._fit.mean import Mean
from polyax._fit.result import Fit
from polyax._leaves.description import describe
from polyax._optimizers.amortized import am1_sgd, am2_sgd
from polyax._optimizers.auto import auto
from polyax._optimizers.implicit import prox_linear, snspp
from polyax._optimizers.moving_target import motaps, motaps_rates, sp, taps
from polyax._optimizers.nonsmooth import ingd, ingd_settings
from polyax._optimizers.polyak import momo, momo_adabelief, momo_adam, prox_sps, sps
from polyax._optimizers.proximal import prox_adagrad, prox_sgd
from polyax._optimizers.soap import momo_soap, soap
from polyax._optimizers.variance_reduced import saga, svrg
from polyax._problems.finite_sum import finite_sum
from polyax._problems.linear import linear_problem
from polyax._problems.problem import Problem
from polyax._solvers.argmin import argmin
from polyax._solvers.regularization_path import solve_path
from polyax._solvers.solution import ConvergenceWarning, Solution
from polyax._solvers.solve import solve
from polyax._stages.averaging import average_model
from polyax._stages.clipping import clip_model
from polyax._stages.momentum import momentum
from polyax._stages.multipliers import precondition_by_group
from polyax._stages.muon import precondition_by_muon
from polyax._stages.preconditioning import (
    precondition_by_adabelief,
    precondition_by_adagrad,
    precondition_by_adam,
)
from polyax._stages.regularization import proximal_weight_decay, regularize
from polyax._stages.soap.stage import precondition_by_soap
from polyax._stages.steps import linear_step
from polyax._stages.truncation import truncated_step
from polyax._stages.variance import saga_gradient, svrg_gradient
from polyax._state import pickles as _pickles
from polyax._state.upgrade import upgrade
from polyax._sweep import Sweep, sweep
from polyax._wrappers.accumulate import accumulate
from polyax._wrappers.across_shards import across_shards
from polyax._wrappers.inspection import diagnostics, eval_params
from polyax._wrappers.skip_nonfinite import skip_nonfinite
from polyax._wrappers.tapped import tapped
from polyax._wrappers.truncate import truncate
from polyax._wrappers.with_loss import with_loss

_pickles.answer_to_earlier_names()

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "Groups",
    "Leaf",
    "Limit",
    "Mean",
    "Path",
    "Preconditioner",
    "Problem",
    "Solution",
    "Step",
    "StepRule",
    "Subproblem",
    "Sweep",
    "Weighing",
    "acc_svrg_g",
    "accumulate",
    "across_shards",
    "am1_sgd",
    "am2_sgd",
    "argmin",
    "auto",
    "average_model",
    "bs_point_saga",
    "bs_saga",
    "bs_svrg",
    "clip_model",
    "describe",
    "diagnostics",
    "eval_params",
    "finite_sum",
    "fit",
    "g_tm",
    "ingd",
    "ingd_settings",
    "linear_problem",
    "linear_step",
    "losses",
    "m_ogm_g",
    "mark_outliers",
    "momentum",
    "momo",
    "momo_adabelief",
    "momo_adam",
    "momo_soap",
    "motaps",
    "motaps_rates",
    "nag",
    "ogm_g",
    "plot",
    "precondition_by_adabelief",
    "precondition_by_adagrad",
    "precondition_by_adam",
    "precondition_by_group",
    "precondition_by_muon",
    "precondition_by_size",
    "precondition_by_soap",
    "precondition_with",
    "progress_step",
    "prox_adagrad",
    "prox_linear",
    "prox_sgd",
    "prox_sps",
    "proximal_weight_decay",
    "r_acc_svrg_g",
    "regularize",
    "regularizers",
    "saga",
    "saga_gradient",
    "skip_nonfinite",
    "snspp",
    "soap",
    "solve",
    "solve_path",
    "sp",
    "sps",
    "stage",
    "step_with",
    "svrg",
    "svrg_gradient",
    "sweep",
    "tapped",
    "taps",
    "tm",
    "truncate",
    "truncated_step",
    "upgrade",
    "with_loss",
]
