"""The implicit step, by a semismooth Newton method on its dual (Schaipp, Algorithm 8).

With outputs u(y) = c + J(y − x) and a convex loss ℓ, the step

    x⁺ = argmin_y  ℓ(u(y)) + ⟨v, y⟩ + φ(y) + ‖y − x‖²_{T⁻¹} / 2

is `prox(x − T(Jᵀξ + v))` for the ξ that equals ∇ℓ(u(x⁺)). Newton's direction for ξ needs the
Hessian of ℓ's conjugate, which does not exist where the Huber and hinge losses put ξ: on the edge
of its domain. So ξ is written as `∇ℓ(u) + S p`, with S Sᵀ the Hessian of ℓ at the outputs u of a
base point. The direction is the same, and p is free of constraints.

An iteration takes a Newton step in p, with an Armijo search on the dual of ℓ's quadratic model.
Once p is about right, the base point moves towards x⁺, with an Armijo search on the objective
above. Near the solution both steps are full, and the method is Algorithm 8.

The code runs on JAX and on NumPy arrays alike; see `control_flow`.
"""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from polyax._base import control_flow
from polyax._base.aliases import Scalar, Tree
from polyax.losses import Loss
from polyax.losses._base import Array, Root, hessian_root, like

_SUFFICIENT_DECREASE = 0.1
_SHORTEST_STEP = 2.0**-60


class ImplicitStep(abc.ABC, Generic[Array]):
    """One step's data, and the linear algebra that `solve` needs.

    Attributes:
        start: x.
        outputs: c.
        weights: Each output's share of the loss; they broadcast to the outputs.
    """

    def __init__(
        self, loss: Loss, start: Tree, outputs: Array, targets: Array, weights: Array
    ) -> None:
        self.loss = loss
        self.start = start
        self.outputs: Array = outputs
        self.targets: Array = targets
        self.weights: Array = weights

    @abc.abstractmethod
    def forward(self, direction: Tree) -> Array:
        """J direction."""

    @abc.abstractmethod
    def backward(self, duals: Array) -> Tree:
        """Jᵀ duals."""

    @abc.abstractmethod
    def scale(self, gradient: Tree, power: int = 1) -> Tree:
        """T gradient, or T⁻¹ gradient for a power of −1."""

    @abc.abstractmethod
    def prox(self, point: Tree) -> Tree:
        """The proximal operator of φ with the steps T."""

    @abc.abstractmethod
    def dot(self, left: Tree, right: Tree) -> Any:
        """The inner product of two trees."""

    def row_dot(self, left: Array, right: Array) -> Any:
        """The inner product of two arrays of outputs."""
        return self.dot(left, right)

    @abc.abstractmethod
    def newton_direction(self, point: Tree, root: Root, target: Array) -> Array:
        """Solves `(I + SᵀJ U T JᵀS) p = target`, with U the Jacobian of `prox` at `point`."""

    def derivative(self, change: Array) -> Array:
        """∇ℓ at the outputs `c + change`, with the term that makes a weakly convex ℓ convex."""
        slope = self.loss.derivative(self.outputs + change, self.targets)
        return self.weights * (slope + like(self.loss.weak_convexity, change) * change)


class Outcome(NamedTuple):
    point: Tree
    iterations: Any
    converged: Any


class _Iterate(NamedTuple, Generic[Array]):
    base: Tree
    base_change: Array  # J (base − x)
    multiplier: Array  # p
    argument: Tree  # x − T(Jᵀξ + v)
    point: Tree  # its prox
    change: Array  # J (point − x)
    iterations: Array
    converged: Array


class _Search(NamedTuple):
    """The length of a step, and the slopes at its end and at its middle."""

    length: Scalar
    far_slope: Scalar
    near_slope: Scalar


class _Conjugate(NamedTuple, Generic[Array]):
    """The state of conjugate gradients. `size` is the residual's, in the preconditioner's norm."""

    solution: Array
    residual: Array
    direction: Array
    size: Scalar
    iterations: int


def _add(tree: Tree, factor: Scalar, other: Tree) -> Tree:
    """`tree + factor other`, in the precision of the trees."""

    def add(leaf: Array, term: Array) -> Array | jax.Array:
        multiple = factor.astype(term.dtype) if isinstance(factor, jax.Array) else factor
        return leaf + multiple * term

    return jax.tree.map(add, tree, other)


def _armijo(slope: Callable[[Scalar], Scalar], at_zero: Scalar) -> Scalar:
    """The first of 1, 1/2, 1/4, ... at which a convex function has fallen enough.

    The fall over [0, t] is bounded through the slopes at t/2 and t. Unlike a difference of two
    values, they keep their digits near the solution.
    """

    def too_long(search: _Search) -> bool | jax.Array:
        falls_too_little = search.far_slope + search.near_slope > 2 * _SUFFICIENT_DECREASE * at_zero
        return falls_too_little & (search.length > _SHORTEST_STEP)

    def halve(search: _Search) -> _Search:
        return _Search(search.length / 2, search.near_slope, slope(search.length / 4))

    one = 0 * at_zero + 1  # of the slopes' type, which the loop must keep
    start = _Search(one, slope(one), slope(one / 2))
    return control_flow.while_loop(too_long, halve, start).length


