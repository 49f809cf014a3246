"""Optional dependencies."""

import contextlib
import importlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turns a failed import in the block into the command that installs what is missing."""
    cure = f'Run `pip install "polyax[{extra}]"`, or in a checkout `pip install ".[{extra}]"`.'
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of Polyax needs `{error.name}`, from the extra polyax[{extra}]. {cure}",
            name=error.name,
        ) from error
    except (ImportError, OSError) as error:
        raise ImportError(f"The extra polyax[{extra}] fails to import: {error}. {cure}") from error


def has_numba() -> bool:
    """One that is installed but fails to import, as beside too new a NumPy, counts as missing."""
    try:
        importlib.import_module("numba")
    except Exception:
        return False
    return True
