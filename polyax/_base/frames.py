"""Frames and series of pandas, whose rows have labels that Polyax does not read."""

from collections.abc import Mapping
from typing import Any


def check_aligned(by_name: Mapping[str, Any]) -> None:
    """Refuses two of one length whose indices differ, since rows are paired by their position."""
    first_of_length: dict[int, str] = {}
    indices = {name: x.index for name, x in by_name.items() if hasattr(x, "iloc")}
    for name, index in indices.items():
        first = first_of_length.setdefault(len(index), name)
        if not index.equals(indices[first]):
            raise ValueError(
                f"{first} and {name} have different indices, and their rows would be paired by "
                "position. Put them in one order, as with `series.loc[frame.index]`. If they are "
                "in one order already, pass `.to_numpy()` of one of them."
            )