def solve(
    step: ImplicitStep, gradient: Tree, tolerance: Scalar, max_iterations: int | jax.Array
) -> Outcome:
    """Takes the implicit step.

    Args:
        step: The step.
        gradient: The gradient of `ℓ(u(y)) + ⟨v, y⟩` at x, which is all that is needed of v.
        tolerance: The error in that gradient at x⁺, in the norm of T, that is good enough.
        max_iterations: When to give up. The result is then the base point, which is no worse
            than x.
    """
    dot = step.dot
    row_dot = step.row_dot
    xp = control_flow.namespace(step.outputs)
    rounding = (8 * float(np.finfo(step.outputs.dtype).eps)) ** 2

    def size(move: Tree) -> Any:
        return dot(move, step.scale(move, -1))

    def at(argument: Tree) -> dict[str, Any]:
        point = step.prox(argument)
        change = step.forward(_add(point, -1.0, step.start))
        return {"argument": argument, "point": point, "change": change}

    def improve_dual(now: _Iterate, root: Root) -> tuple[_Iterate, jax.Array]:
        residual = now.multiplier - root.transposed_times(now.change - now.base_change)
        direction = step.newton_direction(now.argument, root, -residual)
        pull = step.backward(root.times(direction))
        push = step.scale(pull)
        first = row_dot(direction, residual)
        second = row_dot(direction, direction)

        def slope(length: Scalar) -> Scalar:
            moved = _add(step.prox(_add(now.argument, -length, push)), -1.0, now.point)
            return first + length * second - dot(pull, moved)

        negligible = dot(pull, push) <= rounding * size(now.argument)
        length = control_flow.cond(negligible, lambda: 0 * first + 1, lambda: _armijo(slope, first))
        multiplier = _add(now.multiplier, length, direction)
        argument = _add(now.argument, -length, push)
        return now._replace(multiplier=multiplier, **at(argument)), negligible

    def move_base(now: _Iterate, duals: np.ndarray | jax.Array, distance: Scalar) -> _Iterate:
        shift = now.change - now.base_change

        def slope(length: Scalar) -> Scalar:  # φ is convex, and its subgradient at `point` is known
            mismatch = step.derivative(_add(now.base_change, length, shift)) - duals
            return row_dot(mismatch, shift) - (1 - length) * distance

        length = _armijo(slope, slope(0 * distance))
        base_change = _add(now.base_change, length, shift)
        error = step.backward(step.derivative(base_change) - duals)
        correction = step.scale(error)
        converged = (length == 1) & (dot(error, correction) <= tolerance**2)
        return control_flow.cond(
            converged,
            lambda: now._replace(converged=converged),
            lambda: now._replace(
                base=_add(now.base, length, _add(now.point, -1.0, now.base)),
                base_change=base_change,
                multiplier=xp.zeros_like(now.multiplier),
                **at(_add(now.argument, -1.0, correction)),
            ),
        )

    def iterate(now: _Iterate) -> _Iterate:
        root = hessian_root(step.loss, step.outputs + now.base_change, step.targets, step.weights)
        now, negligible = improve_dual(now, root)
        duals = step.derivative(now.base_change) + root.times(now.multiplier)
        wanted = root.transposed_times(now.change - now.base_change)
        residual = now.multiplier - wanted
        distance = size(_add(now.point, -1.0, now.base))
        ready = negligible | (4 * row_dot(residual, residual) <= row_dot(wanted, wanted) + distance)

        mismatch = step.derivative(now.change) - duals
        blur = root.times(root.transposed_times(step.outputs))
        # The step is done if the duals, or the point, are right but for rounding.
        noise = rounding * (row_dot(duals, duals) + row_dot(blur, blur))
        duals_match = row_dot(mismatch, mismatch) <= noise
        at_rest = ready & (distance <= rounding * size(now.argument))
        exact = duals_match | at_rest
        now = now._replace(iterations=now.iterations + 1, converged=exact)
        return control_flow.cond(
            ready & ~exact, lambda: move_base(now, duals, distance), lambda: now
        )

    def going(now: _Iterate) -> bool | jax.Array:
        sound = xp.isfinite(size(now.argument))
        return sound & ~now.converged & (now.iterations < max_iterations)

    nothing = xp.zeros_like(step.outputs)
    first = at(_add(step.start, -1.0, step.scale(gradient)))
    count = xp.zeros_like(size(first["argument"]), np.int32)
    start = _Iterate(step.start, nothing, nothing, iterations=count, converged=count > 0, **first)
    last = control_flow.while_loop(going, iterate, start)
    point = control_flow.cond(last.converged, lambda: last.point, lambda: last.base)
    poison = 0 * size(last.argument)  # NaN if the gradient or the loss was not finite
    return Outcome(_add(point, poison, point), last.iterations, last.converged)


def conjugate_gradients(
    times: Callable[[Array], Array],
    target: Array,
    dot: Callable[[Array, Array], Scalar],
    *,
    tolerance: float,
    max_iterations: int,
    diagonal: Array | float = 1.0,
) -> Array:
    """Solves `times(x) = target` to a relative tolerance, with a diagonal preconditioner.

    The solvers of JAX and SciPy each serve one array library, and neither sums over `shard_map`.
    """
    enough = tolerance**2 * dot(target, target / diagonal)

    def going(state: _Conjugate) -> bool | jax.Array:
        return (state.size > enough) & (state.iterations < max_iterations)

    def iterate(state: _Conjugate) -> _Conjugate:
        image = times(state.direction)
        length = state.size / dot(state.direction, image)
        residual = _add(state.residual, -length, image)
        scaled = residual / diagonal
        size = dot(residual, scaled)
        direction = _add(scaled, size / state.size, state.direction)
        solution = _add(state.solution, length, state.direction)
        return _Conjugate(solution, residual, direction, size, state.iterations + 1)

    start = _Conjugate(
        solution=0 * target,
        residual=target,
        direction=target / diagonal,
        size=dot(target, target / diagonal),
        iterations=0,
    )
    return control_flow.while_loop(going, iterate, start).solution
