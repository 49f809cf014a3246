"""Fine-tunes an ImageNet ResNet-18 on handwritten digits with `auto`, and no learning rate.

It needs the extra `polyax[examples]`, and downloads 47 MB of weights from Hugging Face.
"""

import functools
import sys
from typing import Any

import digits
import jax
import jax.numpy as jnp
import optax
import resnet

import polyax

STEPS = int(sys.argv[1]) if sys.argv[1:] else 150
model = resnet.ResNet18(classes=10)
# On batches this small, SOAP's preconditioner would cost more time than it saves.
tx = polyax.auto(STEPS, preconditioner="adam")


def enlarged(rows: jax.Array) -> jax.Array:
    return jax.image.resize(rows.reshape(-1, 8, 8, 1), (len(rows), 32, 32, 1), "linear")


@functools.partial(jax.jit, donate_argnums=(0, 1, 2))
def step(params: Any, statistics: Any, state: Any, images: Any, labels: Any) -> Any:
    def loss_fn(params: Any) -> tuple[jax.Array, Any]:
        variables = {"params": params, "batch_stats": statistics}
        logits, changed = model.apply(variables, enlarged(images), True, mutable=["batch_stats"])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(), changed

    (loss, changed), grads = jax.value_and_grad(loss_fn, has_aux=True)(params)
    updates, state = tx.update(grads, state, params, value=loss)
    return optax.apply_updates(params, updates), changed["batch_stats"], state


@jax.jit
def accuracy(params: Any, statistics: Any) -> jax.Array:
    variables = {"params": params, "batch_stats": statistics}
    logits = model.apply(variables, enlarged(digits.test_images))
    return jnp.mean(logits.argmax(axis=1) == digits.test_labels)


def main() -> None:
    params, statistics = resnet.pretrained()
    params = resnet.with_new_head(params, 10, jax.random.key(0))
    print(f"Accuracy before: {accuracy(params, statistics):.1%}")
    state = tx.init(params)
    for images, labels in digits.batches(STEPS, 32):
        params, statistics, state = step(params, statistics, state, images, labels)
    print(f"Accuracy after: {accuracy(params, statistics):.1%}")


if __name__ == "__main__":
    main()
