"""Instruction-tunes the last layers of SmolLM2-135M-Instruct with `fit`, and no learning rate.

It learns to rewrite dates, from the tokens of the answers alone. Stop it at any time and run it
again with the same `--checkpoint-dir`, and it goes on. `--adamw RATE` trains with AdamW instead.
It needs the extras `polyax[examples,checkpoints]`, and downloads 270 MB from Hugging Face.
"""

import argparse
import calendar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import smollm

import polyax

LENGTH, LONGEST_ANSWER, TRAINED = 40, 14, ("27", "28", "29")


def dialogues(count: int, seed: int) -> dict[str, np.ndarray]:
    """Rows of tokens, and for the last places of each a mask that is True on its answer."""
    encode = smollm.encoder()
    rng = np.random.default_rng(seed)
    tokens, mask = np.zeros((count, LENGTH), np.int32), np.zeros((count, LENGTH), bool)
    for row, (year, month, day) in enumerate(
        rng.integers([1900, 1, 1], [2030, 13, 29], (count, 3))
    ):
        prompt = f"<|im_start|>user\nStamp {day} {calendar.month_name[month]} {year}<|im_end|>\n"
        answer = f"{year % 100}/{month}/{day}<|im_end|>"
        before, own = (encode(x) for x in (prompt + "<|im_start|>assistant\n", answer))
        tokens[row, : len(before + own)] = before + own
        mask[row, len(before) : len(before + own)] = True
    used = mask.any(axis=0).nonzero()[0][-1] + 1
    return {"tokens": tokens[:, :used], "mask": mask[:, used - LONGEST_ANSWER : used]}


def loss_fn(weights: smollm.Weights, batch: dict[str, jax.Array], key: jax.Array) -> Any:
    features = smollm.features(weights, batch["tokens"][:, :-1])[:, -LONGEST_ANSWER:]
    logits, targets = features @ weights[smollm.TABLE].T, batch["tokens"][:, -LONGEST_ANSWER:]

    def over_answers(values: jax.Array) -> polyax.Mean:
        return polyax.Mean(jnp.sum(values, where=batch["mask"]), batch["mask"].sum())

    losses = optax.softmax_cross_entropy_with_integer_labels(logits, targets)
    return {"loss": over_answers(losses), "accuracy": over_answers(logits.argmax(-1) == targets)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint-dir")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--adamw", type=float, metavar="RATE")
    arguments, weights = parser.parse_args(), smollm.weights()

    def adamw(num_steps: int, **_: Any) -> optax.GradientTransformation:
        return optax.adamw(optax.warmup_cosine_decay_schedule(0, arguments.adamw, 2, num_steps))

    def log(record: dict[str, float]) -> None:
        print("step {step}: loss {loss:.3f}, accuracy {accuracy:.2f}".format(**record), flush=True)

    result = polyax.fit(
        loss_fn,
        weights,
        dialogues(400, seed=0),
        validation=dialogues(16, seed=1),
        frozen={name: name.split(".")[2] not in TRAINED for name in weights},
        num_steps=arguments.steps,
        batch_size=4,
        micro_batches=2,
        validate_every=20,
        log=log,
        log_every=5,
        checkpoint_dir=arguments.checkpoint_dir,
        optimizer=adamw if arguments.adamw else None,
        runs=1,
    )
    print(result)


if __name__ == "__main__":
    main()
