"""Momentum as an average of gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import averages, checks, control_flow, meshes, states, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._base.averages import Weights, mix
from polyax._core import Groups, Preconditioner, Subproblem, stage
from polyax._stages.averaging import check_average


class MomentumState(NamedTuple):
    """Debiased averages over the batches.

    Attributes:
        version: That of the format.
        started: Whether there has been a batch.
        weight: The total weight of the averages.
        slope: That of the slopes, in the basis of a preconditioner that `holds_momentum`.
        gap_scale: That of the factors by which `clip_model` has shortened them.
    """

    version: jax.Array
    started: jax.Array
    weight: jax.Array
    slope: Tree
    gap_scale: jax.Array


def momentum(
    beta: Scalar = 0.9, *, nesterov: bool = False, forget_first: bool = False
) -> Transformation:
    """A stage that replaces the slope by the debiased average of all so far, as Adam does.

    It is `average_model` without h, which spares a pass over memory. So it suits the closing stages
    that need no h: `progress_step` and `linear_step`. Put it after the preconditioner, which may
    keep the average in its basis. The state is one copy of the parameters and a few scalars.

    Args:
        beta: β, the momentum, in [0, 1).
        nesterov: If true, the slope is β times that average, plus 1 − β times this batch's.
        forget_first: If true, the first gradient serves its own step only.
    """
    beta = checks.scalar_in("beta", beta, checks.FRACTION)
    nesterov = checks.flag("nesterov", nesterov)
    forget_first = checks.flag("forget_first", forget_first)

    def init(params: Tree) -> MomentumState:
        trees.check_real(params)
        dtype = trees.working_dtype(params)
        return MomentumState(
            version=states.version(),
            started=states.flag(False),
            weight=jnp.zeros((), dtype),
            slope=trees.zeros_like(params),
            gap_scale=jnp.ones((), dtype),
        )

    def update(
        subproblem: Subproblem, state: MomentumState, params: Tree
    ) -> tuple[Subproblem, MomentumState]:
        check_average(subproblem, state.slope)
        advanced = averages.advance(state.weight, beta)
        weight, share = subproblem.unless_outlier(advanced, Weights.unchanged(state.weight))
        groups, inverses = subproblem.inverses(subproblem.grouped())
        bases = {
            i: inverse
            for i, inverse in enumerate(inverses)
            if isinstance(inverse, Preconditioner) and inverse.holds_momentum
        }

        olds = _rebased(groups.stack(state.slope), bases)
        news = groups.stack(subproblem.slope)
        for i, basis in bases.items():
            news[i] = basis.to_basis(trees.widen(news[i]))
        means = Groups.map(lambda old, new: mix(subproblem.rescaled(old), new, share), olds, news)
        slopes = means
        newest_share = share
        if nesterov:
            lead = trees.cast_like(1 - beta, share)
            slopes = Groups.map(lambda mean, new: mix(mean, new, lead), means, news)
            newest_share = jnp.where(share == 1, 1, mix(share, 1, lead))
        # XLA drops the way back from a basis where nothing reads it.
        slopes = [bases[i].from_basis(x) if i in bases else x for i, x in enumerate(slopes)]
        slope = groups.unstack(slopes, state.slope)
        averaged = subproblem.replace(
            slope=slope, slope_weight=weight, newest_share=newest_share, groups=groups
        )

        gap_scale = state.gap_scale
        if subproblem.gap_scale is not None:
            gap_scale = mix(gap_scale, subproblem.gap_scale, share)
            averaged = averaged.replace(gap_scale=gap_scale)
        return averaged, MomentumState(
            version=state.version,
            started=jnp.ones_like(state.started),
            weight=jnp.where(state.started, weight, 0) if forget_first else weight,
            slope=groups.unstack(means, state.slope) if bases or nesterov else slope,
            gap_scale=gap_scale,
        )

    return stage(init, update, MomentumState)


def _rebased(means: list[jax.Array], bases: dict[int, Preconditioner]) -> list[jax.Array]:
    """The averages, of which those that are held in a basis have moved to this step's."""

    def rebase(held: dict[int, jax.Array], due: bool | jax.Array) -> dict[int, jax.Array]:
        def turned() -> dict[int, jax.Array]:
            return {i: bases[i].rebase(mean) for i, mean in held.items()}

        if meshes.is_small(held):
            return trees.select(due, turned(), held)
        return control_flow.when(due, turned, held)

    rebased = dict(enumerate(means))
    for due in {id(basis.new_basis): basis.new_basis for basis in bases.values()}.values():
        held = {i: means[i] for i, basis in bases.items() if basis.new_basis is due}
        rebased |= rebase(held, due)
    return list(rebased.values())
