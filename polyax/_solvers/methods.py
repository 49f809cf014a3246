"""The methods of `solve`, by name."""

import difflib
import functools
from collections.abc import Callable
from typing import Any

from polyax._problems.base import Evaluation, Problem
from polyax._problems.linear import LinearProblem
from polyax._solvers import compiled, foreign, guarded, proximal_point, sparse, truncated_newton
from polyax._solvers.options import Epochs, Options
from polyax._solvers.recipes import PLANNERS

Method = Callable[[Problem, Evaluation, Options], Epochs]


def _auto(problem: Problem, start: Evaluation, options: Options) -> Epochs:
    if not isinstance(problem, LinearProblem):
        return (yield from guarded.run(problem, start, options))
    if truncated_newton.suits(problem, options):
        start = yield from truncated_newton.run(problem, start, options)
    return (yield from proximal_point.run(proximal_point.AUTO, problem, start, options))


def _optimizer(problem: Problem, start: Evaluation, options: Options) -> Epochs:
    if isinstance(problem, LinearProblem) and sparse.has_kernel(problem, options):
        return sparse.variance_reduced(problem, start, options)
    recipe, terms = PLANNERS[options.name](problem, options)
    return compiled.epochs(problem, start, recipe, terms.batches, options.rng)


METHODS: dict[str, Method] = {
    "auto": _auto,
    "snspp": functools.partial(proximal_point.run, proximal_point.SNSPP),
    "ss_acc_svrg": sparse.accelerated,
    "as_acc_svrg": sparse.accelerated,
    **dict.fromkeys(PLANNERS, _optimizer),
}


def find(method: Any, threads: int) -> tuple[str, Method]:
    if isinstance(method, str):
        if method not in METHODS:
            near = difflib.get_close_matches(method.lower(), METHODS, 1)
            hint = f' Did you mean "{near[0]}"?' if near else ""
            raise ValueError(f'There is no method "{method}".{hint} The names are {[*METHODS]}.')
        name, run = method, METHODS[method]
    elif callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        name, run = "optimizer", functools.partial(foreign.run, method)
    else:
        raise TypeError(
            '`method` must be a name such as "saga", or a transformation such as '
            f"`optax.adam(1e-2)`, but got {method!r}."
        )
    if threads > 1 and name not in ("auto", "as_acc_svrg"):
        raise ValueError(
            f'"{name}" has no use for `threads`. The parallel method is "as_acc_svrg".'
        )
    return name, run
