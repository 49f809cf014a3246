"""The public data sets that the benchmarks read. `docs/benchmarks.md` says where to get them."""

import argparse
import csv
import gzip
import pathlib
from typing import Any

import numpy as np
import scipy.sparse

_DEBIAN_FASHION = pathlib.Path("/usr/share/datasets/fashion-mnist")


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=pathlib.Path, default="data", help="the data files")
    return parser


def find(name: str, *folders: pathlib.Path) -> pathlib.Path:
    for folder in folders:
        if (folder / name).exists():
            return folder / name
    advice = "See docs/benchmarks.md, and pass --data-dir."
    raise FileNotFoundError(f"{name} is not in {folders[0]}. {advice}")  # an exit would hang a pool


def fashion_mnist(folder: pathlib.Path) -> tuple[np.ndarray, np.ndarray]:
    """The 60,000 training images as rows of bytes, and their labels."""

    def read(name: str, header: int) -> np.ndarray:
        content = gzip.decompress(find(name, folder, _DEBIAN_FASHION).read_bytes())
        return np.frombuffer(content, np.uint8, offset=header)

    images = read("train-images-idx3-ubyte.gz", 16).reshape(-1, 784)
    return images, read("train-labels-idx1-ubyte.gz", 8).astype(np.int32)


def banking(folder: pathlib.Path) -> tuple[list[str], np.ndarray]:
    """The questions of BANKING77's training set in a random order, and their intents as numbers."""
    with find("banking77_train.csv", folder).open(newline="", encoding="utf-8") as file:
        rows = np.random.default_rng(0).permutation(list(csv.reader(file))[1:])
    return rows[:, 0].tolist(), np.unique(rows[:, 1], return_inverse=True)[1]


def sensors(folder: pathlib.Path) -> np.ndarray:
    """Air quality by sensor and hour. A reading of 0 is missing."""
    return np.genfromtxt(find("Ventana_Eli_mes1.csv", folder), delimiter=",")[1:, 1:]


def libsvm(name: str, folder: pathlib.Path) -> tuple[Any, np.ndarray]:
    """A sparse matrix with 32-bit indices, which scikit-learn's solvers want, and its labels."""
    from sklearn import datasets

    features, labels = datasets.load_svmlight_file(find(f"{name}.bz2", folder))
    indices = features.indices.astype(np.int32), features.indptr.astype(np.int32)
    return scipy.sparse.csr_matrix((features.data, *indices), features.shape), labels


def unit_rows(name: str, folder: pathlib.Path) -> tuple[Any, np.ndarray]:
    """Rows of length 1, and labels ±1. Of the newsgroups, the first ten are the positive class."""
    from sklearn import preprocessing

    features, labels = libsvm(name, folder)
    positive = labels <= 10 if name == "news20" else labels == labels.max()
    return preprocessing.normalize(features), np.where(positive, 1.0, -1.0)


def fashion_halves(folder: pathlib.Path) -> tuple[np.ndarray, np.ndarray]:
    """Standardised columns, and the classes 0, 3, 6, 8 and 9 against the rest."""
    images, labels = fashion_mnist(folder)
    features = (images - images.mean(axis=0)) / images.std(axis=0)
    return features, np.where(np.isin(labels, [0, 3, 6, 8, 9]), 1.0, -1.0)


def correlated(rows: int = 500, columns: int = 20_000) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian columns, each with a correlation of 0.6 to the next, and a noisy sparse signal."""
    from scipy import signal

    rng = np.random.default_rng(0)
    features = signal.lfilter([0.8], [1, -0.6], rng.standard_normal((rows, columns)))
    scores = features[:, rng.choice(columns, 100, replace=False)] @ rng.standard_normal(100)
    return np.ascontiguousarray(features), scores / scores.std() + rng.standard_normal(rows) / 3


def power_law(size: int, entries: int = 20, even: bool = False) -> tuple[Any, np.ndarray]:
    """A square matrix of unit rows in which column j is drawn with a chance like 1 / (j + 1).

    If it is `even`, all columns have the same chance, and rows seldom share one. The labels
    are those of a random linear model with noise.
    """
    from sklearn import preprocessing

    rng = np.random.default_rng(0)
    draws = rng.random(size * entries)
    ranks = (size * draws if even else (size + 1.0) ** draws - 1).astype(np.int32)
    columns = rng.permutation(size).astype(np.int32)[ranks]
    starts = np.arange(0, size * entries + 1, entries, dtype=np.int32)
    features = scipy.sparse.csr_matrix((rng.random(columns.size), columns, starts), (size, size))
    features.sum_duplicates()
    features = preprocessing.normalize(features)
    scores = features @ rng.standard_normal(size)
    return features, np.where(
        scores + 0.3 * rng.standard_normal(size) > np.median(scores), 1.0, -1.0
    )
