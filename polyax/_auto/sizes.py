"""The third idea: each leaf moves in proportion to its size.

Measure a leaf in metres instead of millimetres, and its entries shrink by a thousand while its
gradient grows by a thousand. Either sign alone misleads: an embedding may start small only to grow,
and a last layer is steep in any units. So a leaf's size is the median of three: its own, the usual
one, and the one that its gradient implies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._auto import constants, horizon, sums
from polyax._auto.constants import Constants
from polyax._auto.sums import Sums
from polyax._base import averages, checks, numerics, reductions, states, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._core import Leaf, Path, Subproblem, stage

_RMS_OVER_MEAN = (np.pi / 2) ** 0.5  # for the magnitudes of normal numbers


class Leaves(NamedTuple):
    """Vectors with one number a leaf. They count only the entries that have a gradient.

    Attributes:
        centres: The mean when the leaf first had a gradient, so that an offset is no size.
        first_sizes: The size of the entries then, and at least 1. Until then it is 0.
        farthest: The largest rms distance from the centre so far.
        spreads: That, as far as a spread may have grown by now.
        gradient_squares: The running mean of ‖g‖².
        flattest: The largest flatness so far.
    """

    centres: jax.Array
    first_sizes: jax.Array
    farthest: jax.Array
    spreads: jax.Array
    gradient_squares: jax.Array
    flattest: jax.Array


class SizeState(NamedTuple):
    """The state of `precondition_by_size`.

    Attributes:
        version: That of the format.
        steps: How many have been taken.
        leaves: In the order of the tree. Without any it is a plain 0, since Orbax saves no empty
            array.
    """

    version: jax.Array
    steps: jax.Array
    leaves: Leaves | jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        if not isinstance(self.leaves, Leaves):
            return {"capped": jnp.zeros_like(*jax.tree.leaves(self.steps))}
        # Flax NNX has put each in a `Variable`.
        spreads, farthest = jax.tree.leaves((self.leaves.spreads, self.leaves.farthest))
        return {"capped": jnp.any(spreads < farthest, axis=-1)}


class Findings(NamedTuple):
    """What the rate follows from.

    Attributes:
        sums: Those of the leaves, without their factors.
        factors: The factor on each leaf's rate.
        usual_size: The size to which a factor of 1 belongs.
    """

    sums: Sums
    factors: jax.Array
    usual_size: jax.Array


def precondition_by_size(num_steps: int | jax.Array | None = None) -> Transformation:
    """A stage that scales each leaf's steps by its size, over the usual size of the model's leaves.

    A leaf's own size is how far its entries have been from their first mean, or that mean if it
    is larger. It counts as far as the gradient agrees that the leaf is in other units: small and
    steep, or large and flat. An entry that has stayed small, such as a log scale beside a distant
    mean, takes a shorter step.

    A leaf whose gradient is steady takes a step up to six times as long, and a matrix whose
    direction is short has it lengthened. Both need this stage after the momentum and the
    preconditioner. `progress_step` must follow it directly. The state is six numbers a leaf.

    Args:
        num_steps: The length of the run, which sets how fast a size may grow, or None.

    Example:
        The second leaf is a thousand times as large as the first, and as flat:

        >>> import jax.numpy as jnp, optax, polyax
        >>> stages = polyax.precondition_by_adam(), polyax.precondition_by_size()
        >>> tx = optax.chain(*stages, polyax.truncated_step(0.01))
        >>> x = [jnp.array([1.0, -1.0]), jnp.array([1e3, -1e3])]
        >>> updates, _ = tx.update([1 / x[0], 1 / x[1]], tx.init(x), x, value=1.0)
        >>> print(round(float(updates[1][0] / updates[0][0]), -1))
        1000.0
    """
    num_steps = horizon.checked(num_steps)
    rule = constants.current()

    def init(params: Tree) -> SizeState:
        count = len(jax.tree.leaves(params))
        dtype = trees.working_dtype(params)
        steps = jnp.zeros((), jnp.int32)
        if not count:
            return SizeState(states.version(), steps, jnp.zeros((), dtype))
        leaves = Leaves(*(jnp.zeros(count, dtype) for _ in Leaves._fields))
        return SizeState(states.version(), steps, leaves)

    def update(
        subproblem: Subproblem, state: SizeState, params: Tree
    ) -> tuple[Subproblem, SizeState]:
        checks.required("params", params, "`precondition_by_size`")
        if not isinstance(state.leaves, Leaves):
            return subproblem, state
        path = sums.with_a_limited_preconditioner(Path.of(subproblem, params), rule)
        order = np.concatenate(path.groups.places)  # the path's leaves, by their place in the tree
        earlier = _reordered(state.leaves, order)
        measured = sums.measure(path, earlier.centres, rule)

        steps = optax.safe_increment(state.steps)
        share = averages.newest_share(steps, rule.memory, measured.norm)
        growth = jnp.exp(rule.pace / horizon.length(num_steps, steps, rule, measured.norm))
        squares = subproblem.rescaled(earlier.gradient_squares, power=2)
        leaves = _remembered(earlier, measured, growth, rule)._replace(
            gradient_squares=averages.mix(squares, measured.gradient_squares, share)
        )

        usual_size, sizes, flattest = _sizes(leaves, measured.entries, rule)
        leaves = leaves._replace(flattest=flattest)
        factors = sizes / usual_size * _lengthening(path, measured, rule)

        def of_entries(leaf: Leaf, own: jax.Array) -> jax.Array:
            factor, least, largest = map(leaf.spread, own.T)
            return factor * jnp.minimum(jnp.maximum(jnp.abs(leaf.param), least) * largest, 1)

        columns = factors, jnp.maximum(leaves.first_sizes, 1), rule.entry_size / sizes
        rows = reductions.once(jnp.stack(columns, axis=1))
        findings = Findings(measured, factors, usual_size)
        following = SizeState(state.version, steps, _reordered(leaves, np.argsort(order)))
        return (
            path.handed_on(path.each(of_entries, path.by_leaf(rows)), findings),
            subproblem.unless_outlier(following, state),
        )

    return stage(init, update, SizeState)


def _reordered(leaves: Leaves, numbers: np.ndarray) -> Leaves:
    if np.array_equal(numbers, np.arange(len(numbers))):
        return leaves
    return Leaves(*(vector[numbers] for vector in leaves))


def _remembered(earlier: Leaves, measured: Sums, growth: jax.Array, rule: Constants) -> Leaves:
    """A spread grows by at most `growth` a step, or a steady gradient would have its leaf run away.

    A leaf's first distance is taken from 0, since its centre is not known yet. It serves once.
    """
    distance = _RMS_OVER_MEAN * numerics.divide(measured.distance, measured.live)
    is_new = earlier.first_sizes == 0
    farthest = jnp.where(is_new, 0, jnp.maximum(earlier.farthest, distance))
    allowed = growth * jnp.maximum(earlier.spreads, rule.least_size)
    starts = is_new & (measured.live > 0)
    return earlier._replace(
        centres=jnp.where(starts, numerics.divide(measured.total, measured.live), earlier.centres),
        first_sizes=jnp.where(starts, jnp.maximum(distance, 1), earlier.first_sizes),
        farthest=farthest,
        spreads=jnp.where(is_new, distance, jnp.minimum(farthest, allowed)),
    )


class _Sizes(NamedTuple):
    usual: jax.Array
    of_leaves: jax.Array
    flattest: jax.Array


def _sizes(leaves: Leaves, entries: jax.Array, rule: Constants) -> _Sizes:
    steepness = numerics.sqrt(numerics.divide(leaves.gradient_squares, entries))
    has_a_gradient = steepness > 0
    steepness = jnp.where(has_a_gradient, steepness, 1)

    # A leaf under the least size has less say in what is usual, however many its entries.
    eps = float(jnp.finfo(entries.dtype).eps)
    say = jnp.where(has_a_gradient, entries, 0) * jnp.clip(leaves.spreads / rule.least_size, eps, 1)
    say = numerics.divide(say, jnp.sum(say))
    above_the_least = jnp.maximum(leaves.spreads / rule.least_size, 1)
    usual_size = rule.least_size * jnp.exp(jnp.sum(say * jnp.log(above_the_least)))
    usual_steepness = jnp.exp(jnp.sum(say * jnp.log(steepness)))

    own = jnp.maximum(leaves.spreads, jnp.abs(leaves.centres))
    flatness = usual_steepness / steepness
    # A factor that leaves 0, as in LoRA, is small and steep without being in other units. At the
    # start it was not steep, since the leaves that it holds back had no gradient.
    flattest = jnp.maximum(leaves.flattest, jnp.where(has_a_gradient, flatness, 0))
    evidence = jnp.where(own < usual_size, flattest, flatness)
    # With a power above 1, a leaf whose gradient is far out of line gets its own size.
    implied = usual_size * evidence**rule.flatness_power
    median = jnp.clip(implied, jnp.minimum(own, usual_size), jnp.maximum(own, usual_size))

    # The exact gradient of the keys' bias is 0, and D⁻¹ would turn its errors into whole steps.
    expected = usual_size / jnp.maximum(median, usual_size)  # of the usual steepness
    signal = numerics.divide(1, flatness * expected * rule.rounding_errors * eps, 1)
    sizes = jnp.where(has_a_gradient, median * jnp.minimum(signal, 1), usual_size)
    return _Sizes(usual_size, sizes, flattest)


def steady_lengthening(cosines: jax.Array, weight: Scalar, rule: Constants) -> jax.Array:
    """The ceiling of the rate allows for a direction that is noise. A steady one may go further.

    Corrupt batches in a row are steady too, so the batch's `weight` counts.
    """
    return 1 + rule.steady_gain * weight * jnp.clip(cosines, 0, 1) ** 3


def _lengthening(path: Path, measured: Sums, rule: Constants) -> jax.Array:
    """For a steady gradient, and for a matrix whose direction is short.

    SOAP takes a gradient of low rank to a short direction. Making up for all of that would harm
    unstable jobs, so a matrix gets the root of the ratio. Just after its bases turn, a direction
    may be far longer than Adam's ever is, and is then shortened.
    """
    weighing = path.subproblem.weighing
    weight = 1.0 if weighing is None else weighing.weight
    by_steadiness = steady_lengthening(measured.cosines, weight, rule)
    is_rotated = [leaf.direction is not None for leaf in path.leaves for _ in range(leaf.members)]
    rms = numerics.sqrt(numerics.divide(measured.direction_squares, measured.entries))
    by_shortness = numerics.sqrt(jnp.maximum(numerics.divide(rule.least_rms, rms), 1))
    return by_steadiness * jnp.where(np.array(is_rotated), by_shortness / jnp.maximum(rms, 1), 1)
