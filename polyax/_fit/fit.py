"""The call that most users make."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from polyax._base import checks, progress_bar, random_keys
from polyax._base.aliases import Tree
from polyax._fit import cost, findings, identity, preparation
from polyax._fit.arrays import copied
from polyax._fit.batches import Position
from polyax._fit.checkpoints import Folder
from polyax._fit.data import Data
from polyax._fit.hosts import Hosts
from polyax._fit.logs import Journal
from polyax._fit.loop import Plan, Search
from polyax._fit.model import Model, Weights
from polyax._fit.result import Fit
from polyax._fit.run import Settings, Stepper
from polyax._fit.scoring import Judge
from polyax._optimizers.auto import auto

_STRIDE_OPERATIONS, _LONGEST_STRIDE = 2e9, 1024  # between two returns to Python
_MOST_SETTLING_STEPS = 500
_VALIDATIONS, _RECORDS, _LONGEST_SILENCE = 10, 100, 100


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
    micro_batches: int = 1,
    validate_every: int | None = None,
    log: Callable[[dict[str, Any]], Any] | None = None,
    log_every: int | None = None,
    checkpoint_seconds: float = 300.0,
    data_axis: str | tuple[str, ...] | None = None,
    prefetch: int = 16,
) -> Fit:
    """Trains a model with nothing to tune, and returns the best parameters that it saw.

    It runs `auto`, and scores the parameters and their running average ten times. It then tries
    weight decay if the run overfitted, and a lower or a higher rate for as long as that helps. A
    run that falls behind is dropped early. All the runs share one compilation, and the same
    keys. Arrays and lists also give them the same batches. Your arrays are never changed.

    Ctrl-C and any error raise as usual, and the exception's `fit` holds the best parameters so far.

    Under `jax.distributed`, every process makes the same call with its own share of the data, and
    all get one model. Their batches are laid end to end, and `batch_size` counts all their rows.

    Args:
        loss_fn: `loss_fn(params, batch, key)` returns the mean loss of a batch: a scalar, a `Mean`,
            or a dict of those whose entry "loss" trains. With a `model_state`,
            `loss_fn(params, batch, key, model_state)` returns `(loss, model_state)`. If it has a
            keyword `train`, that is True in a step and False in a score.
        params: The initial parameters, as any tree. Its floating-point arrays train.
        data: With `batch_size`, a tree of arrays with one row an example, shuffled each epoch.
            Without, an iterable of batches, in its own order. Or None, and then `batch` is None.
        num_steps: The length of one run.
        epochs: That length in passes over the data, in place of `num_steps`.
        batch_size: The rows in a batch.
        validation: Data of the same kind, or a function `validation(params)` that returns the
            score. By default the score is taken on a fixed sample of `data`, which cannot show
            overfitting.
        metric: `metric(params, batch)` returns the mean score of a batch, in any of the forms of
            the loss, and **lower is better**. By default it is the loss, with fixed keys, and with
            any counter in the model state at its last value. It and a `validation` function get
            the model state too if they need one more argument.
        model_state: What the model updates by itself, such as the statistics of batch norm.
        frozen: True for the leaves that do not train: a tree like the parameters, a prefix of it,
            or a function from the parameters to either.
        optimizer: `optimizer(num_steps, scale=, weight_decay=)` returns a transformation, and gets
            the two keywords as traced scalars. By default `auto`, with a preconditioner that suits
            the model's shapes, and with weight decay on the matrices only.
        runs: The most runs that the search may start.
        key: An integer or a JAX key, which decides the batches and the keys of `loss_fn`.
        checkpoint_dir: A folder, or a `gs://` path, in which to save after each validation. The
            same call goes on from there. It needs the extra `polyax[checkpoints]`.
        progress: Whether to show progress bars. By default, in a terminal or a notebook.
        micro_batches: Each batch is cut into this many parts, of which one is in memory at a time.
            The step is that of the whole batch.
        validate_every: The steps between two scores. By default a tenth of the run.
        log: `log(record)` gets a flat dict of numbers: "step", "run", "total_steps", "scale",
            "weight_decay", and the mean of each entry of the loss since the last record. After a
            validation it also has "score", "average_score" and the metric's other entries.
        log_every: The steps between two records. By default a hundredth of the run, at most 100.
        checkpoint_seconds: The longest time between two checkpoints.
        data_axis: The axes of the parameters' mesh over which batches are split. By default those
            named like "data" or "fsdp", or else the first that the parameters do not use.
        prefetch: How many batches a thread reads ahead from a slow loader. 0 uses no thread.

    Raises:
        RuntimeError: If every run diverged before it had improved on the start.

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
    runs, depth = checks.whole_number("runs", runs), checks.whole_number("prefetch", prefetch, 0)
    show = progress_bar.is_watched() if progress is None else checks.flag("progress", progress)
    period = float(checks.scalar_in("checkpoint_seconds", checkpoint_seconds, checks.NONNEGATIVE))
    if log is not None and not callable(log):
        raise TypeError(f"`log` must be a function of one dict, but got {log!r}.")
    bits = random_keys.start(key, "key")
    (bits, step_key), seed = random_keys.split(bits), bits.tolist()
    _, score_key = random_keys.split(bits)
    parts = checks.whole_number("micro_batches", micro_batches)
    hosts, kept = Hosts(params), list[Callable[[], Fit]]()

    with findings.keeping(kept), hosts.together(), contextlib.ExitStack() as stack:
        model = Model(loss_fn, params, model_state, frozen, parts)
        call: dict[str, Any] = {
            "num_steps": num_steps,
            "epochs": epochs,
            "batch_size": batch_size,
            "key": seed,
        }
        call |= {"runs": runs, "micro_batches": parts, "validate_every": validate_every}
        optional = {"data": data, "validation": validation, "metric": metric, "frozen": frozen}
        optional |= {"optimizer": optimizer, "checkpoint_dir": checkpoint_dir}
        call |= {name: (x is None, callable(x)) for name, x in optional.items()}
        hosts.check_same(call | {"log_every": log_every})
        hosts.check_replicas({"params": params, "model_state": model_state})
        folder = None if checkpoint_dir is None else Folder(checkpoint_dir, hosts, period)
        header = folder.header if folder else {}
        older = header.get("format") == 1
        options: dict[str, Any] = {
            "data_axis": data_axis,
            "depth": depth,
            "resumable": folder is not None,
        }
        data = Data(data, batch_size, seed, params=params, hosts=hosts, **options)
        num_steps = data.steps(num_steps, epochs)
        if data.source.once and runs > 1:
            warnings.warn(findings.ONE_RUN.format(runs), stacklevel=2)
            runs = 1
        validations = preparation.marks("validate_every", validate_every, num_steps, _VALIDATIONS)
        count = max(_RECORDS, num_steps // _LONGEST_SILENCE)
        records = preparation.marks("log_every", log_every, num_steps, count)

        survey = preparation.examine(model, data, step_key, data_axis is None, older)
        count = preparation.sample_size(survey.work, num_steps, None if older else batch_size)
        score_key = data.layout.placed(score_key)
        judge = Judge(model, data, hosts, validation, metric, score_key, count, num_steps)
        initial_score = preparation.initial_score(model, judge)

        choice = None
        if optimizer is None:
            choice = header.get("metric") or cost.choose(
                model.start.trained, survey.work, num_steps
            )
            choice = hosts.gather(choice)[0]
            optimizer = functools.partial(auto, mask=_matrices, **choice)
        make, logged = functools.partial(_build, optimizer, num_steps), any(hosts.gather(bool(log)))
        stepper = Stepper(model, make, data.layout, step_key, survey.names * logged)
        stride = int(np.clip(_STRIDE_OPERATIONS / survey.work, 1, _LONGEST_STRIDE))

        def settle(weights: Weights) -> Weights:
            steps = min(max(num_steps // 4, 20), _MOST_SETTLING_STEPS)
            hosts.gather()
            if data.source.once:
                return stepper.settled(weights, judge.sample.feeds)
            return stepper.settled(weights, data.feeds(Position(), [steps], stride))

        plan = Plan(
            *(stepper, data, judge, hosts, Journal(None if hosts.rank else log, survey.names)),
            settle=settle if model.clocks.learned else None,
            num_steps=num_steps,
            validations=validations,
            records=records if logged else set(),
            stride=stride,
            show=show and hosts.rank == 0,
        )
        search = Search(plan, model.start, initial_score)
        if folder:
            stack.callback(folder.close)
            call = {"num_steps": num_steps, "key": seed, "metric": choice}
            if not older:
                given = getattr(optimizer, "keywords", {}) if choice is None else {}
                plain = {k: x for k, x in given.items() if isinstance(x, bool | int | float | str)}
                call["the arguments of the optimizer"] = plain
            identity.attach(folder, plan, model, search, call)
        kept.append(functools.partial(_result, model, search, choice))
        for run in search.go_on(runs, folder):
            if len(search.runs) == 1 and run.steps == 1 and run.end == "diverged":
                preparation.check_start(model, judge)
            if len(search.runs) == 1 and (metric is not None or judge.by_function):
                findings.check_direction(run, search.initial_score)
        if folder:
            folder.finish()
        findings.check_outcome(result := kept[0](), num_steps)
    return result


def _result(model: Model, search: Search, choice: dict[str, Any] | None) -> Fit:
    score, weights = search.winner()
    weights = copied(weights) if weights is model.start else weights
    params, state = model.params(weights.trained), model.state(weights.state)
    return Fit(params, state, score, tuple(search.runs), search.initial_score, _named(choice))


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
