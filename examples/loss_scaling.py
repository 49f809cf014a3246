"""A Flax Linen network in float16, trained by `auto` with dynamic loss scaling.

The optimizer must see the loss and the gradient on one scale, so both are unscaled first. A step
that overflows is skipped, and halves the scale.
"""

from typing import Any, Self

import digits
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.training import train_state

import polyax

STEPS = 600


class TrainState(train_state.TrainState):
    """Flax's own `apply_gradients` cannot pass the loss to the optimizer."""

    def apply_gradients(self, *, grads: Any, value: jax.Array, **changes: Any) -> Self:
        updates, opt_state = self.tx.update(grads, self.opt_state, self.params, value=value)
        params = optax.apply_updates(self.params, updates)
        return self.replace(step=self.step + 1, params=params, opt_state=opt_state, **changes)


@jax.jit
def step(state: TrainState, scale: jax.Array, images: Any, labels: Any) -> tuple[TrainState, Any]:
    def scaled_loss(params: Any) -> jax.Array:
        logits = state.apply_fn(params, images).astype(jnp.float32)
        return scale * optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    loss, grads = jax.tree.map(lambda x: x / scale, jax.value_and_grad(scaled_loss)(state.params))
    state = state.apply_gradients(grads=grads, value=loss)
    skipped = polyax.diagnostics(state.opt_state)["consecutive_skipped_steps"] > 0
    return state, jnp.where(skipped, scale / 2, scale * 2 ** (1 / 200))


def main() -> None:
    model = nn.Sequential(
        [nn.Dense(64, dtype=jnp.float16), nn.relu, nn.Dense(10, dtype=jnp.float16)]
    )
    state = TrainState.create(
        apply_fn=model.apply,
        params=model.init(jax.random.key(0), digits.train_images[:1]),
        tx=polyax.skip_nonfinite(polyax.auto(STEPS)),
    )
    scale = jnp.float32(2**24)
    for images, labels in digits.batches(STEPS):
        state, scale = step(state, scale, images, labels)

    accuracy = jnp.mean(
        model.apply(state.params, digits.test_images).argmax(1) == digits.test_labels
    )
    skipped = polyax.diagnostics(state.opt_state)["skipped_steps"]
    print(f"{accuracy:.1%} accuracy, {skipped} skipped steps, final scale {scale:.0f}")


if __name__ == "__main__":
    main()
