"""The costs of a step, and races to tuned AdamW's loss, on this machine's first device."""

import argparse
import pathlib
import sys
import tempfile
import time

import jax

from benchmarks import data, report
from benchmarks.accelerator import costs, courses, fit_step, optimizers, programs, race
from benchmarks.accelerator.sizes import SIZES, Size
from benchmarks.accelerator.store import OtherCourseError, Store
from benchmarks.accelerator.text import TextTooShortError

_COSTS = {
    "updates": costs.print_updates,
    "steps": costs.print_steps,
    "fit": fit_step.print_fit_step,
}
_RACES = ["transformer", "resnet"]
_GROUPS = {"costs": list(_COSTS), "races": _RACES}


def _parser() -> argparse.ArgumentParser:
    parser = data.parser(__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--size", choices=SIZES, help="by default gpu on an accelerator, else cpu")
    size.add_argument(
        "--quick", dest="size", action="store_const", const="quick", help="the same as --size quick"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*_COSTS, *_RACES, *_GROUPS],
        default=list(_GROUPS),
        help="the sections to run: costs are the first three, and races the next two",
    )
    parser.add_argument(
        "--seeds", type=int, default=0, help="of the transformer's race to muon's loss"
    )
    parser.add_argument("--text", type=pathlib.Path, help="in place of the installed sources")
    parser.add_argument(
        "--output",
        type=pathlib.Path,
        help="the file of the races' runs: by default results/accelerator_SIZE.json, none if quick",
    )
    parser.add_argument(
        "--redo",
        nargs="+",
        action="extend",
        choices=[optimizer.name for optimizer in optimizers.ENTRANTS],
        default=[],
        help="forgets these entrants' runs in the races that are run",
    )
    return parser


def _prepare_race(
    name: str, size: Size, output: pathlib.Path, arguments: argparse.Namespace, seed: int = 0
) -> race.Track:
    if name == "transformer":
        most_steps = race.most_steps(size.transformer_steps)
        course = courses.text_course(size, most_steps, arguments.text, seed)
    else:
        course = courses.image_course(size, arguments.data_dir)
    title = f"{course.name} of seed {seed}" if seed else course.name
    return race.Track(course, Store(output, title, course.fingerprint()))


def main(scratch: pathlib.Path) -> None:
    began = time.perf_counter()
    parser = _parser()
    arguments = parser.parse_args()
    size_name = arguments.size or ("cpu" if jax.default_backend() == "cpu" else "gpu")
    size = SIZES[size_name]
    sections = {section for name in arguments.only for section in _GROUPS.get(name, [name])}
    folder = scratch if size_name == "quick" else report.RESULTS
    output = arguments.output or folder / f"accelerator_{size_name}.json"

    # The data is read first, so that a fault in it does not show only after minutes.
    try:
        races = [
            _prepare_race(name, size, output, arguments) for name in _RACES if name in sections
        ]
        seeds = [
            _prepare_race("transformer", size, output, arguments, seed)
            for seed in range(arguments.seeds)
        ]
    except (FileNotFoundError, OtherCourseError, TextTooShortError) as error:
        parser.error(str(error))
    for _, store in races:
        for name in arguments.redo:
            store.forget(name)

    print(f"# Size {size_name}\n\n{report.machine()}\n\n{optimizers.legend()}")
    print("A ratio is the median over the turns, with its range. Targets are for the size gpu.")
    print(f"Programs are compiled {programs.compilations_at_once()} at a time.\n")
    for name, print_section in _COSTS.items():
        if name in sections:
            print_section(size)
    for course, store in races:
        race.print_race(course, store, size.short_turns)
    if seeds:
        race.print_against_muon(seeds)
    print(f"All of it took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)  # a run that is stopped keeps its tables
    with tempfile.TemporaryDirectory() as scratch:
        main(pathlib.Path(scratch))
