"""Functions that a CPU computes in one way and an accelerator in another."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

ArrayFunction: TypeAlias = Callable[..., Sequence[jax.Array]]


def specialized(name: str, *, cpu: ArrayFunction, accelerator: ArrayFunction) -> ArrayFunction:
    """A function from arrays to arrays like them, whose body is chosen when it is lowered.

    `lax.platform_dependent` would trace both bodies, and leave two conditionals in the program.
    The result has no rules for `vmap` and `grad`.
    """

    def eagerly(*arrays: jax.Array) -> Sequence[jax.Array]:
        return cpu(*arrays) if jax.default_backend() == "cpu" else accelerator(*arrays)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(lambda *types: types)
    mlir.register_lowering(primitive, mlir.lower_fun(accelerator))
    mlir.register_lowering(primitive, mlir.lower_fun(cpu), platform="cpu")
    return primitive.bind
