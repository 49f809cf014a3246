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
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, trees
from polyax._base.aliases import Tree
from polyax._implicit.semismooth_newton import conjugate_gradients
from polyax._problems import inputs as reading
from polyax._problems import matrices, operators
from polyax._problems.linear import linear_problem
from polyax._problems.penalty import penalty_of
from polyax._solvers.solve import solve
from polyax.losses import Loss
from polyax.losses._base import Kinked
from polyax.losses._bound import RowLosses, kind_of, outputs_of
from polyax.regularizers import Regularizer


class Inputs(NamedTuple):
    """JAX's copy of a problem, which derivatives reach. The features may be a BCOO."""

    features: Any
    targets: jax.Array
    weights: jax.Array
    offset: jax.Array | None
    loss: Loss
    regularizer: Regularizer | None


@dataclasses.dataclass(frozen=True, eq=False)
class Exact:
    """What JAX's precision must not round.

    Attributes:
        intercept: Whether there is one.
        arrays: Those of `Inputs` that are not traced, by name, as the user gave them.
        means: What was taken off JAX's copy of the features.
        level: What was taken off its copy of the targets.
    """

    intercept: bool
    arrays: dict[str, Any]
    means: np.ndarray
    level: float | np.ndarray


def _settings(inputs: Inputs) -> tuple[Loss, Regularizer | None]:
    """A regularizer that was built from traced numbers has NaN for one that is out of range."""
    parts = jax.tree.map(lambda x: np.asarray(x, float)[()], (inputs.loss, inputs.regularizer))
    if any(np.isnan(setting).any() for setting in jax.tree.leaves(parts)):
        raise ValueError("A setting of the loss or of the regularizer is out of its range.")
    return parts


def _solve_on_the_host(exact: Exact, inputs: Inputs) -> tuple[np.ndarray, ...]:
    """The parameters, the intercept, and the intercept for JAX's copy of the data."""
    features, targets, weights, offset, *_ = inputs._replace(**exact.arrays)
    loss, regularizer = _settings(inputs)
    problem = linear_problem(
        features,
        targets,
        loss,
        regularizer,
        intercept=exact.intercept,
        sample_weight=weights,
        offset=offset,
    )
    solution = solve(problem)
    shifted_intercept = solution.intercept + exact.means @ solution.params - exact.level
    poison = 0.0 if solution.converged else np.nan
    parts = solution.params, solution.intercept, shifted_intercept
    return tuple(np.asarray(part + poison) for part in parts)


