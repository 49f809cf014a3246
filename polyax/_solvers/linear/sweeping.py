"""The choice between the plain and the compiled form of a loop of `coordinate_descent`."""

import functools
from collections.abc import Callable
from typing import Any

from polyax._base import extras


def fastest(function: Callable[..., Any], entries: int) -> Callable[..., Any]:
    """A few entries are swept in less time than it takes to load Numba."""
    return _compiled(function) if entries > 24 and extras.has_numba() else function


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    from polyax._solvers.linear import compiled_sweeps

    return compiled_sweeps.compiled(function)
