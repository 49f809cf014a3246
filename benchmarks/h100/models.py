"""The models whose steps are estimated."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from benchmarks.accelerator.models import Model, ResNet, Transformer
from benchmarks.accelerator.sizes import SIZES


@dataclasses.dataclass(frozen=True)
class Scanned(Transformer):
    """The same transformer, with all its layers in one array for each kind of weight."""

    def init(self, seed: int) -> optax.Params:
        params = super().init(seed)
        return params | {"blocks": jax.tree.map(lambda *x: jnp.stack(x), *params["blocks"])}

    def through_the_blocks(self, blocks: optax.Params, hidden: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda x, block: (self.block(block, x), None), hidden, blocks)[0]


_GPT2, _BILLION = SIZES["gpu"].update_shapes

MODELS: dict[str, Model] = {
    "GPT-2": _GPT2,
    "billion": dataclasses.replace(_BILLION, rows=8),
    "scanned": Scanned(**dataclasses.asdict(_GPT2) | {"width": 1024, "depth": 16, "heads": 16}),
    "ResNet": ResNet(
        (64, 64, 128, 128, 256, 512), stem_stride=2, side=64, rows=256, dtype="bfloat16"
    ),
    "wide": dataclasses.replace(_GPT2, vocabulary=32_000, width=4096, depth=8, heads=32, rows=32),
    "small": dataclasses.replace(_GPT2, vocabulary=4096, width=512, depth=2, heads=8, rows=4),
}
