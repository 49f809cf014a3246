"""What a step would cost on an H100.

The kernels, their bytes and the memory are the compiler's. The time is a model, in which a kernel
takes the longest of a launch, its bytes and its products. That ignores the L2 cache, and prices a
factorization, a convolution and a collective by their bytes alone.
"""

import pathlib
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.experimental import topologies

from benchmarks.accelerator.models import Model, count_parameters, parameter_shapes
from benchmarks.h100.hlo import Choice, Kernel, Program

_LAUNCH = 2e-6  # seconds
_BRANCH = 1e-5  # seconds for which the device idles while the host reads a condition
_BANDWIDTH = 2.8e12  # bytes a second, of the data sheet's 3.35e12
_FLOPS = {"half": 6e14, "tf32": 3e14, "exact": 5e13}


class Estimate(NamedTuple):
    """A usual step takes the cheapest branch of each conditional, and the worst the dearest.

    Bytes and memory are in copies of one device's parameters.
    """

    kernels: int
    collectives: int
    copies_moved: float
    usual_seconds: float
    worst_seconds: float
    temporary_copies: float
    compile_seconds: float


def seconds(kernel: Kernel) -> float:
    return max(_LAUNCH, kernel.bytes / _BANDWIDTH, kernel.flops / _FLOPS[kernel.arithmetic])


def total_seconds(kernels: Iterable[Kernel]) -> float:
    return sum(_BRANCH if kernel.name == "conditional" else seconds(kernel) for kernel in kernels)


def taken(launches: Iterable[Kernel | Choice], choose: Callable = min) -> Iterator[Kernel]:
    """The kernels that run if `choose` picks a branch by its time."""
    for launch in launches:
        if isinstance(launch, Kernel):
            yield launch
        else:
            yield Kernel("conditional", bytes=0)
            yield from choose((list(taken(x, choose)) for x in launch.branches), key=total_seconds)


def mesh_of(count: int) -> jax.sharding.Mesh:
    """H100s that are only described. A program for them compiles, but does not run."""
    description = pathlib.Path(__file__).with_name("device.txtpb").read_text()
    topology = topologies.get_topology_desc(
        "h100", "cuda", target_config=description, topology=f"1x1x{count}"
    )
    return jax.sharding.Mesh(np.array(topology.devices), "devices")


class Compiled(NamedTuple):
    program: jax.stages.Compiled
    seconds: float


def compiled_for(mesh: jax.sharding.Mesh, step: Callable, *arguments: optax.Params) -> Compiled:
    """The first argument is donated. The devices share the rows of each matrix."""

    def placed(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        sharding = jax.sharding.SingleDeviceSharding(mesh.devices[0])
        if mesh.size > 1:
            is_split = leaf.ndim > 1 and leaf.shape[-2] % mesh.size == 0
            spec = jax.P(*[None] * (leaf.ndim - 2), "devices") if is_split else jax.P()
            sharding = jax.NamedSharding(mesh, spec)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    jax.clear_caches()
    began = time.process_time()
    lowered = jax.jit(step, donate_argnums=0).lower(*jax.tree.map(placed, arguments))
    program = lowered.compile({"xla_gpu_autotune_level": "0"})  # tuning needs a device
    return Compiled(program, time.process_time() - began)


def _estimate(compiled: Compiled, parameter_bytes: float) -> Estimate:
    launches = list(Program.parse(compiled.program.as_text()).launches())
    usual = list(taken(launches, min))
    return Estimate(
        kernels=len(usual),
        collectives=sum(kernel.is_collective for kernel in usual),
        copies_moved=sum(kernel.bytes for kernel in usual) / parameter_bytes,
        usual_seconds=total_seconds(usual),
        worst_seconds=total_seconds(taken(launches, max)),
        temporary_copies=compiled.program.memory_analysis().temp_size_in_bytes / parameter_bytes,
        compile_seconds=compiled.seconds,
    )


def of_a_step(
    model: Model, optimizer: optax.GradientTransformation, mesh: jax.sharding.Mesh, whole: bool
) -> Estimate:
    """`update` and `apply_updates`. A `whole` step also finds the gradient."""
    tx = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[optax.Params, optax.OptState], given: optax.Params) -> tuple:
        params, state = carry
        loss, gradient = model.loss_and_gradient(params, given) if whole else given
        updates, state = tx.update(gradient, state, params, value=loss)
        return optax.apply_updates(params, updates), state

    params = parameter_shapes(model)
    given = jax.ShapeDtypeStruct((), np.float32), params
    if whole:
        given = jax.eval_shape(lambda: model.random_batch(0))
    compiled = compiled_for(mesh, step, (params, jax.eval_shape(tx.init, params)), given)
    return _estimate(compiled, 4 * count_parameters(model) / mesh.size)
