"""Compiles a kernel with Numba, and keeps its machine code on disk for later processes.

Numba's own cache has two gaps, which this module closes. It notices a change only in the file that
defines a kernel, though the machine code also holds helpers and constants from other files. And it
raises on a file that was cut short, as by a full disk.
"""

import functools
import hashlib
import importlib.resources
import pickle
import types
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# All that a kernel calls or reads must be defined directly in one of these packages.
_SOURCE_PACKAGES = ("polyax._solvers", "polyax._solvers.linear", "polyax._solvers.sparse")


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The function as machine code, to be called from Python and not from another kernel."""
    versioned = _with_suffix(function, _sources_digest())
    try:
        kernel = numba.njit(cache=True, **_SETTINGS)(versioned)
    except RuntimeError:  # there is no folder to keep the machine code in
        return numba.njit(**_SETTINGS)(function)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return kernel(*arguments, **keywords)
        except (EOFError, pickle.UnpicklingError):
            # Numba failed to read its cache, so the kernel has not yet touched its arguments.
            _empty_cache(versioned)
            return kernel(*arguments, **keywords)

    return call


@functools.cache
def _sources_digest() -> str:
    digest = hashlib.sha256()
    for package in _SOURCE_PACKAGES:
        files = importlib.resources.files(package).iterdir()
        for file in sorted(files, key=lambda file: file.name):
            if file.name.endswith(".py") and file.is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def _with_suffix(function: Callable[..., _Result], suffix: str) -> Callable[..., _Result]:
    """A copy under a longer name. Numba names a function's cache files after the function."""
    copy = types.FunctionType(
        function.__code__,
        function.__globals__,
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    copy.__qualname__ = f"{function.__qualname__}_{suffix}"
    return copy


def _empty_cache(function: Callable[..., object]) -> None:
    """Has Numba write an empty index for the function.

    `recompile` does that first. On a new dispatcher it then has nothing to compile, and it leaves
    alone the code that other threads are running.
    """
    numba.njit(cache=True, **_SETTINGS)(function).recompile()
