"""Functions that a CPU computes in one way and an accelerator in another."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

Arrays: TypeAlias = Sequence[jax.Array]
ArrayFunction: TypeAlias = Callable[..., Arrays]


def specialized(
    name: str,
    plain: ArrayFunction,
    *,
    cpu: ArrayFunction | None = None,
    accelerator: ArrayFunction | None = None,
) -> ArrayFunction:
    """The function `plain`, with another body for some devices, which is chosen when it is lowered.

    Each body must take any leading axes as a batch. The derivative is that of `plain`.
    `lax.platform_dependent` would trace all the bodies, and leave a conditional in the program.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda *types: jax.make_jaxpr(plain)(*types).out_avals)
    mlir.register_lowering(primitive, mlir.lower_fun(accelerator or plain))
    mlir.register_lowering(primitive, mlir.lower_fun(cpu or plain), platform="cpu")

    @jax.custom_batching.custom_vmap
    def of_any_batch(*arrays: jax.Array) -> Arrays:
        return list(primitive.bind(*arrays))

    @of_any_batch.def_vmap
    def with_one_more_axis(
        size: int, batched: list[bool], *arrays: jax.Array
    ) -> tuple[Arrays, list[bool]]:
        pairs = zip(arrays, batched, strict=True)
        stacks = [x if is_batched else jax.lax.broadcast(x, [size]) for x, is_batched in pairs]
        results = of_any_batch(*stacks)
        return results, [True] * len(results)

    @jax.custom_jvp
    def differentiable(*arrays: jax.Array) -> Arrays:
        return of_any_batch(*arrays)

    @differentiable.defjvp
    def derivative(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        return differentiable(*primals), list(jax.jvp(plain, primals, tangents)[1])

    return jax.jit(differentiable)
