"""The loss, taken from the backward pass of a trainer that passes none."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import checks, trees, versions
from polyax._base.aliases import Transformation, Tree
from polyax._wrappers.inner import with_extra_args

_FORGOTTEN = (
    "No gradient has passed through this optimizer's `tap`, so it has no loss. End the loss "
    "function with `return tap(loss)`, where `tap` comes from the same call of `polyax.tapped`."
)
_MAPPED = (
    "`tapped` keeps one loss, and cannot work under {}, where there are several. Call `tap` on the "
    "mean loss outside of it, or drop `tapped` and call `update(..., value=loss)`."
)
# The entries of the reference. The first three are sums over the backward passes.
_TOTAL, _WEIGHT, _BROKEN, _HELD_TOTAL, _HELD_WEIGHT, _STAMP = range(6)
_STAMPS = 2**24  # float32 counts that many exactly
_STRIDE = 10_007
_NEARLY = 0.99  # of a whole, which weights in half precision still add up to


class TappedState(NamedTuple):
    """`stamp` tells this state from others, and `missed` counts those that found no loss."""

    stamp: jax.Array
    missed: jax.Array
    inner: optax.OptState

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"untapped_steps": self.missed}


@jax.custom_batching.custom_vmap
def _unbatched(array: jax.Array) -> jax.Array:
    return array


@_unbatched.def_vmap
def _refuse_batches(*_: Any) -> Any:
    raise ValueError(_MAPPED.format("`vmap`"))


class _Channel:
    """A reference to a few numbers, replicated on the devices that train.

    Attributes:
        used: Whether a backward pass has been traced.
        after_forward: Whether a forward pass has been traced since the last backward pass.
    """

    def __init__(self, devices: Any) -> None:
        self._sharding = devices
        if isinstance(devices, jax.sharding.Mesh):
            self._sharding = jax.NamedSharding(devices, jax.P())
        elif devices is not None and not isinstance(devices, jax.Device):
            raise TypeError(f"`devices` must be a `Mesh` or one device, but got {devices!r}.")
        self._references: dict[Any, Any] = {}
        self.used = False
        self.after_forward = False

    def beside(self, tree: Tree) -> Any:
        """The reference on the mesh of these arrays, or None if each device runs by itself."""
        if jax.sharding.get_abstract_mesh().manual_axes:
            return None
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        meshes = [jax.typeof(x).sharding.mesh for x in arrays] + [jax.sharding.get_abstract_mesh()]
        mesh = next((mesh for mesh in meshes if mesh.size > 1), None)
        key = self._sharding or (mesh and mesh.size), jnp.result_type(float)
        if key not in self._references:
            with ThreadPoolExecutor(1) as thread:  # in which no trace is under way
                made = thread.submit(_blank, key[1], self._sharding or _everywhere(mesh, arrays))
            self._references[key] = made.result()
        return self._references[key]


def _blank(dtype: Any, sharding: Any) -> Any:
    with versions.enable_x64(dtype == np.float64):
        return versions.new_ref(jax.device_put(np.array([0.0] * _STAMP + [-1.0]), sharding))


def _everywhere(mesh: Any, arrays: list[jax.Array]) -> Any:
    """Tracers do not tell their devices, which are then taken to be in JAX's usual order."""
    known = [x.sharding for x in arrays if not checks.is_traced(x) and x.committed]
    if mesh is None:
        return known[0] if known and len(known[0].device_set) == 1 else None
    meshes = [sharding.mesh for sharding in known if hasattr(sharding, "mesh")]
    return jax.NamedSharding(meshes[0] if meshes else _usual_mesh(mesh), jax.P())


def _usual_mesh(mesh: jax.sharding.AbstractMesh) -> jax.sharding.Mesh:
    devices = jax.devices()[: mesh.size]
    if _count_slices(devices) == 1:
        return jax.make_mesh(mesh.axis_sizes, mesh.axis_names, mesh.axis_types)
    # `make_mesh` refuses several nodes or slices, whose devices are listed one after the other.
    in_order = np.array(devices).reshape(mesh.axis_sizes)
    return jax.sharding.Mesh(in_order, mesh.axis_names, axis_types=mesh.axis_types)


def _count_slices(devices: list[jax.Device]) -> int:
    return len({getattr(device, "slice_index", 0) for device in devices})


def _first_stamp(params: Tree, number: int) -> jax.Array:
    """It differs between the calls of `init`, and between models where that call is compiled."""
    sizes = jnp.array(
        [0.0, *(jnp.max(x, initial=0).astype(float) for x in jax.tree.leaves(params))]
    )
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(sizes).astype(jnp.float32), jnp.int32)
    return jnp.int32((jnp.sum(bits % (_STAMPS - 3)) + number * _STRIDE) % _STAMPS)


