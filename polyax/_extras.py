"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turns a failed import in the block into the command that installs what is missing."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of Polyax needs `{error.name}`, from the extra polyax[{extra}]. Run "
            f'`pip install "polyax[{extra}]"`, or in a checkout `pip install ".[{extra}]"`.',
            name=error.name,
        ) from error
