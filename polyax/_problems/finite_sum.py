"""The mean of any JAX function over the rows of some data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import frames, numerics, reductions, trees, versions
from polyax._base.aliases import Scalar, Tree
from polyax._problems import inputs, operators
from polyax._problems.batches import Batches, deal
from polyax._problems.penalty import entrywise_of
from polyax._problems.problem import Evaluation, Objective, Problem, describe
from polyax._problems.processes import Processes
from polyax._stages.regularization import check_regularizer
from polyax.regularizers import Regularizer

_ROWS_AT_ONCE = 1024
_PROBED_ROWS = 32
_POWER_ITERATIONS = 20


class _Curvatures(NamedTuple):
    """What stands in for L: for the worst of some rows, and for the mean of a large batch."""

    row: float
    mean: float


class FunctionBatches(Batches):
    """`whole` holds all the rows in large batches, for the full gradient."""

    static = ("loss_fn",)

    def __init__(
        self,
        loss_fn: Callable[[Tree, Tree], Scalar],
        data: Tree,
        rows: np.ndarray,
        weights: np.ndarray,
        whole: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.loss_fn = loss_fn
        self.data = data
        self.whole = whole
        self.rows = rows
        self.weights = weights

    def _mean(self, point: Tree, rows: jax.Array, weights: jax.Array) -> jax.Array:
        """Each row goes in as a batch of its own, so that it can have a weight."""
        singles = jax.tree.map(lambda x: x[rows][:, None], self.data)
        losses = jax.vmap(lambda single: jnp.reshape(self.loss_fn(point, single), ()))(singles)
        return jnp.sum(weights * losses)

    def value(self, point: Tree, index: int | jax.Array) -> jax.Array:
        return self._mean(point, self.rows[index], self.weights[index])

    def value_and_gradient(self, point: Tree) -> tuple[jax.Array, Tree]:
        share = 1 / len(self.whole[0])

        def add(total: Tree, batch: Tree) -> tuple[Tree, None]:
            part = jax.value_and_grad(self._mean)(point, *batch)
            return trees.combine((1.0, total), (share, part)), None

        zeros = jnp.zeros((), trees.working_dtype(point)), trees.zeros_like(point)
        return jax.lax.scan(add, zeros, self.whole)[0]

    def gradient(self, point: Tree) -> Tree:
        return self.value_and_gradient(point)[1]

    def curvature(self, point: Tree, rows: jax.Array) -> jax.Array:
        """The largest eigenvalue of the Hessian of some rows' mean, by the power method."""
        dtype = trees.working_dtype(point)
        weights = jnp.full(rows.shape, 1 / rows.size, dtype)
        _, hessian = jax.linearize(jax.grad(lambda x: self._mean(x, rows, weights)), point)

        def norm(tree: Tree) -> jax.Array:
            return jnp.sqrt(reductions.dot(tree, tree, dtype))

        def iterate(_: jax.Array, vector: Tree) -> Tree:
            return hessian(trees.combine((numerics.divide(1, norm(vector)), vector)))

        rng = np.random.default_rng(0)
        start = jax.tree.map(lambda x: jnp.asarray(rng.standard_normal(x.shape), dtype), point)
        return norm(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start))


_value_and_gradient = jax.jit(FunctionBatches.value_and_gradient)


@jax.jit
def _curvatures(batches: FunctionBatches, point: Tree, rows: jax.Array) -> jax.Array:
    return jax.lax.map(functools.partial(batches.curvature, point), rows)


@jax.jit
def _gradient_sizes(batches: FunctionBatches, point: Tree) -> Tree:
    """For each parameter, the norm of its gradients on some rows."""

    def add(total: Tree, row: jax.Array) -> tuple[Tree, None]:
        gradient = jax.grad(batches._mean)(point, row[None], jnp.ones(1, batches.weights.dtype))
        return jax.tree.map(jnp.hypot, total, gradient), None

    return jax.lax.scan(add, trees.zeros_like(point), batches.rows[0])[0]


