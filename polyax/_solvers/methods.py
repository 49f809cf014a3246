"""The methods of `solve`, by name."""

import difflib
import functools
from collections.abc import Callable

import optax

from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation, Objective
from polyax._solvers import accelerated_gradient, linear, sparse
from polyax._solvers.options import Epochs, Options, need_bounded_curvature
from polyax._solvers.transformations import compiled, self_tuning, users_own
from polyax._solvers.transformations.recipes import ANY_LOSS, PLANNERS

Method = Callable[[Objective, Evaluation, Options], Epochs]


def _auto(problem: Objective, start: Evaluation, options: Options) -> Epochs:
    if isinstance(problem, LinearObjective):
        return linear.auto(problem, start, options)
    method = self_tuning if problem.processes.count == 1 else accelerated_gradient
    return method.run(problem, start, options)


def _optimizer(problem: Objective, start: Evaluation, options: Options) -> Epochs:
    if options.name not in ANY_LOSS:
        need_bounded_curvature(problem, options.name)
    if isinstance(problem, LinearObjective) and sparse.has_kernel(problem, options):
        return sparse.variance_reduced(problem, start, options)
    recipe, terms = PLANNERS[options.name](problem, options)
    return compiled.epochs(problem, start, recipe, terms.batches, options.rng)


METHODS: dict[str, Method] = {
    "auto": _auto,
    "snspp": linear.snspp,
    "ss_acc_svrg": sparse.accelerated,
    "as_acc_svrg": sparse.accelerated,
    **dict.fromkeys(PLANNERS, _optimizer),
}
ON_THE_HOST = ("auto", "snspp", "ss_acc_svrg", "as_acc_svrg")


def find(
    method: str | optax.GradientTransformation, threads: int, problem: Objective
) -> tuple[str, Method]:
    if isinstance(method, str):
        if method not in METHODS:
            near = difflib.get_close_matches(method.lower(), METHODS, 1)
            hint = f' Did you mean "{near[0]}"?' if near else ""
            raise ValueError(f'There is no method "{method}".{hint} The names are {[*METHODS]}.')
        name = method
        run = METHODS[method]
    elif callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        name = "optimizer"
        run = functools.partial(users_own.run, method)
    else:
        raise TypeError(
            '`method` must be a name such as "saga", or a transformation such as '
            f"`optax.adam(1e-2)`, but got {method!r}."
        )
    if threads > 1 and name not in ("auto", "as_acc_svrg"):
        raise ValueError(f'"{name}" has no use for `threads`. "auto" and "as_acc_svrg" have.')
    if problem.processes.count > 1 and name not in ("auto", "snspp"):
        raise ValueError(
            f'"{name}" cannot work on rows that are spread over processes. Use "auto".'
        )
    return name, run
