"""`solve` as a JAX function, with derivatives from the implicit function theorem.

In variables scaled so that every column has the same curvature, the solution is a fixed point
x = prox(x − ∇f(x)). With J the Jacobian of `prox`, H the Hessian of f, and b the change of the
right side at a fixed x, the derivative is `b + Ju`, where

    (J − J² + JHJ) u = J (b − Hb).

That system is symmetric and positive semidefinite, so conjugate gradients solve it, and its
transpose for `grad` is itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from polyax._base import checks, trees
from polyax._problems import proximal
from polyax._problems.linear import linear_problem
from polyax._solvers.solve import solve
from polyax._stages.regularization import check_regularizer
from polyax.losses import Loss
from polyax.losses._base import Kinked, check_loss, is_binary
from polyax.losses._classification import CrossEntropy
from polyax.regularizers import Regularizer


class _Inputs(NamedTuple):
    features: Any
    targets: jax.Array
    loss: Loss
    regularizer: Regularizer | None
    weights: jax.Array


def _on_the_host(intercept: bool, dtype: Any, inputs: _Inputs) -> tuple[np.ndarray, np.ndarray]:
    """A regularizer that was built from traced numbers has NaN for one that is out of range."""
    parts = jax.tree.map(lambda x: np.asarray(x, float)[()], (inputs.loss, inputs.regularizer))
    if any(np.isnan(setting).any() for setting in jax.tree.leaves(parts)):
        raise ValueError("A setting of the loss or of the regularizer is out of its range.")
    problem = linear_problem(*inputs[:2], *parts, intercept=intercept, sample_weight=inputs.weights)
    solution = solve(problem)
    poison = 0.0 if solution.converged else np.nan
    return np.asarray(solution.params + poison, dtype), np.asarray(
        solution.intercept + poison, dtype
    )


def _outputs(inputs: _Inputs) -> tuple[int, ...]:
    return (
        (inputs.loss.num_classes,)
        if isinstance(inputs.loss, CrossEntropy)
        else inputs.targets.shape[1:]
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _argmin(intercept: bool, inputs: _Inputs) -> tuple[jax.Array, jax.Array]:
    dtype = trees.working_dtype((inputs.features, inputs.targets))
    host = functools.partial(_on_the_host, intercept, dtype)
    if not any(map(checks.is_traced, jax.tree.leaves(inputs))):
        return jax.tree.map(jnp.asarray, host(inputs))
    shapes = (inputs.features.shape[1], *_outputs(inputs)), _outputs(inputs)
    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    if dtype != np.float64:
        return jax.pure_callback(host, results, inputs, vmap_method="sequential")
    return _callback_in_64_bits(host, results, inputs)


def _callback_in_64_bits(host: Callable[[Any], Any], results: Any, inputs: _Inputs) -> Any:
    """A callback's thread does not see `jax.enable_x64`, so numbers travel as pairs of words."""
    leaves, structure = jax.tree.leaves(inputs), trees.structure(inputs)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]

    def split(array: Any) -> Any:
        return (
            jax.lax.bitcast_convert_type(array, jnp.uint32) if array.dtype.itemsize == 8 else array
        )

    def on_words(words: list[Any]) -> Any:
        arrays = [
            np.asarray(x).view(t)[..., 0] if t.itemsize == 8 else x
            for x, t in zip(words, dtypes, strict=True)
        ]
        return tuple(
            np.ascontiguousarray(x[..., None]).view(np.uint32)
            for x in host(structure.unflatten(arrays))
        )

    words = [split(jnp.asarray(leaf)) for leaf in leaves]
    shapes = tuple(jax.eval_shape(split, result) for result in results)
    found = jax.pure_callback(on_words, shapes, words, vmap_method="sequential")
    return tuple(jax.lax.bitcast_convert_type(x, jnp.float64) for x in found)


def _labels(inputs: _Inputs) -> jax.Array:
    """The targets as the loss takes them. Labels are numbered in sorted order, as `solve` does."""
    loss, targets = inputs.loss, inputs.targets
    if not (is_binary(loss) or isinstance(loss, CrossEntropy)):
        return targets
    targets = jax.lax.stop_gradient(targets)
    used = jnp.where(inputs.weights > 0, targets, targets[jnp.argmax(inputs.weights)])
    count = loss.num_classes if isinstance(loss, CrossEntropy) else 2
    classes, all_classes = (jnp.unique(x, size=count, fill_value=x.max()) for x in (used, targets))
    classes = jnp.where(classes[-1] > classes[-2], classes, all_classes)
    return jnp.minimum(jnp.searchsorted(classes, targets), count - 1)


