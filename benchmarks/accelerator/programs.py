"""One step of one optimizer on one model, compiled ahead of time with donated buffers."""

import concurrent.futures
import dataclasses
import functools
import os
import time
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from benchmarks.accelerator.models import Model, parameter_shapes
from benchmarks.accelerator.optimizers import Optimizer, Settings

_CORES_A_COMPILATION = 4


class Carry(NamedTuple):
    params: optax.Params
    state: optax.OptState


@dataclasses.dataclass(frozen=True)
class Program:
    """`compile_seconds` is for the step, and includes tracing."""

    model: Model
    init: jax.stages.Compiled
    step: jax.stages.Compiled
    compile_seconds: float

    def start(self, settings: Settings, seed: int = 0) -> Carry:
        return self.init(self.model.init(seed), settings)

    def advance(self, carry: Carry, settings: Settings, batches: Iterable[optax.Params]) -> Carry:
        """Uses up `carry`, and waits for the device only after the last batch.

        The loop is Python's, since XLA's convolutions on a CPU are very slow inside its own loops.
        """
        settings = jax.device_put(settings)
        for batch in batches:
            carry = self.step(carry, settings, batch)
        return jax.block_until_ready(carry)

    def carry_bytes(self) -> int:
        return self.step.memory_analysis().output_size_in_bytes

    def peak_bytes(self) -> int:
        """Arguments, results and temporaries by XLA's own account. A donated buffer counts once."""
        memory = self.step.memory_analysis()
        fresh_results = memory.output_size_in_bytes - memory.alias_size_in_bytes
        return memory.argument_size_in_bytes + fresh_results + memory.temp_size_in_bytes


class _Lowered(NamedTuple):
    init: jax.stages.Lowered
    step: jax.stages.Lowered
    seconds: float


def _lower(model: Model, optimizer: Optimizer) -> _Lowered:
    def init(params: optax.Params, settings: Settings) -> Carry:
        carry = Carry(params, optimizer.build(settings).init(params))
        # The step is compiled for strong types, which are what it returns.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)

    def step(carry: Carry, settings: Settings, batch: optax.Params) -> Carry:
        loss, gradient = model.loss_and_gradient(carry.params, batch)
        tx = optax.with_extra_args_support(optimizer.build(settings))
        updates, state = tx.update(gradient, carry.state, carry.params, value=loss)
        return Carry(optax.apply_updates(carry.params, updates), state)

    settings = Settings(num_steps=1)
    batch = jax.eval_shape(lambda: model.random_batch(0))
    lowered_init = jax.jit(init, donate_argnums=0).lower(parameter_shapes(model), settings)
    began = time.perf_counter()
    lowered_step = jax.jit(step, donate_argnums=0).lower(lowered_init.out_info, settings, batch)
    return _Lowered(lowered_init, lowered_step, time.perf_counter() - began)


def _compile(model: Model, lowered: _Lowered) -> Program:
    init = lowered.init.compile()
    began = time.perf_counter()
    step = lowered.step.compile()
    return Program(model, init, step, lowered.seconds + time.perf_counter() - began)


def compilations_at_once() -> int:
    """On a GPU, compiling one program after the other would take most of the benchmark's time."""
    return max((os.cpu_count() or 1) // _CORES_A_COMPILATION, 1)


_PROGRAMS: dict[tuple[Model, Optimizer], Program] = {}


def compile_all(model: Model, optimizers: tuple[Optimizer, ...]) -> dict[str, Program]:
    """The programs by name. Sections that have a model in common share them."""
    missing = [optimizer for optimizer in optimizers if (model, optimizer) not in _PROGRAMS]
    # Tracing holds Python's lock, so threads would only inflate its seconds. Compiling does not.
    lowered = [_lower(model, optimizer) for optimizer in missing]
    with concurrent.futures.ThreadPoolExecutor(compilations_at_once()) as pool:
        compiled = pool.map(functools.partial(_compile, model), lowered)
        for optimizer, program in zip(missing, compiled, strict=True):
            _PROGRAMS[model, optimizer] = program
    return {optimizer.name: _PROGRAMS[model, optimizer] for optimizer in optimizers}


def compile_one(model: Model, optimizer: Optimizer) -> Program:
    """A program that is not kept."""
    return _compile(model, _lower(model, optimizer))
