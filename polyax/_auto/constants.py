"""The numbers in `auto`'s rule. They were chosen on the benchmark's tuning workloads."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Constants:
    """A `unit` is the rate at which a step would be as large as the parameters."""

    # The direction of a step.
    momentum: float = 0.85
    nesterov: float = 0.15  # the newest gradient's share in a step, which is 1 − momentum
    second_moment_decay: float = 0.995
    basis_decay: float = 0.95  # lower, so that SOAP's bases follow a turn of the gradients
    relative_eps: float = 0.05  # or rounding errors become steps where no gradient points
    block_size: int = 128
    longest_side_if_narrow: int = 200  # in a table, its blocks would take many copies of the matrix

    # Batches that are skipped.
    outlier_rise: float = 10.0  # times the largest change so far, which no ordinary batch reaches
    least_threshold: float = 1e-4  # of a skipped rise, so that a task that recurs is soon trained
    steepest_rise: float = 10.0  # times the longest gradient so far, to which a spike is clipped
    same_norm: float = 0.01  # within which two gradients have been clipped alike, even in bfloat16
    always_clipped: float = 0.8  # the share of such batches from which on no norm can be trusted
    patience: int = 10  # batches in a row that are not finite, after which the updates are NaN

    # The units of the leaves.
    small_tolerance: float = 2.0  # or an embedding that starts small would hardly grow
    flat_tolerance: float = 10.0  # or the deeper layers of any network would seem in other units
    steep_tolerance: float = 10.0  # likewise for the last bias, which starts at zero
    tiny_size: float = 3e-3  # a smaller leaf is a poor reference for the units of the others
    least_effect: float = 1e-3  # of the usual size times steepness, below which a leaf is no guide
    gradient_resolution: float = 100.0  # rounding errors of the usual gradient, which are no signal
    largest_boost: float = 30.0  # of a large leaf, such as a gain beside pretrained kernels
    boost_drift: float = 1.0  # of its size. More, and a long run would wash out the gains.

    # The gap.
    boldness: float = 9.0  # from the regret to the gap, at the end of a run
    boldness_without_horizon: float = 2.0  # lower, since no decay will follow
    hidden_regret: float = 6.0  # standard errors; without them, noise would stop the run
    recent_window: float = 8.0  # the recent losses are about the last eighth of the run
    forgetting: float = 0.75  # a loss weighs N to minus this power, so a steep start is forgotten
    norm_decay: float = 0.97
    noise_decay: float = 0.9
    resolution: float = 16.0  # rounding errors, within which a loss has not changed
    surprise: float = 20.0  # standard errors of a rise that restarts the rule; noise reaches 7

    # The growth of the rate.
    first_rate: float = 1e-5  # so low that it harms no model
    restart_share: float = 0.01  # of the last rate, or a rare task would never get a step
    fastest_growth: float = 3.0  # a step; faster, and every ReLU can die on large targets
    eager_steps: int = 10  # after these, a rise takes a tenth of the run so far
    silent_growth: float = 2.0  # a step, while the loss has not changed

    # The ceiling, in units.
    ceiling: float = 0.2  # or a loss that falls by itself would raise the rate without end
    drift: float = 3.0  # to which the random moves of a whole run may add up
    steady_ceiling: float = 100.0  # under a constant gradient, on the way to a distant solution
    steadiness_power: int = 8  # of a cosine, so that only one well above a half lifts the ceiling
    outward_power: int = 4  # likewise
    ceiling_cut: float = 0.5  # it rests on one batch's cosine, so it at most halves the rate
    least_size: float = 0.03  # of the parameters, so that a start at zero has a unit

    # The floor, in units.
    floor_rise: float = 1e-3  # a step. Growth by a factor overshoots, and ruins a pretrained model.
    floor_growth: float = 2.0  # times the rate, which limits that rise while the rate is tiny
    floor_fall: float = 0.15  # the logarithm of the factor by which it falls in a step
    highest_floor: float = 0.03  # or a rare class, between whose batches all agree, would heat it
    floor_travel: float = 80.0  # over T, the highest floor of a run too short to leave a saddle
    sparse_share: float = 0.25  # of the entries. If fewer have a gradient, the model is sparse.
    indifference: float = 0.003  # there, a cosine no further below 0 counts as agreement
    many_entries: float = 3e6  # more that all move by the rate change the model more, by their root
    constant_gradient: float = 0.5  # the steadiness from which on the floor is no guide

    # The cap, as shares of an entry's size.
    cap: float = 0.1  # or the rate that a distant mean needs would throw a log scale away
    loose_cap: float = 0.25  # for an entry that is too large to be a log scale
    steady_cap: float = 0.5  # for an entry that is on its way somewhere
    unsteady: float = 0.5  # the steadiness up to which an entry has the usual cap
    steady: float = 0.9  # and from which on it has `steady_cap`
    cap_least_size: float = 1.0  # so that an entry can leave zero
    support: float = 0.25  # of a move by the newest gradient, or momentum alone would grow an entry
    match: float = 0.7  # the cosine at which one entry's gradient counts as steady
    largest_exponent: float = 30.0  # in a leaf's units; a larger entry is no log scale
    surge: float = 2.0  # a square over this many second moments is not steady: it climbs a wall

    # The rest.
    measuring_period: int = 16  # steps between two passes over the parameters for the unit
    answer_window: float = 12.0  # without a horizon, the answer averages about the last twelfth
    trial_rate: float = 1e-4  # of the parameters' size: a step that rounding cannot swallow
    largest_inverse: float = 1e3  # times the typical D⁻¹, or a penalty erases an unseen entry


CONSTANTS = Constants()
