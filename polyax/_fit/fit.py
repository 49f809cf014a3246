"""The call that most users make."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import optax

from polyax._base.aliases import Tree
from polyax._fit import preparation, termination
from polyax._fit.call import Call
from polyax._fit.folder import resuming
from polyax._fit.folder.folder import Folder
from polyax._fit.hosts import Hosts
from polyax._fit.result import Fit
from polyax._fit.search import findings
from polyax._fit.search.journal import Log
from polyax._fit.search.search import Search
from polyax._leaves.description import Corrections

_KEPT = (
    "The best parameters so far are in this exception's `fit.params`. In a notebook or at a "
    "prompt, that is `sys.last_value.fit.params`."
)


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
    frozen: Tree = None,
    leaves: Corrections = None,
    optimizer: Callable[..., optax.GradientTransformation] | None = None,
    runs: int = 5,
    key: int | jax.Array = 0,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    micro_batches: int = 1,
    validate_every: int | None = None,
    log: Log | None = None,
    log_every: int | None = None,
    checkpoint_seconds: float = 300.0,
    data_axis: str | tuple[str, ...] | None = None,
    prefetch: int = 16,
    force_resume: bool = False,
) -> Fit:
    """Trains a model with nothing to tune, and returns the best parameters that it saw.

    It runs `auto`, and scores the parameters and their running average ten times. It then tries
    weight decay if the run overfitted, and a lower or a higher rate for as long as that helps. A
    run that falls behind is dropped early. All the runs share one compilation, and the same
    keys. Arrays and lists also give them the same batches. Your arrays are never changed.

    Ctrl-C and any error raise as usual, and the exception's `fit` holds the best parameters so far.
    With a `checkpoint_dir`, SIGTERM makes it save and raise `SystemExit`.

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
            overfitting. If the loss is then a surrogate, whose gradient is not its slope, one run
            is made, and its last parameters are returned.
        metric: `metric(params, batch)` returns the mean score of a batch, in any of the forms of
            the loss, and **lower is better**. By default it is the loss, with fixed keys, and with
            any counter in the model state at its last value. It and a `validation` function get
            the model state too if they need one more argument.
        model_state: What the model updates by itself, such as the statistics of batch norm.
        frozen: True for the leaves that do not train: a tree like the parameters, a prefix of it,
            or a function from the parameters to either.
        leaves: Corrections to what each leaf is taken for; see `describe`.
        optimizer: `optimizer(num_steps, scale=, weight_decay=)` returns a transformation, and gets
            the two keywords as traced scalars. By default `auto`, with a preconditioner that suits
            the model's shapes. The search starts from the values that the keywords have by default
            or by `functools.partial`.
        runs: The most runs that the search may start.
        key: An integer or a JAX key, which decides the batches and the keys of `loss_fn`.
        checkpoint_dir: A folder, or a `gs://` path, in which to save after each validation. The
            same call goes on from there, and one with more steps extends the run that won. It needs
            the extra `polyax[checkpoints]`.
        progress: Whether to show progress bars. By default, in a terminal or a notebook.
        micro_batches: Each batch is cut into this many parts, of which one is in memory at a time.
            If the loss is a mean over rows or tokens, the step is that of the whole batch. The
            model state goes through the parts in order.
        validate_every: The steps between two scores. By default a tenth of the run.
        log: `log(record)` gets a flat dict of numbers: "step", "run", "total_steps", "scale",
            "weight_decay", the last "step_size" and the optimizer's other `diagnostics`. The
            entries of the loss, "gradient_norm" and the flags of `auto` are means since the last
            record. After a validation it also has "score", "average_score" and the metric's other
            entries.
        log_every: The steps between two records. By default a hundredth of the run, at most 100.
        checkpoint_seconds: The longest time between two checkpoints.
        data_axis: The axes of the parameters' mesh over which batches are split. By default those
            named like "data" or "fsdp", or else the first that the parameters do not use.
        prefetch: How many batches may be read ahead of the device. The loader runs in the calling
            thread, and another dispatches the steps. 0 uses no thread, nor do several processes.
        force_resume: Goes on from `checkpoint_dir` even if that is from another call or in use, and
            takes a loader to give the data that it gave to a search that has finished.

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
    call = Call(**locals()).checked()
    hosts = Hosts(params)
    search = None
    try:
        with contextlib.ExitStack() as stack:
            notice = stack.enter_context(termination.noticed(checkpoint_dir is not None))
            folder = None
            if checkpoint_dir is not None:
                folder = Folder(checkpoint_dir, hosts, call.checkpoint_seconds, force_resume)
                stack.callback(folder.close)
            stack.enter_context(hosts.together())
            call.check_same(hosts)
            if folder is not None:
                folder.open()

            job = preparation.prepare(call, hosts, folder)
            prepared = Search(job)
            if folder is not None:
                resuming.attach(folder, call, job, prepared)

            search = prepared
            search.go_on(folder, notice)
            if folder is not None:
                folder.wait()
            result = search.result()
            findings.check_outcome(result, job.schedule.num_steps, search.standing.is_unranked)
            return result
    except BaseException as error:
        if search is not None:
            with contextlib.suppress(
                Exception
            ):  # which must not hide the first, if a device is lost
                vars(error)["fit"] = search.result()
                error.add_note(_KEPT)
        raise
