"""The races' runs with an optimizer of your own. The losses compare with the stored ones."""

import pathlib

import optax

from benchmarks.accelerator import courses, programs
from benchmarks.accelerator.optimizers import Optimizer, Settings
from benchmarks.accelerator.sizes import SIZES


def _train(course: courses.Course, tx: optax.GradientTransformation, num_steps: int) -> float:
    program = programs.compile_one(course.model, Optimizer("trial", lambda settings: tx))
    return course.train(program, Settings(num_steps))


def train_transformer(
    tx: optax.GradientTransformation,
    num_steps: int,
    *,
    size: str = "cpu",
    seed: int = 0,
    text: pathlib.Path | None = None,
) -> float:
    """The validation loss of the race's transformer after `num_steps` steps of `tx`.

    `tx.update` gets the loss as `value` if it takes extra arguments. The race's seed is 0.
    """
    return _train(courses.text_course(SIZES[size], num_steps, text, seed), tx, num_steps)


def train_resnet(
    tx: optax.GradientTransformation,
    num_steps: int,
    *,
    size: str = "cpu",
    data_dir: pathlib.Path = pathlib.Path("data"),
) -> float:
    """The validation loss of the race's ResNet after `num_steps` steps of `tx`."""
    return _train(courses.image_course(SIZES[size], data_dir), tx, num_steps)
