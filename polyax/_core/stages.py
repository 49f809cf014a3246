"""The three ways to make a stage: of any term, of a preconditioner, and of a step-size rule."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import checks, states, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._core.groups import Groups, array_key
from polyax._core.path import Path, Step
from polyax._core.preconditioner import Inverse, Preconditioner
from polyax._core.subproblem import Subproblem

State = TypeVar("State")


def stage(
    init: Callable[[Tree], State],
    update: Callable[[Subproblem, State, Tree], tuple[Subproblem, State]],
    state_class: type = object,
    *,
    preconditions: bool = False,
) -> Transformation:
    """A stage that adds a term to the subproblem.

    It gets a complex leaf as a real one, with the imaginary parts after the real ones.

    Args:
        init: Maps the parameters to the stage's state.
        update: Maps the subproblem, that state and the parameters to the next two. It should leave
            its state as it is for an outlier; see `Subproblem.unless_outlier`.
        state_class: A state of another class is refused, with a pointer to `upgrade`.
        preconditions: True if the term is a preconditioner. After another one, `update` then gets
            the gradient and the slope as that has made them, and the two act in turn.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> def signs(subproblem, state, params):
        ...     return subproblem.replace(slope=jnp.sign(subproblem.slope)), state
        >>> tx = optax.chain(polyax.stage(lambda _: (), signs), polyax.linear_step(0.5))
        >>> x = jnp.array([4.0, -3.0])
        >>> print(tx.update(x, tx.init(x))[0])
        [-0.5  0.5]
    """

    def init_stage(params: Tree) -> State:
        return init(trees.as_real(params))

    def update_stage(
        updates: Tree, state: State, params: Tree = None, **extra_args: Any
    ) -> tuple[Subproblem, State]:
        states.check(state, state_class)
        subproblem = Subproblem.of(updates, **extra_args)
        if not preconditions or subproblem.inverse_metric is None:
            return update(subproblem, state, trees.as_real(params))
        own, state = update(_after_its_preconditioner(subproblem), state, trees.as_real(params))
        groups, inverses = own.inverses(own.grouped())
        return subproblem.preconditioned(groups, cast(list[Inverse], inverses)), state

    return optax.GradientTransformationExtraArgs(init_stage, update_stage)


def _after_its_preconditioner(subproblem: Subproblem) -> Subproblem:
    """What a second preconditioner sees. That no longer grows with the usual gradient."""
    return subproblem.replace(
        gradient=subproblem.precondition(subproblem.gradient),
        slope=subproblem.precondition(subproblem.slope),
        inverse_metric=None,
        weighing=None,
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _FromState(Preconditioner):
    """`function(state, array)`, for one leaf or for each of a stack."""

    function: Callable[[Tree, jax.Array], jax.Array]
    state: Tree
    is_stack: bool
    linear: bool

    def apply(self, array: jax.Array) -> jax.Array:
        function = jax.vmap(self.function) if self.is_stack else self.function
        return function(self.state, array)

    def diagonal(self, gradient: jax.Array) -> jax.Array:
        """Its own if it acts entry by entry, and otherwise one number for all."""
        gradient = trees.widen(gradient)
        own = self.apply(jnp.ones_like(gradient))
        entrywise = jnp.allclose(self.apply(gradient), own * gradient, rtol=1e-4, atol=0)
        return jnp.where(entrywise & jnp.all(own > 0), own, super().diagonal(gradient))

    def take(self, places: int | np.ndarray) -> Self:
        state = jax.tree.map(lambda stack: stack[places], self.state)
        return dataclasses.replace(self, state=state, is_stack=np.ndim(places) > 0)


def precondition_with(
    init: Callable[[jax.Array], Tree],
    update: Callable[[Tree, jax.Array], Tree],
    apply: Callable[[Tree, jax.Array], jax.Array],
    *,
    linear: bool = True,
) -> Transformation:
    """A stage that sets a preconditioner which is written for one leaf.

    Small leaves of one shape go through `jax.vmap` together, so a deep model compiles quickly.
    A batch that `mark_outliers` skips leaves its state alone. That state is a tree like the
    parameters, with what `init` gives in place of each leaf. A regularizer needs a diagonal D. So
    on its leaves, an `apply` that does not act entry by entry gives way to one number.

    Args:
        init: Maps a leaf of the parameters, in at least float32, to its state.
        update: Maps that state and the leaf's gradient to the next state.
        apply: Maps the next state and an array of the leaf's shape to D⁻¹ times that array.
        linear: False if `apply` is not linear in the array; see `Preconditioner`.

    Example:
        AdaGrad with one number for each leaf:

        >>> import jax.numpy as jnp, optax, polyax
        >>> by_norm = polyax.precondition_with(
        ...     init=lambda param: jnp.zeros(()),
        ...     update=lambda total, gradient: total + jnp.sum(gradient**2),
        ...     apply=lambda total, array: array / jnp.sqrt(total),
        ... )
        >>> tx, x = optax.chain(by_norm, polyax.linear_step(1.0)), jnp.array([3.0, 4.0])
        >>> print(tx.update(x, tx.init(x))[0])
        [-0.6 -0.8]
    """
    linear = checks.flag("linear", linear)

    def init_stage(params: Tree) -> Tree:
        trees.check_real(params)
        return jax.tree.map(jnp.asarray, jax.tree.map(init, trees.widened(params)))

    def update_stage(subproblem: Subproblem, state: Tree, params: Tree) -> tuple[Subproblem, Tree]:
        of_leaves = trees.structure(subproblem.gradient).flatten_up_to(state)
        kinds = [(trees.structure(x), *map(array_key, jax.tree.leaves(x))) for x in of_leaves]
        groups = subproblem.grouped(kinds, has_products=True)

        def stacked(places: tuple[int, ...]) -> Tree:
            return jax.tree.map(lambda *x: groups.stacked(x), *(of_leaves[i] for i in places))

        def following(old: Tree, gradient: jax.Array, is_stack: bool) -> Tree:
            new = (jax.vmap(update) if is_stack else update)(old, trees.widen(gradient))
            return subproblem.unless_outlier(new, old)

        def members(stack: Tree, count: int) -> list[Tree]:
            structure = trees.structure(stack)
            columns = [groups.members(array, count) for array in jax.tree.leaves(stack)]
            return [structure.unflatten(column[i] for column in columns) for i in range(count)]

        counts = [len(places) for places in groups.places]
        are_stacks = [count > 1 for count in counts]
        olds = list(map(stacked, groups.places))
        news = Groups.map(following, olds, groups.stack(subproblem.gradient), are_stacks)
        inverses = list(map(functools.partial(_FromState, apply, linear=linear), news, are_stacks))
        state = groups.scatter(map(members, news, counts), subproblem.gradient)
        return subproblem.preconditioned(groups, inverses), state

    return stage(init_stage, update_stage, preconditions=True)


class StepRule(NamedTuple):
    """A rule for the step size, which `step_with` makes a closing stage of.

    Attributes:
        init: Maps the parameters to the rule's state.
        update: Maps a `Path` and that state to a step size, or else to a `path.step(...)`, and to
            the next state.
        handles_outliers: Whether `update` reads `Subproblem.outlier` itself. If not, a batch that
            is skipped takes no step, and leaves the rule's state as it is.
        state_class: A state of another class is refused, with a pointer to `upgrade`.
    """

    init: Callable[[Tree], Any]
    update: Callable[[Path, Any], tuple[Scalar | Step, Any]]
    handles_outliers: bool = False
    state_class: type = object


def step_with(rule: StepRule) -> Transformation:
    """The closing stage of a rule. It works after any preconditioner, decay and regularizer.

    The state is that of the rule. If that is a `NamedTuple` with a method `diagnostics()`, which
    returns a dict, `polyax.diagnostics` reports it.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> polyak = polyax.StepRule(lambda _: (), lambda p, state: (p.loss / p.steepness, state))
        >>> tx, x = polyax.step_with(polyak), jnp.array([1.0, 2.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0])
        [-0.5 -1. ]
    """
    if not all(callable(getattr(rule, name, None)) for name in ("init", "update")):
        raise TypeError(f"`rule` must be a `polyax.StepRule(init, update)`, but got {rule!r}.")
    rule = StepRule(
        **{name: getattr(rule, name) for name in StepRule._fields if hasattr(rule, name)}
    )

    def init(params: Tree) -> Tree:
        params = trees.as_real(params)
        trees.check_real(params)
        return rule.init(params)

    def update(
        updates: Tree, state: Tree, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Tree]:
        states.check(state, rule.state_class)
        subproblem = Subproblem.of(updates, **extra_args)
        path = Path.of(subproblem, trees.as_real(params), extra_args)
        step, following = rule.update(path, state)
        if not isinstance(step, Step):
            step = path.step(checks.scalar_in("the rule's step size", step, checks.NONNEGATIVE))
        if subproblem.outlier is not None and not rule.handles_outliers:
            step = Step([jnp.where(subproblem.outlier, -0.0, move) for move in step.moves])
            following = subproblem.unless_outlier(following, state)
        return _like_the_gradient(path.updates(step), subproblem), following

    return optax.GradientTransformationExtraArgs(init, update)


def _like_the_gradient(updates: Tree, subproblem: Subproblem) -> Tree:
    """Real updates, with complex leaves where the gradient had them."""
    if subproblem.complex_like is None:
        return updates

    def joined(update: jax.Array, given: jax.Array) -> jax.Array:
        return trees.as_given(update, given) if jnp.iscomplexobj(given) else update

    return jax.tree.map(joined, updates, subproblem.complex_like)
