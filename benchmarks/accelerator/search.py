"""The two searches of a race: for a peer's rate, and for the shortest run that reaches a loss."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

# The lengths that a run may have, as shares of AdamW's.
SHARES = (0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.25, 1.5)
_FIRST_SHORTER_SHARE = 0.65
_MOST_RATES = 12


class Length(NamedTuple):
    """A share of AdamW's steps. With a `bound`, the true share is beyond the ones tried."""

    share: float
    bound: Literal["", "under ", "over "] = ""


def best_rate(loss_at: Callable[[float], float], first_rate: float) -> float:
    """Walks by factors of 2 until both neighbours of the best rate are worse."""
    losses = {first_rate: loss_at(first_rate)}
    while len(losses) < _MOST_RATES:
        # A tie goes to the lower rate, so the walk goes down while every run diverges.
        best = min(sorted(losses), key=losses.__getitem__)
        untried = [rate for rate in (best / 2, best * 2) if rate not in losses]
        if not untried:
            return best
        losses[untried[0]] = loss_at(untried[0])
    raise RuntimeError(f"The best rate is still at the edge of those tried: {losses}.")


def shortest_length(loss_at: Callable[[float], float], goal: float) -> Length:
    """Finds neighbouring shares of which only the longer reaches the goal, and interpolates.

    `loss_at` is asked for a share more than once, so it should remember its runs.
    """

    def reaches(place: int) -> bool:
        return loss_at(SHARES[place]) <= goal

    place = SHARES.index(1.0)
    if reaches(place):
        place = SHARES.index(_FIRST_SHORTER_SHARE)
    while not reaches(place):
        place += 1
        if place == len(SHARES):
            return Length(SHARES[-1], "over ")
    while place > 0 and reaches(place - 1):
        place -= 1
    if place == 0:
        return Length(SHARES[0], "under ")

    shorter = SHARES[place - 1]
    longer = SHARES[place]
    if math.isinf(loss_at(shorter)):
        return Length(longer)
    # Between two near lengths, the loss is about linear in the logarithm of the length.
    fraction = (loss_at(shorter) - goal) / (loss_at(shorter) - loss_at(longer))
    return Length(shorter * (longer / shorter) ** fraction)
