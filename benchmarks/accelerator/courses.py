"""What a race trains: a model, its batches, and the loss on data that is held out."""

import dataclasses
import functools
import hashlib
import itertools
import pathlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax

from benchmarks import data
from benchmarks.accelerator import text
from benchmarks.accelerator.models import MOST_SHIFT, Images, ResNet, Transformer
from benchmarks.accelerator.optimizers import Settings
from benchmarks.accelerator.programs import Program
from benchmarks.accelerator.sizes import Size

Batch = np.ndarray | Images
_HELD_OUT_EVERY = 12  # of the images: 5,000 of Fashion-MNIST's


@dataclasses.dataclass(frozen=True)
class Course:
    """A model with its data.

    Attributes:
        name: Its section of the benchmark.
        source: Where the data comes from, in words.
        model: What is trained.
        num_steps: The full length of a run.
        batches: Gives the training batches, the same ones for every run.
        validation: The batches that are held out.
        first_rate: Where the search for AdamW's rate starts.
        seed: That of the initial parameters and of the order of the batches.
    """

    name: str
    source: str
    model: Transformer | ResNet
    num_steps: int
    batches: Callable[[], Iterator[Batch]]
    validation: list[Batch]
    first_rate: float
    seed: int = 0

    @functools.cached_property
    def _loss(self) -> Callable[[optax.Params, Batch], jax.Array]:
        return jax.jit(self.model.loss)

    def train(self, program: Program, settings: Settings) -> float:
        """The validation loss at the end of one run."""
        batches = itertools.islice(self.batches(), settings.num_steps)
        carry = program.advance(program.start(settings, self.seed), settings, batches)
        return float(np.mean([self._loss(carry.params, batch) for batch in self.validation]))

    def fingerprint(self) -> str:
        """Changes with the model or the data, and so with the packages whose sources are read."""
        digest = hashlib.sha256(repr(self.model).encode())
        for array in jax.tree.leaves([next(self.batches()), self.validation]):
            digest.update(array.tobytes())
        return digest.hexdigest()[:12]


def text_course(size: Size, most_steps: int, path: pathlib.Path | None, seed: int = 0) -> Course:
    """The transformer on the file at `path`, or else on the installed Python sources."""
    model = size.transformer
    windows = text.windows(
        text.installed_sources() if path is None else text.one_file(path),
        length=model.context + 1,
        training_rows=most_steps * model.rows,
        validation_rows=size.validation_batches * model.rows,
        seed=seed,
    )

    def in_batches(rows: np.ndarray) -> np.ndarray:
        return rows.astype(np.int32).reshape(-1, model.rows, model.context + 1)

    training = in_batches(windows.training)
    return Course(
        name="transformer",
        source="the installed Python sources" if path is None else path.name,
        model=model,
        num_steps=size.transformer_steps,
        batches=lambda: iter(training),
        validation=list(in_batches(windows.validation)),
        first_rate=size.transformer_first_rate,
        seed=seed,
    )


class _Labelled(NamedTuple):
    pixels: np.ndarray
    labels: np.ndarray


def _load_images(size: Size, folder: pathlib.Path) -> _Labelled:
    if size.images == "Fashion-MNIST":
        pixels, labels = data.fashion_mnist(folder)
        return _Labelled(pixels.reshape(-1, 28, 28), labels)
    from sklearn import datasets

    digits = datasets.load_digits()
    pixels = digits.images * 255 / digits.images.max()
    return _Labelled(pixels.astype(np.uint8), digits.target.astype(np.int32))


def image_course(size: Size, folder: pathlib.Path) -> Course:
    """The ResNet. Without shifts and mirrors it overfits, and a longer run has a worse loss."""
    model = size.resnet
    pixels, labels = _load_images(size, folder)
    validation_batches = len(labels) // _HELD_OUT_EVERY // model.rows
    training_count = len(labels) - validation_batches * model.rows
    steps_an_epoch = training_count // model.rows

    def batches() -> Iterator[Images]:
        rng = np.random.default_rng(0)
        while True:
            order = rng.permutation(training_count)[: steps_an_epoch * model.rows]
            for rows in order.reshape(steps_an_epoch, model.rows):
                shifts = rng.integers(-MOST_SHIFT, MOST_SHIFT + 1, (model.rows, 2), np.int32)
                mirrored = rng.random(model.rows) < 0.5
                yield Images(pixels[rows], labels[rows], shifts, mirrored)

    held_out = np.arange(training_count, len(labels)).reshape(validation_batches, model.rows)
    return Course(
        name="resnet",
        source=f"{size.images}, {size.epochs} epochs",
        model=model,
        num_steps=size.epochs * steps_an_epoch,
        batches=batches,
        validation=[Images.unchanged(pixels[rows], labels[rows]) for rows in held_out],
        first_rate=size.resnet_first_rate,
    )
