"""ResNet-18 in Flax, with the ImageNet weights of `timm/resnet18.a1_in1k`.

The layers have the names that the checkpoint gives them, so loading only transposes the kernels.
The weights are those of Wightman, Touvron and Jégou, *ResNet strikes back*, 2021.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import huggingface_hub
import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy

NAME = "timm/resnet18.a1_in1k"
MEAN, SPREAD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])


class ResNet18(nn.Module):
    """Maps images with values in [0, 1], and one or three channels last, to logits."""

    classes: int = 1000
    momentum: float = 0.9
    convolve: Callable[..., jax.Array] = jax.lax.conv_general_dilated

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        def layer(x: jax.Array, conv: str, norm: str, width: int, side: int, stride: int) -> Any:
            options = {"padding": side // 2, "conv_general_dilated": self.convolve}
            x = nn.Conv(width, (side, side), stride, use_bias=False, name=conv, **options)(x)
            return nn.BatchNorm(not train, momentum=self.momentum, name=norm)(x)

        x = nn.relu(layer((images - MEAN) / SPREAD, "conv1", "bn1", 64, 7, 2))
        x = nn.max_pool(x, (3, 3), (2, 2), [(1, 1), (1, 1)])
        for stage, block in np.ndindex(4, 2):
            at, width = f"layer{stage + 1}.{block}", 64 * 2**stage
            stride = 2 if stage and not block else 1
            y = nn.relu(layer(x, f"{at}.conv1", f"{at}.bn1", width, 3, stride))
            y = layer(y, f"{at}.conv2", f"{at}.bn2", width, 3, 1)
            if stride == 2:
                x = layer(x, f"{at}.downsample.0", f"{at}.downsample.1", width, 1, 2)
            x = nn.relu(x + y)
        return nn.Dense(self.classes, name="fc")(x.mean(axis=(1, 2)))


def pretrained() -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters and the statistics of batch norm. The first call downloads 47 MB."""
    stored = safetensors.numpy.load_file(huggingface_hub.hf_hub_download(NAME, "model.safetensors"))
    params, statistics = {}, {}
    for layer in {name.rpartition(".")[0] for name in stored}:
        weight, bias = stored[f"{layer}.weight"], stored.get(f"{layer}.bias")
        if weight.ndim == 4:
            params[layer] = {"kernel": weight.transpose(2, 3, 1, 0)}
        elif weight.ndim == 2:
            params[layer] = {"kernel": weight.T, "bias": bias}
        else:
            params[layer] = {"scale": weight, "bias": bias}
            statistics[layer] = {k: stored[f"{layer}.running_{k}"] for k in ("mean", "var")}
    return jax.tree.map(jnp.asarray, (params, statistics))


def with_new_head(params: dict[str, Any], classes: int, key: jax.Array) -> dict[str, Any]:
    return params | {"fc": nn.Dense(classes).init(key, jnp.zeros(512))["params"]}
