"""Workloads on Shakespeare's plays and on 20 Newsgroups."""

import re
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from sklearn import preprocessing

from benchmarks import data
from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads.supervised import binary_cross_entropy, split, supervised


def windows(folder: Path, context: int) -> tuple[int, np.ndarray]:
    """The size of the alphabet, and consecutive stretches of `context + 1` characters."""
    text = np.frombuffer(data.find("tinyshakespeare.txt", folder).read_bytes(), np.uint8)
    alphabet, tokens = np.unique(text, return_inverse=True)
    return alphabet.size, np.lib.stride_tricks.sliding_window_view(tokens, context + 1)[::context]


def transformer(folder: Path) -> Setup:
    size, rows = windows(folder, 16)
    return supervised(models.Transformer(size), *split(-2000, rows[:, :-1], rows[:, 1:]))


def recurrent(folder: Path) -> Setup:
    size, rows = windows(folder, 16)
    return supervised(models.Recurrent(size), *split(-2000, rows[:, :-1], rows[:, 1:]))


def next_character(folder: Path) -> Setup:
    size, rows = windows(folder, 6)
    return supervised(models.Window(size), *split(-20_000, rows[:, :-1], rows[:, -1]))


def word_embeddings(folder: Path) -> Setup:
    """Tells neighbours among the 500 commonest words from random pairs, from a start near zero."""
    text = data.find("tinyshakespeare.txt", folder).read_text().lower()
    _, words, counts = np.unique(
        re.findall(r"[a-z']+", text), return_inverse=True, return_counts=True
    )
    ranks = np.argsort(np.argsort(-counts, kind="stable"))[words]
    pairs = np.c_[ranks[:-1], ranks[1:]]
    pairs, rng = pairs[pairs.max(axis=1) < 500], np.random.default_rng(0)
    places = np.r_[pairs, np.c_[pairs[:, 0], rng.permutation(pairs[:, 1])]]
    shuffle = rng.permutation(len(places))
    parts = split(-20_000, places[shuffle], np.float32(shuffle < len(pairs)))
    model = models.Factorization((500, 500), rank=8, spread=1e-4, biases=False)
    return supervised(model, *parts, binary_cross_entropy)


class _Softmax(nn.Module):
    @nn.compact
    def __call__(self, rows: jax.Array) -> jax.Array:
        return nn.Dense(20, kernel_init=nn.initializers.zeros)(rows.astype(jnp.float32))


def topics(folder: Path) -> Setup:
    """Multinomial regression on unit rows of the 1,000 commonest words."""
    counts, labels = data.libsvm("news20", folder)
    common = np.argsort(-counts.getnnz(axis=0), kind="stable")[:1000]
    rows = preprocessing.normalize(counts[:, common]).toarray().astype(np.float32)
    shuffle = np.random.default_rng(0).permutation(len(rows))
    return supervised(_Softmax(), *split(-3000, rows[shuffle], labels[shuffle].astype(int) - 1))


class _Margin(nn.Module):
    """How far a document's score of one word is above its score of another."""

    documents: int
    words: int

    @nn.compact
    def __call__(self, triples: jax.Array) -> jax.Array:
        draw = nn.initializers.normal(0.01)
        documents = nn.Embed(self.documents, 8, embedding_init=draw, name="documents")
        words = nn.Embed(self.words, 8, embedding_init=draw, name="words")
        candidates = words(triples[:, 1:])
        return jnp.sum(documents(triples[:, 0]) * (candidates[:, 0] - candidates[:, 1]), axis=1)


def sparse_ranking(folder: Path) -> Setup:
    """Ranks a word of a document above a random word, among the 20,000 commonest.

    The random word is drawn by its frequency, so that a word's frequency tells nothing. A step
    touches a small share of the rows of the two tables.
    """
    counts, _ = data.libsvm("news20", folder)
    common = np.argsort(-counts.getnnz(axis=0), kind="stable")[:20_000]
    documents, words = counts[:, common].nonzero()
    rng = np.random.default_rng(0)
    triples = rng.permutation(np.c_[documents, words, rng.permutation(words)])
    parts = split(-50_000, triples, np.ones(len(triples), np.float32))
    return supervised(_Margin(counts.shape[0], common.size), *parts, binary_cross_entropy)
