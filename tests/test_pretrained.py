"""The pretrained models of the example and the benchmark, before any training, and the example."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets
from support import assert_close, python

pytestmark = pytest.mark.program
pretrained = pytest.importorskip("benchmarks.no_tuning.pretrained")


def photograph(name, side):
    image = datasets.load_sample_image(name)[:, 106:533] / 255
    return jax.image.resize(image, (side, side, 3), "linear")


def test_the_resnet_knows_a_flower_and_a_palace():
    from benchmarks.no_tuning import models
    from examples import resnet

    variables = dict(zip(("params", "batch_stats"), resnet.pretrained(), strict=True))
    images = jnp.stack([photograph(name, 224) for name in ("flower.jpg", "china.jpg")])
    flower, palace = np.argsort(-jax.jit(resnet.ResNet18().apply)(variables, images))[:, :5]
    assert 985 in flower  # ImageNet's daisy
    assert {663, 698, 832} & set(palace)  # its monastery, palace and stupa
    small = jax.image.resize(images, (2, 32, 32, 3), "linear")
    models = resnet.ResNet18(), resnet.ResNet18(convolve=models.convolve)
    assert_close(*(jax.jit(model.apply)(variables, small) for model in models), 1e-3)


def test_minilm_finds_the_paraphrase():
    name = "sentence-transformers/all-MiniLM-L6-v2"
    texts = ["I lost my card", "My card has gone missing", "Bananas are yellow"]
    vectors = jax.jit(pretrained.bert)(pretrained.weights(name), pretrained.padded(name, texts, 12))
    alike, unlike = optax.cosine_similarity(vectors[1:], vectors[:1])
    assert alike > 0.75 > 0.2 > unlike


def test_distilgpt2_counts_on():
    name = "distilbert/distilgpt2"
    tokens = np.array(pretrained.tokens_of(name, ["1, 2, 3, 4, 5, 6"]))
    logits = jax.jit(pretrained.gpt2)(pretrained.weights(name), tokens[:, :-1])
    assert logits[0, -1].argmax() == tokens[0, -1]


def test_dino_sees_a_mirrored_photograph_as_the_same():
    from examples import resnet

    flower, palace = (photograph(name, 112) for name in ("flower.jpg", "china.jpg"))
    images = (jnp.stack([flower, flower[:, ::-1], palace]) - resnet.MEAN) / resnet.SPREAD
    vectors = jax.jit(pretrained.dino)(pretrained.weights("facebook/dinov2-small"), images)
    alike, unlike = optax.cosine_similarity(vectors[1:], vectors[:1])
    assert alike > 0.9 > 0.3 > unlike


def test_auto_fine_tunes_the_resnet():
    before, after = map(float, re.findall(r"([\d.]+)%", python("examples/fine_tune.py", 100)))
    assert before < 25 < 94 < after
