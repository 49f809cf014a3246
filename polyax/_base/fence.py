"""The identity, through which no sharding spreads.

JAX has no function for Shardy's propagation barrier. `custom_partitioning` can stand in for one,
but puts a pointer into the program, so that the compilation cache never hits.
"""

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy
from jax.interpreters import mlir


def _lowering(context: mlir.LoweringRuleContext, array: ir.Value) -> list[ir.Value]:
    if not jax.config.values["jax_use_shardy_partitioner"]:
        return [array]
    no_direction = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 0)
    return [sdy.PropagationBarrierOp(array, no_direction).result]


_barrier = Primitive("propagation_barrier")
_barrier.def_impl(lambda array: array)
_barrier.def_abstract_eval(lambda array_type: array_type)
mlir.register_lowering(_barrier, _lowering)


@jax.custom_batching.custom_vmap
def _of_any_shape(array: jax.Array) -> jax.Array:
    return _barrier.bind(array)


@_of_any_shape.def_vmap
def _of_a_batch(size: int, batched: list[bool], arrays: jax.Array) -> tuple[jax.Array, bool]:
    return _of_any_shape(arrays), batched[0]


@jax.custom_jvp
def fence(array: jax.Array) -> jax.Array:
    return _of_any_shape(array)


@fence.defjvp
def _fence_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return fence(*primals), tangents[0]