def _call(
    host: Callable[..., Sequence[np.ndarray]],
    shapes: Sequence[tuple[int, ...]],
    dtype: np.dtype,
    *arguments: Tree,
) -> tuple[jax.Array, ...]:
    """A callback's thread does not see `jax.enable_x64`, so 64 bits travel as pairs of words."""
    leaves = jax.tree.leaves(arguments)
    structure = trees.structure(arguments)
    if not any(map(checks.is_traced, leaves)):
        return tuple(jnp.asarray(x, dtype) for x in host(*arguments))
    dtypes = [jnp.result_type(leaf) for leaf in leaves]

    def split(array: jax.Array) -> jax.Array:
        wide = array.dtype.itemsize == 8
        return jax.lax.bitcast_convert_type(array, jnp.uint32) if wide else array

    def join(words: jax.Array, original: np.dtype) -> np.ndarray:
        array = np.asarray(words)
        return array.view(original)[..., 0] if original.itemsize == 8 else array

    def on_words(words: list[jax.Array]) -> tuple[np.ndarray, ...]:
        joined = [join(leaf, original) for leaf, original in zip(words, dtypes, strict=True)]
        found = host(*structure.unflatten(joined))
        return tuple(np.array(x, dtype, order="C")[..., None].view(np.uint32) for x in found)

    results = tuple(
        jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), jnp.uint32) for shape in shapes
    )
    found = jax.pure_callback(
        on_words, results, [split(jnp.asarray(x)) for x in leaves], vmap_method="sequential"
    )
    return tuple(jax.lax.bitcast_convert_type(x, dtype).reshape(x.shape[:-1]) for x in found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimizer(exact: Exact, inputs: Inputs) -> tuple[jax.Array, ...]:
    """The results of `_solve_on_the_host`, in JAX's precision."""
    outputs = outputs_of(inputs.loss, inputs.targets)
    shapes = (inputs.features.shape[1], *outputs), outputs, outputs
    dtype = trees.working_dtype((inputs.features, inputs.targets))
    # The host has exact copies of these already.
    fields = inputs._asdict().items()
    needed = Inputs._make(None if name in exact.arrays else field for name, field in fields)
    return _call(functools.partial(_solve_on_the_host, exact), shapes, dtype, needed)


def _shifted(linear: jax.Array, inputs: Inputs) -> jax.Array:
    if inputs.offset is None:
        return linear
    return linear + inputs.offset.reshape(len(linear), *[-1] * (linear.ndim - 1))


def _labels(inputs: Inputs) -> jax.Array:
    """The targets as the loss takes them. Labels are numbered in sorted order, as `solve` does."""
    loss = inputs.loss
    targets = inputs.targets
    if kind_of(loss) != "labels":
        return targets
    targets = jax.lax.stop_gradient(targets)
    used = jnp.where(inputs.weights > 0, targets, targets[jnp.argmax(inputs.weights)])
    (count,) = outputs_of(loss, targets) or (2,)
    classes = jnp.unique(used, size=count, fill_value=used.max())
    all_classes = jnp.unique(targets, size=count, fill_value=targets.max())
    # A label that only rows without weight have is a class only if one is lacking without it.
    classes = jnp.where(classes[-1] > classes[-2], classes, all_classes)
    return jnp.minimum(jnp.searchsorted(classes, targets), count - 1)


def _system_on_the_host(intercept: bool, inputs: Inputs, *arrays: np.ndarray) -> tuple[np.ndarray]:
    """The u of the module's system, or NaN if it has none, as where the minimizer is not unique."""
    outputs, means, scales, ahead, steps, target = (np.asarray(x, float) for x in arrays)
    if not np.isfinite(outputs.sum() + target.sum()):
        return (target + np.nan,)
    loss, regularizer = _settings(inputs)
    matrix = reading.matrix_of(inputs.features)
    weights = np.asarray(inputs.weights, float)
    penalty = penalty_of(regularizer, target[:-1].shape, True)
    losses = RowLosses(loss, np.asarray(inputs.targets, float), weights / weights.sum())
    curvature = losses.curvature(outputs)
    # Centring would fill a sparse matrix, so its means come off in each product instead.
    if isinstance(matrix, np.ndarray):
        matrix = matrix - means
        means = 0 * means

    def jacobian(vector: np.ndarray) -> np.ndarray:
        image = penalty.prox_derivative(scales * ahead, steps, scales * vector) / scales
        return np.concatenate([image[:-1], image[-1:] * intercept])

    def system(vector: np.ndarray) -> np.ndarray:
        image = jacobian(vector)
        point = scales * image
        duals = curvature.times(matrix @ point[:-1] + point[-1] - means @ point[:-1])
        pull = matrix.T @ duals - np.multiply.outer(means, duals.sum(axis=0))
        return image + jacobian(scales * np.concatenate([pull, duals.sum(axis=0)[None]]) - image)

    rounding = float(np.finfo(arrays[-1].dtype).eps)
    with np.errstate(all="ignore"):
        most = 20 * target.size + 100
        found = conjugate_gradients(
            system, target, matrices.dot, tolerance=10 * rounding, max_iterations=most
        )
        error = np.linalg.norm(system(found) - target)
        solved = error <= 10 * rounding**0.5 * np.linalg.norm(target)
    return (found if solved else found + np.nan,)


@minimizer.defjvp
@jax.default_matmul_precision("highest")
def _minimizer_jvp(
    exact: Exact, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    (inputs,) = primals
    (changes,) = tangents
    intercept = exact.intercept
    if isinstance(inputs.loss, Kinked):
        raise TypeError(f"`argmin` has no derivative under {inputs.loss}, which has a kink.")
    found = minimizer(exact, inputs)
    params, _, shift = found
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
        squared = type(features)((features.data**2, features.indices), shape=features.shape)
        squares = shares @ squared
    takes_metric = operators.has_scaled_prox(inputs.regularizer, params)
    squares = jnp.where(squares > 0, squares, 1) if takes_metric else 0 * squares + squares.mean()
    scales = jax.lax.rsqrt(jnp.append(squares, 1)).reshape(-1, *[1] * (params.ndim - 1))
    point = jnp.concatenate([params, (shift + means @ params)[None]]) / scales
    steps = jnp.broadcast_to(scales**2, point.shape) if takes_metric else scales.ravel()[0] ** 2

    def unpack(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = scales * point
        return point[:-1], (point[-1] - means @ point[:-1]) * intercept

    def outputs(point: jax.Array, inputs: Inputs) -> jax.Array:
        params, shift = unpack(point)
        return _shifted(inputs.features @ params + shift[None], inputs)

    def mean_loss(point: jax.Array, inputs: Inputs) -> jax.Array:
        losses = inputs.loss.value(outputs(point, inputs), _labels(inputs))
        return inputs.weights @ losses.reshape(len(losses), -1).sum(axis=1) / inputs.weights.sum()

    def prox(point: jax.Array, regularizer: Regularizer | None) -> jax.Array:
        moved = operators.prox(
            regularizer, scales[:-1] * point[:-1], steps[:-1] if takes_metric else steps
        )
        return jnp.concatenate([moved / scales[:-1], point[-1:] * intercept])

    gradient, hessian = jax.linearize(lambda x: jax.grad(mean_loss)(x, inputs), point)
    _, jacobian = jax.linearize(lambda x: prox(x, inputs.regularizer), point - gradient)

    def proximal_step(inputs: Inputs) -> jax.Array:
        return prox(point - jax.grad(mean_loss)(point, inputs), inputs.regularizer)

    _, push = jax.jvp(proximal_step, (inputs,), (changes,))  # the b of the module's system

    def system(vector: jax.Array) -> jax.Array:
        image = jacobian(vector)
        return image + jacobian(hessian(image) - image)

    def invert(_: object, target: jax.Array) -> jax.Array:
        arrays = outputs(point, inputs), means, scales, point - gradient, steps, target
        host = functools.partial(_system_on_the_host, intercept)
        labelled = inputs._replace(targets=_labels(inputs))
        (solution,) = _call(host, [target.shape], dtype, labelled, *arrays)
        return solution

    rest = jax.lax.custom_linear_solve(
        system, jacobian(push - hessian(push)), invert, symmetric=True
    )
    # A mask of zeros in J must not hide that the solve has failed.
    moved, shifted = unpack((push + jacobian(rest)) * (1 + 0 * params.sum()))
    own = shifted - exact.means.astype(dtype) @ moved
    # `solve` centres what the classes share.
    if kind_of(inputs.loss) == "labels" and params.ndim > 1:
        moved -= moved.mean(axis=1, keepdims=True) if inputs.regularizer is None else 0
        own -= own.mean()
    return found, (moved, own, own + exact.means.astype(dtype) @ moved)
