"""How large the benchmark is on an accelerator, on a CPU, and in a quick check."""

import dataclasses
from typing import Literal

from benchmarks.accelerator.models import ResNet, Transformer
from benchmarks.accelerator.timing import Turns

_BYTES = 256


@dataclasses.dataclass(frozen=True)
class Size:
    """The models and the lengths of all the sections.

    Attributes:
        update_shapes: The models on whose parameters an update alone is timed.
        gpt: The transformer whose whole step is timed.
        small_resnet: The ResNet whose whole step is timed.
        cost_turns: For the updates and for `gpt`.
        short_turns: For the shorter steps: of `small_resnet`, of `fit` and of the races.
        transformer: That of the race, and of the step of `fit`.
        transformer_steps: The full length of its runs.
        transformer_first_rate: Where the search for AdamW's rate starts.
        validation_batches: How much text is held out.
        resnet: That of the race.
        images: Its data set.
        epochs: The full length of its runs.
        resnet_first_rate: Where the search for AdamW's rate starts.
    """

    update_shapes: tuple[Transformer, ...]
    gpt: Transformer
    small_resnet: ResNet
    cost_turns: Turns
    short_turns: Turns
    transformer: Transformer
    transformer_steps: int
    transformer_first_rate: float
    validation_batches: int
    resnet: ResNet
    images: Literal["Fashion-MNIST", "digits"]
    epochs: int
    resnet_first_rate: float


def _gpu() -> Size:
    """Meant to take under ten minutes on one H100. These are estimates, not measurements.

    A race is about 13 full runs: 7 to tune two peers, 2 of `auto`, and 6 of two thirds the length.

        the transformer's race  13 × 1,500 steps × 8 ms (1.6 TFLOP at 200 TFLOP/s)    160 s
        the ResNet's race       13 × 3,300 steps × 2.5 ms                             110 s
        updates                 60 steps × 0.6 s for all six on both shapes            40 s
        whole steps, and fit    4 × 40 steps × 0.1 s, and short turns                  30 s
        compiling               29 steps × (2 s to trace + 20 s / 4 at once)          200 s
    """
    # The vocabulary is padded from 50,257 to a multiple of 128, which the matrix units need.
    gpt2 = Transformer(
        vocabulary=50_304, width=768, depth=12, heads=12, context=1024, rows=32, dtype="bfloat16"
    )
    billion = dataclasses.replace(gpt2, width=2048, depth=18, heads=16)
    resnet = ResNet(widths=(32, 64, 128), stem_stride=1, side=28, rows=500, dtype="bfloat16")
    return Size(
        update_shapes=(gpt2, billion),
        gpt=gpt2,
        small_resnet=dataclasses.replace(resnet, rows=64),  # so few that launches dominate
        cost_turns=Turns(count=3, periods=1),
        short_turns=Turns(count=5, periods=5),
        transformer=Transformer(
            vocabulary=_BYTES, width=512, depth=10, heads=8, context=256, rows=32, dtype="bfloat16"
        ),
        transformer_steps=1500,
        transformer_first_rate=1e-3,
        validation_batches=32,
        resnet=resnet,
        images="Fashion-MNIST",
        epochs=30,
        resnet_first_rate=8e-3,
    )


def _cpu() -> Size:
    """Meant for two cores: about 4 minutes for the costs, and 35 for the races.

    It computes in float32. Most CPUs emulate bfloat16, which would hide the optimizer's share.
    """
    gpt = Transformer(
        vocabulary=1024, width=256, depth=1, heads=4, context=128, rows=16, dtype="float32"
    )
    wider = dataclasses.replace(gpt, width=384, heads=6)
    resnet = ResNet(widths=(16, 32), stem_stride=4, side=28, rows=100, dtype="float32")
    return Size(
        update_shapes=(gpt, wider),
        gpt=gpt,
        small_resnet=resnet,
        cost_turns=Turns(count=3, periods=1),
        short_turns=Turns(count=5, periods=2),
        transformer=Transformer(
            vocabulary=_BYTES, width=128, depth=2, heads=4, context=64, rows=16, dtype="float32"
        ),
        transformer_steps=1500,
        transformer_first_rate=2e-3,
        validation_batches=128,
        resnet=resnet,
        images="Fashion-MNIST",
        epochs=3,
        resnet_first_rate=16e-3,
    )


def _quick() -> Size:
    """Shows only that every section runs. They share two models, so that little is compiled."""
    transformer = Transformer(
        vocabulary=_BYTES, width=16, depth=1, heads=2, context=16, rows=8, dtype="bfloat16"
    )
    resnet = ResNet(widths=(16,), stem_stride=2, side=8, rows=32, dtype="float32")
    return Size(
        update_shapes=(transformer,),
        gpt=transformer,
        small_resnet=resnet,
        cost_turns=Turns(count=2, periods=1),
        short_turns=Turns(count=2, periods=1),
        transformer=transformer,
        transformer_steps=40,
        transformer_first_rate=16e-3,
        validation_batches=4,
        resnet=resnet,
        images="digits",
        epochs=2,
        resnet_first_rate=32e-3,
    )


SIZES = {"gpu": _gpu(), "cpu": _cpu(), "quick": _quick()}
