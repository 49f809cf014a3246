"""The choice between the plain and the compiled form of a loop of `coordinate_descent`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from polyax._base import extras

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def fastest(function: Callable[_Arguments, _Result], entries: int) -> Callable[_Arguments, _Result]:
    """A few entries are swept in less time than it takes to load Numba."""
    return _compiled(function) if entries > 24 and extras.has_numba() else function


@functools.cache
def _compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    from polyax._solvers.linear import compiled_sweeps

    return compiled_sweeps.compiled(function)
