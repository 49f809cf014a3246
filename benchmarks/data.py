"""The public data sets that the benchmarks read. `docs/benchmarks.md` says where to get them."""

import argparse
import gzip
import pathlib
import sys

import numpy as np

_DEBIAN_FASHION = pathlib.Path("/usr/share/datasets/fashion-mnist")


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=pathlib.Path, default="data", help="the data files")
    return parser


def find(name: str, *folders: pathlib.Path) -> pathlib.Path:
    for folder in folders:
        if (folder / name).exists():
            return folder / name
    sys.exit(f"{name} is not in {folders[0]}. See docs/benchmarks.md, and pass --data-dir.")


def fashion_mnist(folder: pathlib.Path) -> tuple[np.ndarray, np.ndarray]:
    """The 60,000 training images as rows of bytes, and their labels."""

    def read(name: str, header: int) -> np.ndarray:
        content = gzip.decompress(find(name, folder, _DEBIAN_FASHION).read_bytes())
        return np.frombuffer(content, np.uint8, offset=header)

    images = read("train-images-idx3-ubyte.gz", 16).reshape(-1, 784)
    return images, read("train-labels-idx1-ubyte.gz", 8).astype(np.int32)
