"""Polyak-type, implicit and accelerated optimizers for JAX and Optax."""

from polyax import plot, regularizers
from polyax._optimizers.polyak import momo, momo_adabelief, momo_adam, prox_sps, sps
from polyax._optimizers.proximal import prox_adagrad, prox_sgd
from polyax._stages.averaging import average_model
from polyax._stages.preconditioning import (
    precondition_by_adabelief,
    precondition_by_adagrad,
    precondition_by_adam,
    precondition_by_group,
)
from polyax._stages.regularization import proximal_weight_decay, regularize
from polyax._stages.steps import linear_step, truncated_step
from polyax._stages.subproblem import Subproblem
from polyax._sweep import Sweep, sweep
from polyax._wrappers.accumulate import accumulate
from polyax._wrappers.inspection import diagnostics, eval_params
from polyax._wrappers.skip_nonfinite import skip_nonfinite
from polyax._wrappers.truncate import truncate

__all__ = [
    "Subproblem",
    "Sweep",
    "accumulate",
    "average_model",
    "diagnostics",
    "eval_params",
    "linear_step",
    "momo",
    "momo_adabelief",
    "momo_adam",
    "plot",
    "precondition_by_adabelief",
    "precondition_by_adagrad",
    "precondition_by_adam",
    "precondition_by_group",
    "prox_adagrad",
    "prox_sgd",
    "prox_sps",
    "proximal_weight_decay",
    "regularize",
    "regularizers",
    "skip_nonfinite",
    "sps",
    "sweep",
    "truncate",
    "truncated_step",
]
