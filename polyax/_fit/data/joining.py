"""The batches of several processes as one: every array is joined along its first axis.

So all the arrays of a batch must have one length. A scalar must be the same in every process.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import Array, digest, is_spread, on_host
from polyax._fit.data.feed import Feed
from polyax._fit.data.layout import Layout
from polyax._fit.data.reading import place_of
from polyax._fit.hosts import Hosts
from polyax._fit.warn import warn

_TABLES = "If it is a table for all the rows, close over it, or put it in `params` as `frozen`."


class Share(NamedTuple):
    """What the other processes are told of a batch.

    Attributes:
        rows: Its length.
        kind: All the rest that two batches must have in common to be joined.
    """

    rows: int
    kind: str


def _is_whole(feed: Feed) -> bool:
    """Whether it already is the batch of all the processes."""
    return feed.rows is not None or all(map(is_spread, jax.tree.leaves(feed.arrays)))


def share_of(feed: Feed) -> Share:
    if _is_whole(feed):
        return Share(0, "whole")
    lengths = {place_of("batch", path): rows for path, rows in feed.lengths.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            "The batches of the processes are joined along the first axis of every array, so these "
            f"must have one length, but they have {lengths}. Look at the odd one. {_TABLES}"
        )
    kinds = [
        f"{leaf.dtype}{['rows', *leaf.shape[1:]]}" if leaf.ndim else str(on_host(leaf))
        for leaf in jax.tree.leaves(feed.arrays)
    ]
    return Share(max(lengths.values(), default=0), f"{trees.structure(feed.arrays)} of {kinds}")


def joined(
    feed: Feed | None, shares: list[Share | None], layout: Layout, hosts: Hosts
) -> list[Feed]:
    """The global feeds, from this process's own and the `shares` of all. None means no batch.

    There are several feeds if the batches differ in more than their number of rows.
    """
    if feed is not None and _is_whole(feed):
        return [] if None in shares else [layout.deliver(feed)]
    if all(share is None or share.kind == "whole" for share in shares):
        return []
    own = shares[hosts.rank]
    alike = len(set(shares)) == 1
    if feed is not None and own is not None and alike and _fit_the_mesh(own.rows, layout, hosts):
        arrays = jax.tree.map(lambda array: _in_place(array, layout, hosts), feed.arrays)
        return [dataclasses.replace(feed, arrays=arrays)]

    def portable(array: Array) -> Array:
        return on_host(array) if array.ndim else array

    batches = hosts.gather(None if feed is None else jax.tree.map(portable, feed.arrays))
    by_kind: dict[str, list[Tree]] = {}
    for share, batch in zip(shares, batches, strict=True):
        if share is not None:
            by_kind.setdefault(share.kind, []).append(batch)
    wholes = [jax.tree.map(_end_to_end, *group) for group in by_kind.values()]
    return [layout.deliver(dataclasses.replace(feed or Feed(None), arrays=x)) for x in wholes]


def _end_to_end(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts) if parts[0].ndim else parts[0]


def _fit_the_mesh(rows: int, layout: Layout, hosts: Hosts) -> bool:
    """Whether the split gives each process as many rows, and none to two of them."""
    total = rows * hosts.count
    places: Any = layout.by_rows(total).devices_indices_map((total,))
    owners = {(index[0].start, device.process_index) for device, index in places.items()}
    counts = np.bincount([rank for _, rank in owners])
    return len(dict(owners)) == len(owners) and counts.min() == counts.max()


def _in_place(own: Array, layout: Layout, hosts: Hosts) -> jax.Array:
    """The global array, of which every process keeps its own rows."""
    if not own.ndim:
        return layout.placed(own)
    shape = len(own) * hosts.count, *own.shape[1:]
    return jax.make_array_from_process_local_data(layout.by_rows(shape[0]), np.asarray(own), shape)


def warn_of_tables(feed: Feed, hosts: Hosts) -> None:
    """An array whose rows differ, but whose copies on the processes do not, may be no share."""
    own = {
        place_of("batch", path): on_host(array)
        for path, array in jax.tree.leaves_with_path(feed.arrays)
        if array.ndim and not is_spread(array)
    }
    digests = hosts.gather({place: digest(array) for place, array in own.items()})
    same = [place for place in own if len({other.get(place) for other in digests}) == 1]
    if len(same) == len(own):
        return
    for place in same:
        if (own[place] != own[place][:1]).any():
            warn(
                f"{place} is the same in the first batch of every process. `fit` takes it for a "
                f"share of the rows, and joins the copies. {_TABLES}"
            )