def tapped(
    inner: optax.GradientTransformation, *, devices: Any = None, micro_batches: int = 1
) -> tuple[Transformation, Callable[[jax.Array], jax.Array]]:
    """Gives `inner` its loss in a trainer that calls `update(grads, state, params)`.

    End the loss function with `return tap(loss)`. `tap` is the identity, and its backward pass
    notes the loss. `update` takes that of the latest gradient. So validation leaves no trace, even
    by `value_and_grad`, and nor does a step that was skipped. If a gradient is that of a mean over
    several tapped losses, they are averaged with its weights. Where a loop's weights add up to over
    `micro_batches`, as under loss scaling, only a part of the step's losses count.

    Tap the whole loss once, with every factor and term that the gradient has, outside any `cond`
    and outside the loss of any other optimizer. Updates in a row from one state, with finite
    gradients, are the micro-batches of `optax.MultiSteps`, and their losses are averaged.

    The loss travels through a JAX reference, so this is the one transformation in Polyax that is
    not pure. Give each optimizer its own call of `tapped`. A checkpoint holds the whole state, but
    not the losses of a step that is half accumulated. The state adds two counters.

    An `update` raises if no gradient has ever passed through `tap`. Under `jit`, a later one that
    finds no new loss gives NaN, and counts as one of the `untapped_steps` in `diagnostics`. Under
    `vmap`, `pmap` and `shard_map`, there is an error. A loss that is passed takes precedence.

    Args:
        inner: Any optimizer.
        devices: The `Mesh` or the device on which the steps run. By default those of the arrays
            that `init` gets. Pass it if JAX reports "incompatible devices".
        micro_batches: How many gradients a trainer takes one by one, and joins for one `update`.

    Returns:
        The optimizer, and `tap`.

    Example:
        >>> import jax, jax.numpy as jnp, polyax
        >>> (tx, tap), x = polyax.tapped(polyax.sps()), jnp.array([1.0, 2.0])
        >>> grads = jax.grad(lambda x: tap(x @ x))(x)
        >>> print(tx.update(grads, tx.init(x), x)[0])
        [-0.5 -1. ]
    """
    inner = with_extra_args(inner)
    channel = _Channel(devices)
    whole_weight = _NEARLY * checks.whole_number("micro_batches", micro_batches)
    calls = itertools.count()

    def note(kept: tuple[Any, jax.Array], cotangent: jax.Array) -> tuple[None, jax.Array]:
        reference, loss = kept
        channel.used = True
        if reference is None:
            raise ValueError(_MAPPED.format("`pmap` or `shard_map`"))
        loss, weight = _unbatched(jnp.stack([loss, cotangent]).astype(reference.dtype))
        # A wrapper that skips a broken step does not call `update`, so NaN must not enter a sum.
        sound = jnp.isfinite(weight * loss)
        terms = jnp.where(sound, jnp.stack([weight * loss, jnp.abs(weight)]), 0)
        sums = reference[...]
        # A new gradient replaces a whole one that no `update` has taken. The weights show what is
        # whole, since a loop runs this one trace for each of its micro-batches.
        if channel.after_forward:
            is_whole = sums[_WEIGHT] >= whole_weight
            sums = jnp.where(is_whole, sums.at[:_HELD_TOTAL].set(0), sums)
        channel.after_forward = False
        reference[...] = sums + jnp.pad(jnp.append(terms, ~sound), (0, _STAMP - _BROKEN))
        return None, cotangent

    @jax.custom_vjp
    def identity(reference: Any, loss: jax.Array) -> jax.Array:
        # No stamp is that low, but `jit` cannot compile a call that does not use its reference.
        return loss if reference is None else jnp.where(reference[_STAMP] < -1, 0, loss)

    # `scan` cannot transpose a body whose backward pass closes over the reference.
    identity.defvjp(lambda reference, loss: (loss, (reference, loss)), note)

    def tap(loss: jax.Array) -> jax.Array:
        if isinstance(loss, tuple | list | dict) or loss is None or jnp.ndim(loss):
            raise TypeError("`tap` takes the scalar loss alone, as in `return tap(loss), aux`.")
        channel.after_forward = True
        return identity(channel.beside(loss), loss) if checks.is_traced(loss) else loss

    def init(params: Tree) -> TappedState:
        channel.beside(params)  # which alone may show the order of the devices
        stamp = _first_stamp(params, next(calls))
        return TappedState(stamp, jnp.zeros((), jnp.int32), inner.init(params))

    def update(
        updates: Tree, state: TappedState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, TappedState]:
        if (reference := channel.beside((updates, params))) is None:
            raise ValueError(_MAPPED.format("`pmap` or `shard_map`"))
        sums = reference[...]
        # `optax.MultiSteps` calls `update` for each micro-batch, and drops all states but the last.
        held = jnp.where(sums[_STAMP] == state.stamp, sums[_HELD_TOTAL:_STAMP], 0)
        total, weight = sums[:_BROKEN] + held
        # So does a wrapper that skips a broken step, whose loss must not be held.
        is_finite = jnp.isfinite(optax.tree.norm(jax.lax.stop_gradient(trees.widened(updates))))
        stamp = jnp.where(is_finite, state.stamp, -1).astype(sums.dtype)
        reference[...] = jnp.pad(_unbatched(jnp.stack([total, weight, stamp])), (_HELD_TOTAL, 0))
        missed: Any = False
        if checks.given_loss(extra_args) is None:
            missed = weight + sums[_BROKEN] == 0
            if not channel.used or (not checks.is_traced(missed) and missed):
                raise ValueError(_FORGOTTEN)
            extra_args["value"] = total / weight
        moves, inner_state = inner.update(updates, state.inner, params, **extra_args)
        return moves, TappedState((state.stamp + 1) % _STAMPS, state.missed + missed, inner_state)

    return optax.GradientTransformationExtraArgs(init, update), tap
