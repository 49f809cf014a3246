"""The data that the examples share: scikit-learn's 8 × 8 digits."""

from collections.abc import Iterator

import numpy as np
from sklearn import datasets, model_selection

_images, _labels = datasets.load_digits(return_X_y=True)
train_images, test_images, train_labels, test_labels = model_selection.train_test_split(
    (_images / 16).astype(np.float32), _labels, test_size=0.2, random_state=0, stratify=_labels
)


def batches(steps: int, size: int = 64) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    for _ in range(steps):
        rows = rng.integers(len(train_labels), size=size)
        yield train_images[rows], train_labels[rows]
