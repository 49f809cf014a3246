"""The optimizers. Each is built inside its step from traced settings, and so compiles once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import polyax
from benchmarks.accelerator import muon

_WARM_UP = 0.1  # of a run
_ADAM_B2 = 0.99  # batches as small as the races' want a longer average than GPT's 0.95


class Settings(NamedTuple):
    """What differs between the runs of one program. `auto` reads the number of steps alone."""

    num_steps: int | jax.Array
    rate: float | jax.Array = 1e-3
    weight_decay: float | jax.Array = 0.1


class Optimizer(NamedTuple):
    """`tuned` says whether a race searches for its rate."""

    name: str
    build: Callable[[Settings], optax.GradientTransformation]
    tuned: bool = False


def _matrices(params: optax.Params) -> optax.Params:
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


def _hidden_matrices(params: optax.Params) -> optax.Params:
    def is_hidden(path: jax.tree_util.KeyPath, leaf: jax.Array) -> bool:
        return path[0].key == "blocks" and path[-1].key == "kernel"

    return jax.tree.map_with_path(is_hidden, params)


def _as_experts_run_it(
    direction: optax.GradientTransformation, settings: Settings
) -> optax.GradientTransformation:
    """Adds clipping, decay of the matrices, and a rate that warms up and falls linearly to 0."""

    def rate(step: jax.Array) -> jax.Array:
        rising = (step + 1) / (_WARM_UP * settings.num_steps)
        falling = (settings.num_steps - step) / ((1 - _WARM_UP) * settings.num_steps)
        return settings.rate * jnp.clip(jnp.minimum(rising, falling), 0, 1)

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        direction,
        optax.add_decayed_weights(settings.weight_decay, _matrices),
        optax.scale_by_learning_rate(rate),
    )


def _adamw(settings: Settings) -> optax.GradientTransformation:
    return _as_experts_run_it(optax.scale_by_adam(b2=_ADAM_B2), settings)


def _muon(settings: Settings) -> optax.GradientTransformation:
    def labels(params: optax.Params) -> optax.Params:
        return jax.tree.map(lambda hidden: "muon" if hidden else "adam", _hidden_matrices(params))

    directions = {"muon": muon.scale_by_muon(), "adam": optax.scale_by_adam(b2=_ADAM_B2)}
    return _as_experts_run_it(optax.partition(directions, labels), settings)


def _optax_adamw(settings: Settings) -> optax.GradientTransformation:
    return optax.adamw(settings.rate, weight_decay=settings.weight_decay, mask=_matrices)


def _optax_muon(settings: Settings) -> optax.GradientTransformation:
    def axes(params: optax.Params) -> optax.Params:
        # Optax's default would iterate on the embeddings too.
        matrix = optax.contrib.MuonDimensionNumbers(reduction_axis=-2, output_axis=-1)
        return jax.tree.map(lambda hidden: matrix if hidden else None, _hidden_matrices(params))

    return optax.contrib.muon(
        settings.rate, weight_decay=settings.weight_decay, muon_weight_dimension_numbers=axes
    )


def _momo_adam(settings: Settings) -> optax.GradientTransformation:
    return polyax.momo_adam(settings.rate, weight_decay=settings.weight_decay)


def _auto(name: str, **options: str | int) -> Optimizer:
    return Optimizer(name, lambda settings: polyax.auto(settings.num_steps, **options))


ADAMW = Optimizer("adamw", _adamw, tuned=True)
MUON = Optimizer("muon", _muon, tuned=True)
OPTAX_ADAMW = Optimizer("optax.adamw", _optax_adamw)
OPTAX_MUON = Optimizer("optax.contrib.muon", _optax_muon)
MOMO_ADAM = Optimizer("momo_adam", _momo_adam)
AUTO_ADAM = _auto("auto-adam", preconditioner="adam")
AUTO_MUON = _auto("auto-muon", preconditioner="muon")
AUTO = _auto("auto")

ENTRANTS = (ADAMW, MUON, AUTO, AUTO_MUON)


def legend() -> str:
    return (
        "adamw and muon clip at 1, decay the matrices by 0.1, warm up and fall linearly. "
        f"muon iterates on stacks of hidden matrices in {muon.iteration_dtype()}.\n"
        "optax.adamw and optax.contrib.muon are bare. The latter iterates in float32.\n"
        "auto-adam and auto-muon are auto(steps, preconditioner=...)."
    )
