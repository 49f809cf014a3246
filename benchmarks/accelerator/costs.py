"""The time, the compilation and the memory of an update alone and of a whole step."""

from typing import NamedTuple

import jax

from benchmarks import report
from benchmarks.accelerator import optimizers, programs, timing
from benchmarks.accelerator.models import Model, Transformer, UpdateAlone, count_parameters
from benchmarks.accelerator.optimizers import Optimizer
from benchmarks.accelerator.sizes import Size

_HEADER = ["", "ms", "over", "ratio", "target", "compile s", "peak MiB", "peak / parameters"]


class Line(NamedTuple):
    """An optimizer, the peer that it is measured against, and the most that it should take."""

    optimizer: Optimizer
    peer: Optimizer
    target: float | None = None


_UPDATES = [
    Line(optimizers.OPTAX_ADAMW, optimizers.OPTAX_ADAMW),
    Line(optimizers.MOMO_ADAM, optimizers.OPTAX_ADAMW, target=1.5),
    Line(optimizers.AUTO_ADAM, optimizers.OPTAX_ADAMW, target=1.5),
    Line(optimizers.AUTO, optimizers.OPTAX_ADAMW, target=4),
    Line(optimizers.OPTAX_MUON, optimizers.OPTAX_ADAMW),
    Line(optimizers.AUTO_MUON, optimizers.OPTAX_MUON, target=1),
]


def _whole_steps(target: float | None) -> list[Line]:
    return [
        Line(optimizers.ADAMW, optimizers.ADAMW),
        Line(optimizers.MUON, optimizers.ADAMW),
        Line(optimizers.AUTO, optimizers.ADAMW, target),
        Line(optimizers.AUTO_MUON, optimizers.ADAMW),
    ]


def _print_costs(
    title: str, model: Model, lines: list[Line], turns: timing.Turns, distinct_batches: int
) -> None:
    print(f"## {title}\n\nOn {model.describe()}. {turns.count} turns of {turns.steps} steps.\n")
    compiled = programs.compile_all(model, tuple(line.optimizer for line in lines))
    batches = [jax.device_put(model.random_batch(1 + seed)) for seed in range(distinct_batches)]
    seconds = timing.take_turns(compiled, batches, turns)
    parameter_bytes = 4 * count_parameters(model)
    rows = []
    for line in lines:
        name = line.optimizer.name
        program = compiled[name]
        ratio = timing.Ratio.of(seconds[name], seconds[line.peer.name])
        rows.append(
            [
                name,
                timing.milliseconds(seconds[name]),
                line.peer.name,
                "1" if line.optimizer is line.peer else ratio,
                line.target or "",
                f"{program.compile_seconds:.1f}",
                f"{program.peak_bytes() / 2**20:,.1f}",
                f"{program.peak_bytes() / parameter_bytes:.1f}",
            ]
        )
    print(report.table(_HEADER, rows))


def _print_update(shapes: Transformer, turns: timing.Turns) -> None:
    # A gradient is as large as the parameters, so there are only two.
    _print_costs("An update alone", UpdateAlone(shapes), _UPDATES, turns, distinct_batches=2)


def print_updates(size: Size) -> None:
    """`update` and `apply_updates`, refreshes included."""
    for shapes in size.update_shapes:
        _print_update(shapes, size.cost_turns)


def print_steps(size: Size) -> None:
    """Forward, backward and update, in one program."""
    gpt_lines = _whole_steps(target=1.08)
    _print_costs("A whole step of GPT", size.gpt, gpt_lines, size.cost_turns, timing.PERIOD)
    resnet_lines = _whole_steps(target=None)
    _print_costs(
        "A whole step of a ResNet", size.small_resnet, resnet_lines, size.short_turns, timing.PERIOD
    )
