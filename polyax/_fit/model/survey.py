"""What tracing the gradient shows, before the first step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.data.feed import KEPT_BATCHES, Feed
from polyax._fit.data.streams import Data
from polyax._fit.mean import value_of
from polyax._fit.model import clocks, cost, gradient, jaxprs, parts
from polyax._fit.model.clocks import Clocks
from polyax._fit.model.model import Model, Weights


class Survey(NamedTuple):
    """The facts of one step.

    Attributes:
        work: That of the gradient.
        unreached: The leaves that the loss ignores.
        names: Those of the loss's entries.
        clocks: Those of the model state.
        in_float16: Whether the gradient passes through that type.
    """

    work: cost.Work
    unreached: set[int]
    names: list[str]
    clocks: Clocks
    in_float16: bool


def of_feed(model: Model, feed: Feed, key: jax.Array, micro_batches: int) -> Survey:
    leaf_count = len(jax.tree.leaves(model.start.trained))
    gradients = []

    def traced(weights: Weights, fixed: list[jax.Array], feed: Feed, key: jax.Array) -> Tree:
        part = parts.first(feed.batch(0), micro_batches)
        result = gradient.of_part(model, weights, fixed, part, key, set(range(leaf_count)))
        gradients.append(result)
        return result.state, value_of(result.entries["loss"]), result.slope

    jaxpr = jax.make_jaxpr(traced)(model.start, model.fixed, feed, key).jaxpr
    return Survey(
        work=cost.Work(*(micro_batches * amount for amount in cost.work_of(jaxpr))),
        unreached=gradients[0].unreached,
        names=list(gradients[0].entries),
        clocks=clocks.find(jaxpr, leaf_count, model.start.state, len(model.fixed)),
        in_float16=any(map(_casts_to_float16, jaxprs.equations(jaxpr))),
    )


def _casts_to_float16(equation: jaxprs.Equation) -> bool:
    """The loss and the weights are at least float32, so a gradient in float16 has been cast."""
    return equation.params.get("new_dtype") == jnp.float16


def prepare(
    model: Model,
    data: Data,
    key: jax.Array,
    *,
    micro_batches: int,
    may_unsplit: bool,
    first_batch_decides: bool,
) -> Survey:
    """Puts the model on the devices, traces it, and freezes the leaves that no batch reaches.

    A loader may hold any batch, so its idle leaves keep their state, and are only held still.
    """
    model.place(data.layout.placed)
    try:
        survey = of_feed(model, data.first, key, micro_batches)
    except Exception:
        if not may_unsplit or not data.layout.axes:
            raise
        data.unsplit()  # a loss that was written for explicit shardings and a whole batch
        survey = of_feed(model, data.first, key, micro_batches)
    _check_whole_numbers(model, data, key, micro_batches)
    model.clocks = survey.clocks
    model.idle = set(survey.unreached)

    kinds = data.kinds()
    if first_batch_decides and model.idle:
        kinds = iter(()) if _have_one_structure(data) else None
    for feed in kinds if kinds is not None and model.idle else ():
        model.idle &= of_feed(model, feed, key, micro_batches).unreached
        if not model.idle:
            break
    all_idle = len(model.idle) == len(jax.tree.leaves(model.start.trained))
    if kinds is not None or all_idle:
        model.freeze_idle(data.layout.placed)
    return survey


def _check_whole_numbers(model: Model, data: Data, key: jax.Array, micro_batches: int) -> None:
    """An integer that the loss can use as a float may be a setting, or a weight typed as `0`."""
    for path, variant in model.whole_numbers().items():
        variant.place(data.layout.placed)
        try:
            has_a_gradient = not of_feed(variant, data.first, key, micro_batches).unreached
        except Exception:  # the loss needs it as an integer, such as for a shape
            continue
        if has_a_gradient:
            raise TypeError(
                f"`params{path}` is an integer, which would not train. Write it as a float, such "
                "as 0.0. If it is a setting, mark it in `frozen`."
            )


def _have_one_structure(data: Data) -> bool:
    sample = data.spread(KEPT_BATCHES) if data.source.steady else [data.first]
    return len({trees.structure(feed.arrays) for feed in sample}) == 1
