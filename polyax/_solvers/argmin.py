"""`argmin`, which brings a user's arguments into the form that `implicit_function` takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from polyax._base import checks, trees
from polyax._problems.penalty import by_feature
from polyax._solvers.implicit_function import Exact, Inputs, minimizer
from polyax._stages.regularization import check_regularizer
from polyax.losses import Loss
from polyax.losses._base import check_loss
from polyax.losses._bound import kind_of, outputs_of
from polyax.regularizers import Regularizer


def _holds_tracers(tree: object) -> bool:
    return any(map(checks.is_traced, jax.tree.leaves(tree)))


def _on_device(array: ArrayLike) -> jax.Array:
    return trees.widen(jnp.asarray(array if _holds_tracers(array) else np.asarray(array)))


def argmin(
    features: Any,
    targets: Any,
    loss: Loss,
    regularizer: Regularizer | None = None,
    *,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> tuple[jax.Array, jax.Array]:
    """The solution of a `linear_problem`, as a function that `jit`, `vmap` and `grad` accept.

    Under `jit` and `vmap`, `solve` runs in a host callback, in float64 and one problem after
    another. Data that are not traced reach it unrounded. The results have JAX's precision, and so
    has the derivative. That reaches the settings of the regularizer and of the loss, the weights,
    the offset, a regression's targets and the features. The hinge and quantile losses have none.

    A solve that fails warns as `solve` does and gives NaN, as does its derivative. So does a
    derivative whose linear system cannot be solved.

    Args:
        features: A matrix: dense, a JAX BCOO, or one of SciPy, which becomes a BCOO.
        targets: Numbers or booleans, as in `linear_problem`.
        loss: As in `linear_problem`.
        regularizer: As in `linear_problem`.
        intercept: As in `linear_problem`.
        sample_weight: As in `linear_problem`.
        offset: As in `linear_problem`.

    Returns:
        The parameters, and the intercept, which is zero if none is fitted.

    Example:
        >>> import jax, jax.numpy as jnp, polyax
        >>> def first(strength):
        ...     lasso = polyax.losses.squared(), polyax.regularizers.l1(strength)
        ...     return polyax.argmin(jnp.eye(2), jnp.array([4.0, 1.0]), *lasso)[0][0]
        >>> print(jnp.array(jax.jit(jax.value_and_grad(first))(2.0)).round(4))
        [ 2. -1.]
    """
    check_loss(loss)
    check_regularizer(regularizer)
    given = {"features": features, "targets": targets, "weights": sample_weight, "offset": offset}
    known = {name: array for name, array in given.items() if not _holds_tracers(array)}
    sparse = hasattr(features, "todense")
    intercept = checks.flag("intercept", intercept)
    if scipy.sparse.issparse(features):
        from jax.experimental.sparse import BCOO

        features = BCOO.from_scipy_sparse(features.astype(float))
    elif not sparse:
        features = np.asarray(features, float) if "features" in known else jnp.asarray(features)
    targets = np.asarray(targets) if "targets" in known else jnp.asarray(targets)
    targets = targets[:, 0] if targets.ndim == 2 and targets.shape[1] == 1 else targets
    if features.ndim != 2 or targets.shape[:1] != features.shape[:1]:
        raise ValueError(
            "`features` must be a matrix with one row for each of the `targets`, but their shapes "
            f"are {features.shape} and {targets.shape}."
        )
    # What the intercept absorbs is taken off first, so that JAX's precision serves for the rest.
    kind = kind_of(loss)
    means = np.zeros(features.shape[1])
    level = 0.0
    if intercept and "features" in known and not sparse:
        some_rows = features[:: 1 + len(features) // 256]
        means = np.median(some_rows, axis=0)
        features = features - means
    if "targets" in known and kind == "labels":
        targets = np.unique(targets, return_inverse=True)[1]
    elif "targets" in known and kind == "residuals" and intercept:
        level = targets.mean(axis=0, dtype=float)
        targets = targets - level
    weights = np.ones(len(targets)) if sample_weight is None else sample_weight
    inputs = Inputs(
        features if sparse else _on_device(features),
        jnp.asarray(1 * targets),  # booleans become integers
        _on_device(weights),
        None if offset is None else _on_device(offset),
        loss,
        by_feature(regularizer, (features.shape[1], *outputs_of(loss, targets))),
    )
    params, shift, _ = minimizer(Exact(intercept, known, means, level), inputs)
    return params, shift
