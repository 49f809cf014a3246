"""`solve` as a JAX function, with derivatives from the implicit function theorem.

In variables scaled so that every column has the same curvature, the solution is a fixed point
x = prox(x − ∇f(x)). With J the Jacobian of `prox`, H the Hessian of f, and b the change of the
right side at a fixed x, the derivative is `b + Ju`, where

    (J − J² + JHJ) u = J (b − Hb).

That system is symmetric and positive semidefinite, so its transpose for `grad` is itself. Like the
problem, it is solved on the host and in float64, since float32 cannot hold its condition.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from polyax._base import checks, trees
from polyax._implicit.semismooth_newton import conjugate_gradients
from polyax._problems import inputs as reading
from polyax._problems import matrices, operators
from polyax._problems.linear import linear_problem
from polyax._problems.penalty import by_feature, penalty_of
from polyax._solvers.solve import solve
from polyax._stages.regularization import check_regularizer
from polyax.losses import Loss
from polyax.losses._base import Kinked, check_loss
from polyax.losses._bound import RowLosses, kind_of, outputs_of
from polyax.regularizers import Regularizer


class _Inputs(NamedTuple):
    features: Any
    targets: Any
    weights: Any
    offset: Any
    loss: Loss
    regularizer: Regularizer | None


@dataclasses.dataclass(frozen=True, eq=False)
class _Exact:
    """What JAX's precision must not round.

    Attributes:
        intercept: Whether there is one.
        arrays: Those of `_Inputs` that are not traced, by name, as the user gave them.
        means: What was taken off JAX's copy of the features.
        level: What was taken off its copy of the targets.
    """

    intercept: bool
    arrays: dict[str, Any]
    means: np.ndarray
    level: Any


def _settings(inputs: _Inputs) -> tuple[Loss, Regularizer | None]:
    """A regularizer that was built from traced numbers has NaN for one that is out of range."""
    parts = jax.tree.map(lambda x: np.asarray(x, float)[()], (inputs.loss, inputs.regularizer))
    if any(np.isnan(setting).any() for setting in jax.tree.leaves(parts)):
        raise ValueError("A setting of the loss or of the regularizer is out of its range.")
    return parts


def _solve_on_the_host(exact: _Exact, inputs: _Inputs) -> tuple[np.ndarray, ...]:
    """The parameters, the intercept, and the intercept for JAX's copy of the data."""
    features, targets, weights, offset, *_ = inputs._replace(**exact.arrays)
    options = {"intercept": exact.intercept, "sample_weight": weights, "offset": offset}
    found = solve(linear_problem(features, targets, *_settings(inputs), **options))
    parts = (
        found.params,
        found.intercept,
        found.intercept + exact.means @ found.params - exact.level,
    )
    return tuple(np.asarray(part + (0.0 if found.converged else np.nan)) for part in parts)