def _solve_symmetric(times: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
    """NaN if there is no solution, as where the minimizer is not unique."""
    eps = float(jnp.finfo(target.dtype).eps)
    size = jnp.max(jnp.abs(target))
    unit = target / jnp.where(size > 0, size, 1)
    found, _ = jax.scipy.sparse.linalg.cg(times, unit, tol=10 * eps, maxiter=20 * target.size + 100)
    solved = jnp.linalg.norm(times(found) - unit) <= 10 * eps**0.5 * jnp.linalg.norm(unit)
    return jnp.where(solved, size * found, jnp.nan)


@_argmin.defjvp
@jax.default_matmul_precision("highest")
def _argmin_jvp(intercept: bool, primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> Any:
    (inputs,), (changes,) = primals, tangents
    if isinstance(inputs.loss, Kinked):
        raise TypeError(f"`argmin` has no derivative under {inputs.loss}, which has a kink.")
    params, offset = _argmin(intercept, inputs)
    features, dtype = inputs.features, params.dtype
    shares = (inputs.weights / inputs.weights.sum()).astype(dtype)
    means = shares @ features if intercept else jnp.zeros(len(params), dtype)
    if isinstance(features, jax.Array):
        squares = shares @ (features - means) ** 2
    else:
        squares = shares @ type(features)(
            (features.data**2, features.indices), shape=features.shape
        )
    takes_metric = proximal.has_scaled_prox(inputs.regularizer, params)
    squares = (
        jnp.where(squares > 0, squares, 1)
        if takes_metric
        else jnp.full_like(squares, squares.mean())
    )
    scales = jax.lax.rsqrt(jnp.append(squares, 1)).reshape(-1, *[1] * (params.ndim - 1))

    def unpack(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = scales * point
        return point[:-1], (point[-1] - means @ point[:-1]) * intercept

    def mean_loss(point: jax.Array, inputs: _Inputs) -> jax.Array:
        params, offset = unpack(point)
        losses = inputs.loss.value(inputs.features @ params + offset[None], _labels(inputs))
        return inputs.weights @ losses.reshape(len(losses), -1).sum(axis=1) / inputs.weights.sum()

    def prox(point: jax.Array, regularizer: Regularizer | None) -> jax.Array:
        steps = (
            jnp.broadcast_to(scales[:-1] ** 2, params.shape)
            if takes_metric
            else scales.ravel()[0] ** 2
        )
        moved = proximal.prox(regularizer, scales[:-1] * point[:-1], steps) / scales[:-1]
        return jnp.concatenate([moved, point[-1:] * intercept])

    point = jnp.concatenate([params, (offset + means @ params)[None]]) / scales
    gradient, hessian = jax.linearize(lambda x: jax.grad(mean_loss)(x, inputs), point)
    _, jacobian = jax.linearize(lambda x: prox(x, inputs.regularizer), point - gradient)
    _, push = jax.jvp(
        lambda i: prox(point - jax.grad(mean_loss)(point, i), i.regularizer), (inputs,), (changes,)
    )

    def system(vector: jax.Array) -> jax.Array:
        image = jacobian(vector)
        return image + jacobian(hessian(image) - image)

    target = jacobian(push - hessian(push))
    rest = jax.lax.custom_linear_solve(system, target, _solve_symmetric, symmetric=True)
    # A mask of zeros in J must not hide that the solve has failed.
    moved, shifted = unpack((push + jacobian(rest)) * (1 + 0 * params.sum()))
    if isinstance(inputs.loss, CrossEntropy):  # `solve` keeps free scores centred over the classes
        shifted -= shifted.mean()
        moved -= moved.mean(axis=1, keepdims=True) if inputs.regularizer is None else 0
    return (params, offset), (moved, shifted)


def argmin(
    features: Any,
    targets: Any,
    loss: Loss,
    regularizer: Regularizer | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
) -> tuple[jax.Array, jax.Array]:
    """The solution of a `linear_problem`, as a function that `jit`, `vmap` and `grad` accept.

    Under `jit` and `vmap`, `solve` runs in a host callback, in float64 and one problem after
    another. The results have JAX's precision, and so has the derivative. That reaches the settings
    of the regularizer and of the loss, the weights, a regression's targets and the features. The
    hinge and quantile losses have none.

    A solve that fails warns as `solve` does and gives NaN, as does its derivative. So does a
    derivative whose linear system cannot be solved.

    Args:
        features: A matrix: dense, a JAX BCOO, or one of SciPy, which becomes a BCOO.
        targets: Numbers or booleans, as in `linear_problem`.
        loss: As in `linear_problem`.
        regularizer: As in `linear_problem`.
        intercept: As in `linear_problem`.
        sample_weight: As in `linear_problem`.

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
    if scipy.sparse.issparse(features):
        from jax.experimental.sparse import BCOO

        features = BCOO.from_scipy_sparse(features.astype(float))
    elif not hasattr(features, "todense"):
        features = trees.widen(jnp.asarray(features))
    targets = jnp.asarray(targets)
    targets = targets[:, 0] if targets.ndim == 2 and targets.shape[1] == 1 else targets
    if features.ndim != 2 or targets.shape[:1] != features.shape[:1]:
        raise ValueError(
            "`features` must be a matrix with one row for each of the `targets`, but their shapes "
            f"are {features.shape} and {targets.shape}."
        )
    targets = targets.astype(jnp.int32) if targets.dtype == bool else targets
    weights = (
        jnp.ones(len(targets), features.dtype)
        if sample_weight is None
        else trees.widen(jnp.asarray(sample_weight))
    )
    inputs = _Inputs(features, targets, loss, regularizer, weights)
    return _argmin(checks.flag("intercept", intercept), inputs)
