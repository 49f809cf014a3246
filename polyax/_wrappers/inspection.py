"""Reading an optimizer's state, however deeply it is wrapped.

A state class takes part by having a method `diagnostics()` or `eval_params(params)`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from polyax._base import states, trees
from polyax._base.aliases import Tree


def _states_with(method: str, tree: Tree) -> Iterator[tuple[str, Any]]:
    """The outermost states in `tree` that have `method`, each with its path."""

    def has_method(node: Any) -> bool:
        return isinstance(node, tuple) and callable(getattr(type(node), method, None))

    for path, node in jax.tree.leaves_with_path(tree, is_leaf=has_method):
        if has_method(node):
            yield f"state{jax.tree_util.keystr(path)}", node


def _check_restored(state: Tree) -> None:
    """With no target, a checkpoint comes back as plain dictionaries and lists of arrays."""
    contents = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, tuple))
    has_a_state = any(isinstance(node, tuple) for node in contents)
    if isinstance(state, Mapping | list) and contents and not has_a_state:
        raise TypeError(
            f"This is a checkpoint's arrays, and no optimizer's state. {states.UPGRADE}"
        )


def _unbox(value: Tree) -> jax.Array:
    """The array itself, where Flax NNX has put it in a `Variable`. A flag becomes 0 or 1."""
    scalar = jax.tree.leaves(value)[0]
    is_flag = jnp.result_type(scalar) in (bool, states.FLAG)
    return jnp.asarray(scalar, jnp.int32) if is_flag else scalar


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def diagnostics(state: Tree) -> dict[str, jax.Array]:
    """What the last step did, as a dictionary of scalars. It works inside `jit`.

    Args:
        state: An optimizer's state, inside any chain or wrapper, or an `nnx.Optimizer`.

    Returns:
        The entries that the Polyax parts of the optimizer have, and none for other optimizers.

        * `steps`: how many steps have been taken.
        * `step_size`: τ, the step size taken.
        * `adaptive_step_size`: ζ, the step size before the learning rate caps it. Both multiply the
          debiased slope, so they compare directly with the learning rate. With a regularizer, a ζ
          above the learning rate is a lower estimate. In `auto`, the rate before its decay.
        * `lower_bound`: f*; with `adapt_lower_bound`, the estimate that the next step starts from.
        * `below_bound`: 1 once a loss has been below the bound in force, which is then wrong.
        * `gap`, from `auto`, which stands in for f − f*.
        * `limited_by`, from `auto`: the `Limit` that set the rate. `at_floor` and `at_growth_limit`
          are 1 for two of its values, so that their means can be logged.
        * `relative_step`, from `auto`: the rms of the step, over the usual size of the parameters.
        * `capped`, from `auto`: 1 if some leaf has grown faster than its steps may.
        * `outlier`, from `auto`: 1 if the batch was skipped, or had less than its full weight.
        * `rounded_away`, from `auto`: the share of the update that is too small for half
          precision, and so is taken at random.
        * `steps_left`, from `auto(num_steps)`. Below 0, the run is over and the updates are zero.
        * `skipped_steps` and `consecutive_skipped_steps`, from `auto` and `skip_nonfinite`: the
          batches that were not finite.
        * `accumulated_batches`, from `accumulate`.
        * `untapped_steps`, from `tapped`: how many updates found no loss.
        * `newton_iterations` in the last step and `newton_failures` so far, from implicit steps.
        * `target`, from `taps` and `motaps`.
        * `gradient_norm` and `finished`, from `r_acc_svrg_g`.

    Raises:
        ValueError: If optimizers side by side, as under `optax.partition`, have the same entry.
        TypeError: If `state` is a checkpoint that was restored with no target; see `upgrade`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.momo(0.125), jnp.array([1.0, 2.0])
        >>> _, state = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> seen = polyax.diagnostics(state)
        >>> print(seen["steps"], seen["step_size"], seen["adaptive_step_size"])
        1 0.125 0.25
    """
    _check_restored(state)
    return reported_by(state)


def reported_by(state: Tree) -> dict[str, jax.Array]:
    """`diagnostics` of a state that `init` has made, even if that is a plain dictionary."""
    found: dict[str, jax.Array] = {}
    places: dict[str, str] = {}
    for place, node in _states_with("diagnostics", state):
        # A wrapper's own entries take precedence over those of the optimizer inside it.
        for name, value in (reported_by(tuple(node)) | node.diagnostics()).items():
            if name in found:
                raise ValueError(
                    f"Both `{places[name]}` and `{place}` report `{name}`. "
                    "Call `diagnostics` on the one that you want."
                )
            found[name] = _unbox(value)
            places[name] = place
    return found


def eval_params(state: Tree, params: Tree) -> Tree:
    """The method's answer, which is the point to evaluate and to save.

    `params` is always the point at which the next gradient is wanted. For most methods it is also
    the answer, and this returns it unchanged.

    Args:
        state: An optimizer's state, inside any chain or wrapper.
        params: The current parameters.
    """
    _check_restored(state)
    return answer_of(state, params)


def answer_of(state: Tree, params: Tree) -> Tree:
    """`eval_params` of a state that `init` has made, even if that is a plain dictionary."""
    current = jax.tree.leaves(params)
    answer = list(current)
    owners: dict[int, str] = {}
    for place, holder in _states_with("eval_params", state):
        own = holder.eval_params(params)
        if own is params:
            continue
        for number, leaf in _by_leaf(trees.as_real(own), trees.as_real(current), place).items():
            if number in owners:
                raise ValueError(
                    f"Both `{owners[number]}` and `{place}` have an answer of their own. "
                    "Call `eval_params` on the one that you want."
                )
            owners[number] = place
            answer[number] = trees.as_given(leaf, current[number])
    return trees.structure(params).unflatten(answer) if owners else params


def _by_leaf(answer: Tree, current: list[jax.Array], place: str) -> dict[int, jax.Array]:
    """The leaves of an answer by their numbers, without those that `optax.partition` hid."""
    leaves = jax.tree.leaves(answer, is_leaf=_is_masked)
    if len(leaves) != len(current):
        leaves = jax.tree.leaves(answer)
    own = {number: leaf for number, leaf in enumerate(leaves) if not _is_masked(leaf)}
    if len(leaves) != len(current) or any(jnp.shape(own[i]) != jnp.shape(current[i]) for i in own):
        raise ValueError(
            f"`{place}` belongs to other parameters than `params`. If it covers only a "
            "part of them, pass that part."
        )
    return own