def _call(
    host: Callable[..., Any], shapes: Any, dtype: Any, *arguments: Any
) -> tuple[jax.Array, ...]:
    """A callback's thread does not see `jax.enable_x64`, so 64 bits travel as pairs of words."""
    leaves = jax.tree.leaves(arguments)
    structure = trees.structure(arguments)
    if not any(map(checks.is_traced, leaves)):
        return tuple(jnp.asarray(x, dtype) for x in host(*arguments))
    dtypes = [jnp.result_type(leaf) for leaf in leaves]

    def split(array: Any) -> Any:
        wide = array.dtype.itemsize == 8
        return jax.lax.bitcast_convert_type(array, jnp.uint32) if wide else array

    def on_words(words: list[Any]) -> Any:
        pairs = zip(map(np.asarray, words), dtypes, strict=True)
        found = host(
            *structure.unflatten(x.view(t)[..., 0] if t.itemsize == 8 else x for x, t in pairs)
        )
        return tuple(np.array(x, dtype, order="C")[..., None].view(np.uint32) for x in found)

    results = tuple(
        jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), jnp.uint32) for shape in shapes
    )
    found = jax.pure_callback(
        on_words, results, [split(jnp.asarray(x)) for x in leaves], vmap_method="sequential"
    )
    return tuple(jax.lax.bitcast_convert_type(x, dtype).reshape(x.shape[:-1]) for x in found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _argmin(exact: _Exact, inputs: _Inputs) -> tuple[jax.Array, ...]:
    outputs = outputs_of(inputs.loss, inputs.targets)
    shapes = (inputs.features.shape[1], *outputs), outputs, outputs
    dtype = trees.working_dtype((inputs.features, inputs.targets))
    needed = _Inputs._make(None if k in exact.arrays else x for k, x in inputs._asdict().items())
    return _call(functools.partial(_solve_on_the_host, exact), shapes, dtype, needed)


def _on_device(array: Any) -> jax.Array:
    traced = any(map(checks.is_traced, jax.tree.leaves(array)))
    return trees.widen(jnp.asarray(array if traced else np.asarray(array)))


def _shifted(linear: jax.Array, inputs: _Inputs) -> jax.Array:
    if inputs.offset is None:
        return linear
    return linear + inputs.offset.reshape(len(linear), *[-1] * (linear.ndim - 1))


def _labels(inputs: _Inputs) -> jax.Array:
    """The targets as the loss takes them. Labels are numbered in sorted order, as `solve` does."""
    loss = inputs.loss
    targets = inputs.targets
    if kind_of(loss) != "labels":
        return targets
    targets = jax.lax.stop_gradient(targets)
    used = jnp.where(inputs.weights > 0, targets, targets[jnp.argmax(inputs.weights)])
    (count,) = outputs_of(loss, targets) or (2,)
    classes, all_classes = (jnp.unique(x, size=count, fill_value=x.max()) for x in (used, targets))
    classes = jnp.where(classes[-1] > classes[-2], classes, all_classes)
    return jnp.minimum(jnp.searchsorted(classes, targets), count - 1)


def _system_on_the_host(intercept: bool, inputs: _Inputs, *arrays: Any) -> tuple[np.ndarray]:
    """The u of the module's system, or NaN if it has none, as where the minimizer is not unique."""
    outputs, means, scales, ahead, steps, target = (np.asarray(x, float) for x in arrays)
    if not np.isfinite(outputs.sum() + target.sum()):
        return (target + np.nan,)
    (loss, regularizer) = _settings(inputs)
    matrix = reading.matrix_of(inputs.features)
    weights = np.asarray(inputs.weights, float)
    penalty = penalty_of(regularizer, target[:-1].shape, True)
    curvature = RowLosses(
        loss, np.asarray(inputs.targets, float), weights / weights.sum()
    ).curvature(outputs)
    matrix, rest = (
        (matrix - means, 0 * means) if isinstance(matrix, np.ndarray) else (matrix, means)
    )

    def jacobian(vector: np.ndarray) -> np.ndarray:
        image = penalty.prox_derivative(scales * ahead, steps, scales * vector) / scales
        return np.concatenate([image[:-1], image[-1:] * intercept])

    def system(vector: np.ndarray) -> np.ndarray:
        point = scales * (image := jacobian(vector))
        duals = curvature.times(matrix @ point[:-1] + point[-1] - rest @ point[:-1])
        pull = matrix.T @ duals - np.multiply.outer(rest, duals.sum(axis=0))
        return image + jacobian(scales * np.concatenate([pull, duals.sum(axis=0)[None]]) - image)

    rounding = float(np.finfo(arrays[-1].dtype).eps)
    with np.errstate(all="ignore"):
        most = 20 * target.size + 100
        found = conjugate_gradients(
            system, target, matrices.dot, tolerance=10 * rounding, max_iterations=most
        )
        solved = np.linalg.norm(system(found) - target) <= 10 * rounding**0.5 * np.linalg.norm(
            target
        )
    return (found if solved else found + np.nan,)


@_argmin.defjvp
@jax.default_matmul_precision("highest")
def _argmin_jvp(exact: _Exact, primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> Any:
    (inputs,) = primals
    (changes,) = tangents
    intercept = exact.intercept
    if isinstance(inputs.loss, Kinked):
        raise TypeError(f"`argmin` has no derivative under {inputs.loss}, which has a kink.")
    params, _, shift = found = _argmin(exact, inputs)
    features = inputs.features
    dtype = params.dtype
    # A row whose loss has vanished has no say in the scales, however far out its cells are.
    slopes = inputs.loss.derivative(
        _shifted(features @ params + shift[None], inputs), _labels(inputs)
    )
    counts = (slopes != 0).reshape(len(slopes), -1).any(axis=1)
    shares = jax.lax.stop_gradient(inputs.weights * (counts | ~counts.any())).astype(dtype)
    shares /= shares.sum()
    means = shares @ features if intercept else jnp.zeros(len(params), dtype)
    if isinstance(features, jax.Array):
        squares = shares @ (features - means) ** 2
    else:
        squares = shares @ type(features)(
            (features.data**2, features.indices), shape=features.shape
        )
    takes_metric = operators.has_scaled_prox(inputs.regularizer, params)
    squares = jnp.where(squares > 0, squares, 1) if takes_metric else 0 * squares + squares.mean()
    scales = jax.lax.rsqrt(jnp.append(squares, 1)).reshape(-1, *[1] * (params.ndim - 1))
    point = jnp.concatenate([params, (shift + means @ params)[None]]) / scales
    steps = jnp.broadcast_to(scales**2, point.shape) if takes_metric else scales.ravel()[0] ** 2

    def unpack(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = scales * point
        return point[:-1], (point[-1] - means @ point[:-1]) * intercept

    def outputs(point: jax.Array, inputs: _Inputs) -> jax.Array:
        params, shift = unpack(point)
        return _shifted(inputs.features @ params + shift[None], inputs)

    def mean_loss(point: jax.Array, inputs: _Inputs) -> jax.Array:
        losses = inputs.loss.value(outputs(point, inputs), _labels(inputs))
        return inputs.weights @ losses.reshape(len(losses), -1).sum(axis=1) / inputs.weights.sum()

    def prox(point: jax.Array, regularizer: Regularizer | None) -> jax.Array:
        moved = operators.prox(
            regularizer, scales[:-1] * point[:-1], steps[:-1] if takes_metric else steps
        )
        return jnp.concatenate([moved / scales[:-1], point[-1:] * intercept])

    gradient, hessian = jax.linearize(lambda x: jax.grad(mean_loss)(x, inputs), point)
    _, jacobian = jax.linearize(lambda x: prox(x, inputs.regularizer), point - gradient)
    _, push = jax.jvp(
        lambda i: prox(point - jax.grad(mean_loss)(point, i), i.regularizer), (inputs,), (changes,)
    )

    def system(vector: jax.Array) -> jax.Array:
        image = jacobian(vector)
        return image + jacobian(hessian(image) - image)

    def invert(_: Any, target: jax.Array) -> jax.Array:
        arrays = outputs(point, inputs), means, scales, point - gradient, steps, target
        host = functools.partial(_system_on_the_host, intercept)
        return _call(
            host, [target.shape], dtype, inputs._replace(targets=_labels(inputs)), *arrays
        )[0]

    rest = jax.lax.custom_linear_solve(
        system, jacobian(push - hessian(push)), invert, symmetric=True
    )
    # A mask of zeros in J must not hide that the solve has failed.
    moved, shifted = unpack((push + jacobian(rest)) * (1 + 0 * params.sum()))
    own = shifted - exact.means.astype(dtype) @ moved
    if (
        kind_of(inputs.loss) == "labels" and params.ndim > 1
    ):  # `solve` centres what the classes share
        moved -= moved.mean(axis=1, keepdims=True) if inputs.regularizer is None else 0
        own -= own.mean()
    return found, (moved, own, own + exact.means.astype(dtype) @ moved)


def argmin(
    features: Any,
    targets: Any,
    loss: Loss,
    regularizer: Regularizer | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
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
    known = {k: x for k, x in given.items() if not any(map(checks.is_traced, jax.tree.leaves(x)))}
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
        features = features - (means := np.median(features[:: 1 + len(features) // 256], axis=0))
    if "targets" in known and kind == "labels":
        targets = np.unique(targets, return_inverse=True)[1]
    elif "targets" in known and kind == "residuals" and intercept:
        targets = targets - (level := targets.mean(axis=0, dtype=float))
    weights = np.ones(len(targets)) if sample_weight is None else sample_weight
    inputs = _Inputs(
        features if sparse else _on_device(features),
        jnp.asarray(1 * targets),
        _on_device(weights),
        None if offset is None else _on_device(offset),
        loss,
        by_feature(regularizer, (features.shape[1], *outputs_of(loss, targets))),
    )
    params, shift, _ = _argmin(_Exact(intercept, known, means, level), inputs)
    return params, shift
