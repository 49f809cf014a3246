"""The call that most users make."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from polyax._base import checks, progress_bar, random_keys, trees
from polyax._base.aliases import Tree
from polyax._fit import batches, cost, findings, scoring
from polyax._fit.arrays import copied, digest, placed
from polyax._fit.checkpoints import Folder
from polyax._fit.loop import Plan, Progress, searching
from polyax._fit.model import Model, Weights
from polyax._fit.result import Fit
from polyax._fit.run import Settings, Stepper
from polyax._optimizers.auto import auto

_STRIDE_OPERATIONS, _LONGEST_STRIDE = 2e9, 1024  # between two returns to Python
_SAMPLE_OPERATIONS, _LARGEST_SAMPLE = 3e7, 256
_MOST_SETTLING_STEPS = 500


def fit(
    loss_fn: Callable[..., Any],
    params: Tree,
    data: Any = None,
    *,
    num_steps: int | None = None,
    epochs: float | None = None,
    batch_size: int | None = None,
    validation: Any = None,
    metric: Callable[..., Any] | None = None,
    model_state: Tree = None,
    frozen: Any = None,
    optimizer: Callable[..., optax.GradientTransformation] | None = None,
    runs: int = 5,
    key: int | jax.Array = 0,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Trains a model with nothing to tune, and returns the best parameters that it saw.

    It runs `auto`, and scores the parameters and their running average ten times. It then tries
    weight decay if the run overfitted, and a lower or a higher rate for as long as that helps. A
    run that falls behind is dropped half way. All the runs share one compilation, and the same
    keys. Arrays and lists also give them the same batches. Your arrays are never changed.

    Ctrl-C raises as usual, and the exception's `fit` holds the best parameters so far.

    Args:
        loss_fn: `loss_fn(params, batch, key)` returns the mean loss of a batch. With a
            `model_state`, `loss_fn(params, batch, key, model_state)` returns `(loss, model_state)`.
        params: The initial parameters, as any tree. Its floating-point arrays train.
        data: With `batch_size`, a tree of arrays with one row an example, shuffled each epoch.
            Without, an iterable of batches, in its own order. Or None, and then `batch` is None.
        num_steps: The length of one run.
        epochs: That length in passes over the data, in place of `num_steps`.
        batch_size: The rows in a batch.
        validation: Data of the same kind, or a function `validation(params)` that returns the
            score. By default the score is taken on a fixed sample of `data`, which cannot show
            overfitting.
        metric: `metric(params, batch)` returns the mean score of a batch, and **lower is better**.
            By default it is the loss, with fixed keys. It and a `validation` function get the
            model state too if they need one more argument.
        model_state: What the model updates by itself, such as the statistics of batch norm.
        frozen: True for the leaves that do not train: a tree like the parameters, a prefix of it,
            or a function from the parameters to either.
        optimizer: `optimizer(num_steps, scale=, weight_decay=)` returns a transformation, and gets
            the two keywords as traced scalars. By default `auto`, with a metric that suits the
            model's shapes, and with weight decay on the matrices only.
        runs: The most runs that the search may start.
        key: An integer or a JAX key, which decides the batches and the keys of `loss_fn`.
        checkpoint_dir: A folder in which to save after each validation. The same call goes on from
            there. It needs the extra `polyax[checkpoints]`.
        progress: Whether to show progress bars. By default, in a terminal or a notebook.

    Raises:
        RuntimeError: If every run diverged.

    Example:
        >>> import jax.numpy as jnp, numpy as np, polyax
        >>> inputs = np.random.default_rng(0).standard_normal((200, 2))
        >>> def loss_fn(params, batch, key):
        ...     return jnp.mean((batch[0] @ params - batch[1]) ** 2)
        >>> data = inputs, inputs @ [3.0, -40.0]
        >>> result = polyax.fit(loss_fn, jnp.zeros(2), data, epochs=50, batch_size=20, runs=1)
        >>> print(result.params.round(2))
        [  3. -40.]
    """
    runs = checks.whole_number("runs", runs)
    show = progress_bar.is_watched() if progress is None else checks.flag("progress", progress)
    bits = random_keys.start(key, "key")
    (bits, step_key), seed = random_keys.split(bits), bits.tolist()
    _, score_key = random_keys.split(bits)
    model = Model(loss_fn, params, model_state, frozen)
    source = batches.training(data, batch_size, seed)
    num_steps = _length(source, num_steps, epochs)
    if source.once and runs > 1:
        warnings.warn(findings.ONE_RUN.format(runs), stacklevel=2)
        runs = 1
    folder = None if checkpoint_dir is None else Folder(checkpoint_dir)

    first = next(iter(source.sample(1)))
    typical = (
        batch_size is not None or len({trees.structure(f.arrays) for f in source.sample(16)}) == 1
    )
    work = cost.operations(
        model.trace(jax.eval_shape(lambda f: f.batch(0), first), step_key, typical)
    )
    model.start = placed(model.start, (model.fixed, first))
    count = int(np.clip(max(num_steps / 200, _SAMPLE_OPERATIONS / work), 2, _LARGEST_SAMPLE))
    sample = source.sample(count)
    score = training_loss = scoring.of_batches(model, sample, None, score_key)
    if callable(validation) and not hasattr(validation, "__iter__"):
        if metric is not None:
            raise ValueError("`validation` is a function, which leaves `metric` no batch to score.")
        score = scoring.of_function(model, validation)
    elif validation is not None:
        held_out = batches.held_out(validation, data, batch_size, first).whole()
        score = scoring.of_batches(model, held_out, metric, score_key)
    elif metric is not None:
        score = scoring.of_batches(model, sample, metric, score_key)
    if (initial_loss := training_loss(model.start)) == math.inf:
        raise ValueError(findings.BAD_START)
    initial_score = initial_loss if score is training_loss else score(model.start)

    choice = None
    if optimizer is None:
        stored = folder and folder.header.get("metric")
        choice = stored or cost.choose_metric(model.start.trained, work, num_steps)
        optimizer = functools.partial(auto, mask=_matrices, **choice)
    stepper = Stepper(model, functools.partial(_build, optimizer, num_steps), step_key, first)
    stride = int(np.clip(_STRIDE_OPERATIONS / work, 1, _LONGEST_STRIDE))

    def settle(weights: Weights) -> Weights:
        steps = min(max(num_steps // 4, 20), _MOST_SETTLING_STEPS)
        return stepper.settled(
            weights, sample if source.once else source.stream(0, [steps], stride)
        )

    settling, validated = settle if model.stateful else None, validation is not None
    plan = Plan(stepper, source, score, settling, num_steps, validated, stride, show)
    now = Progress([], model.start, model.start, initial_score)

    def result() -> Fit:
        score, weights = now.winner()
        weights = copied(weights) if weights is model.start else weights
        params, state = model.params(weights.trained), model.state(weights.state)
        return Fit(params, state, score, tuple(now.runs), initial_score, _named(choice))

    with contextlib.ExitStack() as stack:
        if folder:
            stack.callback(folder.close)
            settings = {"num_steps": num_steps, "runs": runs, "key": seed, "metric": choice}
            folder.claim(settings | _identity(plan, model, initial_loss, initial_score, choice))
        try:
            moments = searching(plan, now, runs, folder)
            for now in moments:
                if len(now.runs) == 1 and (metric is not None or callable(validation)):
                    findings.check_direction(now.runs[0], initial_loss, initial_score)
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["fit"] = result()
            interrupt.add_note(findings.INTERRUPTED)
            raise
    findings.check_outcome(found := result(), num_steps)
    return found


def _length(source: batches.Source, num_steps: Any, epochs: Any) -> int:
    if (num_steps is None) == (epochs is None):
        given = "neither" if epochs is None else "both"
        raise ValueError(f"Pass one of `num_steps` and `epochs`. This call has {given}.")
    if epochs is None:
        return checks.whole_number("num_steps", num_steps)
    return source.steps_in(float(checks.scalar_in("epochs", epochs, checks.POSITIVE)))


def _matrices(params: Tree) -> Tree:
    """The leaves to decay. A model without a matrix has its vectors decayed."""
    rank = min(max(leaf.ndim for leaf in jax.tree.leaves(params)), 2)
    return jax.tree.map(lambda leaf: leaf.ndim >= rank, params)


def _build(optimizer: Any, num_steps: int, settings: Settings) -> Any:
    if not callable(optimizer):
        raise TypeError(
            "`optimizer` must be a function that builds a transformation for each run, such as "
            "`lambda num_steps, scale, weight_decay: optax.adamw(1e-3 * scale, "
            f"weight_decay=weight_decay)`, but got a {type(optimizer).__name__}."
        )
    return optimizer(num_steps, **settings._asdict())


def _named(choice: dict[str, Any] | None) -> str:
    if choice is None:
        return "your optimizer"
    return f"auto({', '.join(f'{name}={value!r}' for name, value in choice.items())})"


def _identity(plan: Plan, model: Model, loss: float, score: float, choice: Any) -> dict[str, Any]:
    """What tells this call from another. Functions are known by the numbers that they give."""
    carry = plan.stepper.start()
    found = {
        "params": digest((model.start.trained, model.fixed)),
        "model_state": digest(model.start.state),
        "data": plan.source.identity(),
        "the state of the optimizer": str(trees.layout(carry.optimizer)[1]),
    }
    if not plan.source.steady:
        return found
    if choice is None:
        for _ in range(3):
            carry = plan.stepper.advance(carry, Settings(1.0, 0.0), next(iter(plan.feeds(0, [1]))))
        found["optimizer"] = float(carry.rate)
    return found | {"loss_fn": loss, "validation": score}
