"""What a folder's header says of a call, in any layout."""

from collections.abc import Callable
from typing import NamedTuple

from polyax._fit.data.feed import Feed

OTHER_PROCESSES = (
    "The checkpoint is from {} processes, with other shares of the data. This run goes on at the "
    "same step, but may get other batches than an unbroken run would have had."
)


class Verdict(NamedTuple):
    """How this call stands to the one that wrote the folder.

    Attributes:
        differences: In words, what makes it another call.
        scored_alike: Whether the stored scores were taken as this call takes them.
        rests_on_scores: Whether only they can show that some function is the same.
        initial_score: The stored one, if this call must have it too.
        is_first_batch: Whether a loader's batch is the one that it first started with.
        warnings: What the user should know if the search goes on.
    """

    differences: list[str]
    scored_alike: bool
    rests_on_scores: bool = False
    initial_score: float | None = None
    is_first_batch: Callable[[Feed], bool] = lambda feed: True
    warnings: tuple[str, ...] = ()