class FiniteSum(Objective):
    def __init__(
        self,
        loss_fn: Callable[[Tree, Tree], Scalar],
        params: Tree,
        data: Tree,
        regularizer: Regularizer | None,
    ) -> None:
        processes = Processes(*jax.tree.leaves(data))
        self.processes = processes
        with processes.failing_together():
            with_paths = jax.tree.leaves_with_path(data, is_leaf=_is_list_of_numbers)
            frames.check_aligned({f"`data{jax.tree_util.keystr(k)}`": x for k, x in with_paths})
            data = jax.tree.map(functools.partial(processes.own, "data"), data)
            data = jax.tree.map_with_path(_checked, data, is_leaf=_is_list_of_numbers)
        lengths = {
            jax.tree_util.keystr(path): len(x) for path, x in jax.tree.leaves_with_path(data)
        }
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The arrays of `data` must have as many rows, but have {lengths}.")
        rows = max(lengths.values(), default=0)
        if not rows:
            raise ValueError("`data` has no rows.")
        trees.check_real(params)
        double = bool(processes.total(any(map(_needs_64_bits, jax.tree.leaves((params, data))))))
        self.rows = int(processes.total(rows))
        self.dtype = np.dtype(np.float64 if double else np.float32)
        self.weights = np.full(rows, 1 / self.rows)
        self.regularizer = regularizer
        self.entrywise = entrywise_of(regularizer)
        self.origin = params
        self.origin = self.pack(params, None, "params")
        count = -(-rows // _ROWS_AT_ONCE)
        rng = np.random.default_rng(0)
        order, weights = deal(self.weights, np.ones(rows, int), count, rng)
        whole = order, weights.astype(self.dtype)
        with versions.enable_x64(double):
            self._whole = jax.device_put(FunctionBatches(loss_fn, data, *whole, whole))
            single = jax.tree.map(lambda x: x[:1], data)
            loss = jax.eval_shape(loss_fn, self.origin, single)
            jax.eval_shape(operators.prox, regularizer, self.origin, 1.0)  # fails on a bad shape
        if getattr(loss, "size", None) != 1:
            raise ValueError(
                "`loss_fn(params, batch)` must return the batch's mean loss, but for a batch of "
                f"one row it returned {loss}."
            )

    def evaluate(self, point: Tree) -> Evaluation:
        value, gradient = _value_and_gradient(self._whole, point)
        value, gradient = self._total((value, gradient))
        rest, residual = operators.value_and_residual(self.regularizer, point, gradient, self.steps)
        return Evaluation(point, float(value) + float(rest), float(residual), gradient)

    def _total(self, tree: Tree) -> Tree:
        if self.processes.count == 1:
            return tree
        return jax.tree.map(lambda x: self.processes.total(np.asarray(x)).astype(self.dtype), tree)

    def project(self, point: Tree) -> Tree:
        return jax.tree.map(np.asarray, operators.prox(self.regularizer, point, 0.0))

    @functools.cached_property
    def steps(self) -> Tree:
        """T, without which the parameters of the largest scale would hide all others' residual."""
        step = 1.0 if self.regularizer is None else 1 / self.smoothness(rough=True)
        if not operators.has_scaled_prox(self.regularizer, self.origin):
            return step
        sizes = self._total(_gradient_sizes(self._whole, self.origin))
        top = max(np.max(size, initial=0) for size in jax.tree.leaves(sizes))

        def leaf_steps(size: jax.Array) -> jax.Array | np.ndarray:
            if not top:
                return step + 0 * size
            # A parameter with no gradient to speak of gets the shortest step.
            return step * (top / np.where(size > 1e-12 * top, size, top)) ** 2

        return jax.tree.map(leaf_steps, sizes)

    def gradient_norm_for(self, residual: float) -> float:
        return residual / max(np.max(x, initial=0) for x in jax.tree.leaves(self.steps)) ** 0.5

    def pack(self, params: Tree, intercept: object, name: str = "init") -> Tree:
        if trees.layout(params) != trees.layout(self.origin):
            raise ValueError(
                f"`init` must be a tree like the parameters, {trees.layout(self.origin)}, "
                f"but is {trees.layout(params)}."
            )

        def convert(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> np.ndarray:
            return inputs.real_array(name + jax.tree_util.keystr(path), leaf).astype(self.dtype)

        return jax.tree.map_with_path(convert, params)

    def unpack(self, point: Tree) -> tuple[Tree, None]:
        return jax.tree.map(np.array, point), None

    def batches(self, rows: np.ndarray, weights: np.ndarray) -> Batches:
        whole = self._whole
        weights = weights.astype(self.dtype)
        return FunctionBatches(whole.loss_fn, whole.data, rows, weights, whole.whole)

    @functools.cached_property
    def _estimates(self) -> _Curvatures:
        """The curvature at the start, of the worst of some rows and of a large batch.

        Twice that stands in for L. Where the start is flat, 1 does.
        """
        rows = np.random.default_rng(0).permutation(self.weights.size).astype(np.int32)

        def twice_the_largest(batches: np.ndarray) -> float:
            largest = _curvatures(self._whole, self.origin, batches).max()
            return 2 * float(self.processes.each(largest).max())

        row = twice_the_largest(rows[:_PROBED_ROWS, None])
        mean = twice_the_largest(rows[None, :_ROWS_AT_ONCE])
        if not 0 < mean < np.inf:
            mean = 1.0
        if not mean < row < np.inf:
            row = mean
        return _Curvatures(row, mean)

    def row_smoothness(self) -> np.ndarray:
        return np.full(self.weights.size, self._estimates.row)

    def smoothness(self, *, rough: bool) -> float:
        return self._estimates.mean


def _needs_64_bits(leaf: object) -> bool:
    """Without them, JAX would wrap a large integer around in silence."""
    array = np.asarray(leaf)
    if array.dtype.kind in "iu" and array.itemsize == 8:
        return bool((array.astype(f"{array.dtype.kind}4") != array).any())
    return array.dtype == np.float64


def _is_list_of_numbers(node: object) -> bool:
    while isinstance(node, list) and node:
        node = node[0]
        if np.isscalar(node):
            return True
    return False


def _checked(path: jax.tree_util.KeyPath, leaf: object) -> np.ndarray:
    name = f"data{jax.tree_util.keystr(path)}"
    array = np.asarray(leaf)
    if not array.ndim:
        raise ValueError(f"`{name}` must be an array with one row a sample, but is {leaf!r}.")
    if array.dtype.kind in "biu" or (array.dtype.kind in "fV" and np.isfinite(array).all()):
        return array
    return inputs.real_array(name, array)


def finite_sum(
    loss_fn: Callable[[Tree, Tree], Any],
    params: Tree,
    data: Tree,
    regularizer: Regularizer | None = None,
) -> Problem:
    """The problem `min_x  meanᵢ loss_fn(x, rowᵢ) + φ(x)`, for `solve`.

    It is solved in float64 if `params` or `data` holds any, or an integer that needs 64 bits,
    whatever JAX's configuration, and otherwise in float32.
    Settings that depend on L use twice the curvature at `params`.

    Args:
        loss_fn: `loss_fn(params, batch)` is the mean loss of a batch, which is `data` cut down to
            some rows. It is mapped over batches of one row, so it must not couple the rows.
        params: The initial parameters, any tree of arrays.
        data: An array or a tree of arrays, each with one row a sample. A `DataFrame` becomes one
            matrix; to keep its columns by name, pass `dict(frame)`. Of a `jax.Array` that is
            sharded by rows over processes, each reads its own rows only.
        regularizer: φ, from `polyax.regularizers`. It sees all of `params`.

    Example:
        >>> import numpy as np, polyax
        >>> spread = lambda centre, points: ((points - centre) ** 2).mean()
        >>> problem = polyax.finite_sum(spread, np.zeros(1), np.array([1.0, 2.0, 6.0]))
        >>> print(polyax.solve(problem).params.round(6))
        [3.]
    """
    if not callable(loss_fn):
        raise TypeError(
            f"`loss_fn` must be a function `loss_fn(params, batch)`, but got {loss_fn!r}. "
            "For a loss from `polyax.losses`, use `polyax.linear_problem`."
        )
    check_regularizer(regularizer)
    objective = FiniteSum(loss_fn, params, data, regularizer)
    count = sum(leaf.size for leaf in jax.tree.leaves(objective.origin))
    summary = f"a sum over {objective.rows:,} rows, {count:,} {objective.dtype} parameters"
    return Problem(
        objective, summary if regularizer is None else f"{summary}, {describe(regularizer)}"
    )
