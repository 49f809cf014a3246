"""Real text as rows of bytes, none of which occurs twice."""

import hashlib
import pathlib
import sysconfig
from typing import NamedTuple

import numpy as np

_HELD_OUT_EVERY = 20  # one file in so many, or that share of a single file


class TextTooShortError(ValueError):
    """The text would have to repeat."""


class Split(NamedTuple):
    training: bytes
    validation: bytes


class Windows(NamedTuple):
    training: np.ndarray
    validation: np.ndarray


def installed_sources() -> Split:
    """The distinct Python files of the installed packages. Whole files are held out."""
    packages = pathlib.Path(sysconfig.get_path("purelib"))
    paths = sorted(path for path in packages.rglob("*.py") if path.is_file())
    training = []
    validation = []
    for source in dict.fromkeys(path.read_bytes() for path in paths):
        # The content decides, so a file is on the same side in every environment.
        digest = int.from_bytes(hashlib.sha256(source).digest())
        side = validation if digest % _HELD_OUT_EVERY == 0 else training
        side.append(source)
    return Split(b"".join(training), b"".join(validation))


def one_file(path: pathlib.Path) -> Split:
    """The end of the file is held out."""
    content = path.read_bytes()
    boundary = len(content) - len(content) // _HELD_OUT_EVERY
    return Split(content[:boundary], content[boundary:])


def _draw(text: bytes, length: int, count: int, seed: int, taken: set[bytes]) -> np.ndarray:
    """Windows that do not overlap and are not in `taken`, to which they are added."""
    windows = []
    for number in np.random.default_rng(seed).permutation(len(text) // length):
        window = text[number * length : (number + 1) * length]
        if window in taken:
            continue
        taken.add(window)
        windows.append(window)
        if len(windows) == count:
            return np.frombuffer(b"".join(windows), np.uint8).reshape(count, length)
    raise TextTooShortError(
        f"The text is too short: a part of it has {len(windows) * length:,} bytes that do not "
        f"repeat, where {count * length:,} are needed. Pass a longer one with --text."
    )


def windows(
    text: Split, *, length: int, training_rows: int, validation_rows: int, seed: int
) -> Windows:
    """Shuffled windows. More training rows start with the same ones, and no seed moves the rest."""
    taken: set[bytes] = set()
    validation = _draw(text.validation, length, validation_rows, seed=0, taken=taken)
    training = _draw(text.training, length, training_rows, seed=seed, taken=taken)
    return Windows(training, validation)
