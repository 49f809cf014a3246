"""From a stored state of any release to today's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._auto.closing import ProgressStepState
from polyax._base import states, trees
from polyax._base.aliases import Tree
from polyax._stages.momentum import MomentumState
from polyax._stages.preconditioning import ForgetfulAdamState, PreconditionerState
from polyax._stages.soap.stage import SoapState
from polyax._state import fields, layouts
from polyax._state.fields import Fields, Name
from polyax._state.migrations import MIGRATIONS, UNVERSIONED

_HOLDER = "opt_state"  # the name under which Flax's `TrainState` and `nnx.Optimizer` hold a state
_SAME_OPTIONS = "Pass the optimizer with the options that it was stored with, and its parameters."


def upgrade(stored: Tree, tx: optax.GradientTransformation, params: Tree) -> optax.OptState:
    """The state of `tx` from one that any release has stored.

    A state that is already today's is returned as it is. Where an earlier release took the leaves
    for other matrices, or rotated them in other blocks, SOAP's bases and the second moments are
    learned anew in a few steps, while `auto`'s rate warms up again. Call this outside `jit`.

    Args:
        stored: What pickle returns, or what Orbax or `flax.serialization` return when they are
            given no target. It is the state of `tx`, or a tree that holds it as `opt_state`, as
            those of a `TrainState` and an `nnx.Optimizer` do.
        tx: The optimizer, with the options that it was stored with. It may be any chain or wrapper.
            For states that were made under `vmap`, pass `tx._replace(init=jax.vmap(tx.init))`.
        params: The parameters that go with the state.

    Returns:
        A state with the structure, the dtypes and the shardings of `tx.init(params)`.

    Raises:
        ValueError: If `stored` is the state of another optimizer, or from a later release.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> from flax import serialization
        >>> tx, x = polyax.momo(), jnp.ones(2)
        >>> _, state = tx.update(x, tx.init(x), x, value=1.0)
        >>> stored = serialization.msgpack_restore(serialization.to_bytes(state))
        >>> print(polyax.diagnostics(polyax.upgrade(stored, tx, x))["steps"])
        1
    """
    return into(tx.init(params), stored, params)


def into(blank: Tree, stored: Tree, params: Tree) -> Tree:
    """`upgrade`, where `blank` has the shapes, the dtypes and the shardings of the result."""
    wanted = fields.of(blank)
    found = _own_part(fields.of(stored), wanted)
    as_stored = found
    relaid: list[Name] = []
    for path, part in jax.tree.leaves_with_path(blank, is_leaf=_may_have_changed):
        if not _may_have_changed(part):
            continue
        place = fields.name_of(path)
        outside = {name: x for name, x in found.items() if name[: len(place)] != place}
        earlier = fields.under(found, *place)
        current = _migrated(earlier, part, params, place)
        if isinstance(part, ProgressStepState) and any(x[:-1] == place[:-1] for x in relaid):
            current = layouts.with_a_warm_up(current)
        found = outside | fields.moved_to(current, *place)
        if isinstance(part, SoapState) and layouts.has_other_bases(earlier, part, params):
            relaid.append(place)
            if layouts.loses_the_momentum(earlier, part, params):
                found = _without_the_momentum(found, place)

    _check_fit(found, wanted)
    is_current = all(as_stored.get(name) is leaf for name, leaf in found.items())
    if is_current and trees.structure(stored) == trees.structure(blank):
        return stored
    return trees.structure(blank).unflatten(_like(found[name], x) for name, x in wanted.items())


def _own_part(stored: Fields, wanted: Fields) -> Fields:
    """All the fields, or those of the optimizer's state if they are a trainer's."""
    if {name[:1] for name in stored} <= {name[:1] for name in wanted}:
        return stored
    holders = {name[: name.index(_HOLDER) + 1] for name in stored if _HOLDER in name}
    if len(holders) > 1:
        listed = " and ".join(sorted(map(_in_words, holders)))
        raise ValueError(f"`stored` holds several states, at {listed}. Pass the one of `tx`.")
    return fields.under(stored, *holders.pop()) if holders else stored


def _may_have_changed(node: object) -> bool:
    return states.has_version(node) or isinstance(node, PreconditionerState)


def _migrated(part: Fields, blank: Tree, params: Tree, place: Name) -> Fields:
    if isinstance(blank, PreconditionerState):
        if ("eps",) in part or not part:
            return part
        # Up to format 6, `auto` had Adam's stage with `forget_first`.
        forgetful = ForgetfulAdamState(blank.weight, blank.weight, blank)
        return fields.under(_migrated(part, forgetful, params, place), "adam")
    version = int(np.max(part.get(("version",), UNVERSIONED)))
    if version > states.VERSION:
        raise ValueError(
            f"The stored state has format {version}, and this Polyax reads 1 to {states.VERSION}."
        )
    for earlier in range(version, states.VERSION):
        migration = MIGRATIONS[type(blank)].get(earlier)
        try:
            part = part if migration is None else migration(part, blank, params)
        except KeyError:
            raise ValueError(
                f"The stored state has no `{type(blank).__name__}` at {_in_words(place)}. "
                f"{_SAME_OPTIONS}"
            ) from None
        # Under `vmap`, each member has a version of its own.
        part = part | fields.named(version=np.full(np.shape(blank.version), earlier + 1))
    return part


def _without_the_momentum(found: Fields, soap: Name) -> Fields:
    """That of the next stage, if it is `momentum`, which held it in the bases that are gone."""
    if not soap or not soap[-1].isdigit():
        return found
    place = *soap[:-1], str(int(soap[-1]) + 1)
    stage = fields.under(found, *place)
    if not {name[0] for name in stage} <= set(MomentumState._fields):
        return found
    zeros = {name: 0 * leaf for name, leaf in fields.under(stage, "slope").items()}
    return found | fields.moved_to(zeros, *place, "slope")


def _check_fit(found: Fields, wanted: Fields) -> None:
    for name in [*wanted, *found]:
        ours = f"of shape {np.shape(wanted[name])}" if name in wanted else "none"
        theirs = f"of shape {np.shape(found[name])}" if name in found else "none"
        if ours != theirs:
            raise ValueError(
                f"The stored state does not fit `tx`. At {_in_words(name)}, its array is {theirs}, "
                f"and that of `tx` is {ours}. {_SAME_OPTIONS}"
            )


def _like(array: Any, blank: jax.Array) -> jax.Array:
    """An array of `blank` that is bound to no device leaves the result free too."""
    if jnp.result_type(array) != jnp.result_type(blank) or not hasattr(array, "dtype"):
        array = np.asarray(array, jnp.result_type(blank))
    if getattr(blank, "committed", True) and hasattr(blank, "sharding"):
        return jax.device_put(array, blank.sharding)
    return (
        array if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else jnp.array(np.asarray(array))
    )


def _in_words(name: Name) -> str:
    return f"`{'.'.join(name)}`" if name else "its top"
