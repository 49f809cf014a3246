"""Whole calls of `solve` at its default settings, against the fastest peer.

A peer starts at its default tolerance, which is tightened until its objective is within 2e-4 of
Polyax's. The lasso's path is judged twice, at every strength: by a duality gap of 1e-6, which is
what Polyax proves, and by an objective within 1e-6, which asks less of the peer. Only the last fit
is timed. It is stopped once it has taken `--patience` times as long as Polyax, or longer than
another peer. Everyone has made a call before, so that nothing is imported or compiled.
"""

import json
import pathlib
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
import scipy.sparse

import polyax
from benchmarks import data, report
from benchmarks.grid import peers

SHAPES = ("tall", "wide", "sparse")
MODELS = ("lasso", "logistic", "multinomial", "group")
DIVISORS = (10, 100, 1000)
_SMALLEST = {"tall": 1e-3, "wide": 1e-2, "sparse": 1e-2}  # of a path, as `solve_path` chooses


def load(shape: str, folder: pathlib.Path) -> tuple[Any, dict[str, np.ndarray], int]:
    """The features, each model's targets, and the size of a group."""
    if shape == "wide":
        features, scores = data.correlated()
        classes = np.digitize(scores, np.quantile(scores, [1 / 3, 2 / 3]))
        signs = np.where(scores > 0, 1.0, -1.0)
        size = 5
    elif shape == "tall":
        features, signs = data.fashion_halves(folder)
        scores = signs
        classes = data.fashion_mnist(folder)[1]
        size = 4
    else:
        features, signs = data.unit_rows("news20", folder)
        scores = signs
        classes = data.libsvm("news20", folder)[1].astype(int) - 1
        size = 3
        used = np.flatnonzero(features.getnnz(axis=0))  # skglm fails on an empty group
        features = features[:, used[: used.size - used.size % size]]
    return features, dict(zip(MODELS, (scores, signs, classes, scores), strict=True)), size


def problem(features: Any, targets: np.ndarray, model: str, size: int, strength: float) -> Any:
    loss = polyax.losses.logistic() if model == "logistic" else polyax.losses.squared()
    loss = polyax.losses.cross_entropy(int(targets.max()) + 1) if model == "multinomial" else loss
    if model == "group":
        penalty = polyax.regularizers.group_lasso(strength, np.arange(features.shape[1]) // size)
    else:
        penalty = polyax.regularizers.l1(strength)
    return polyax.linear_problem(features, targets, loss, penalty)


def timed(call: Any) -> tuple[float, Any]:
    """The better of two calls, the first of which may compile, or one that is long."""
    times = []
    while len(times) < 2 and sum(times) < 4 * peers.LONG:
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return min(times), result


def ours(features: Any, targets: np.ndarray, model: str, size: int, shares: Any) -> dict[str, Any]:
    strengths = peers.largest_strength(features, targets, model, size) * np.array(shares)
    if len(shares) == 1:
        seconds, found = timed(
            lambda: [polyax.solve(problem(features, targets, model, size, strengths[0]))]
        )
    else:
        seconds, found = timed(
            lambda: polyax.solve_path(problem(features, targets, model, size, 1.0), strengths)
        )
    best = [
        peers.objective(features, targets, model, size, s, f.params)
        for s, f in zip(strengths, found, strict=True)
    ]
    return {
        "model": model,
        "size": size,
        "strengths": strengths.tolist(),
        "goals": (np.array(best) * (1 + (2e-4 if len(shares) == 1 else 1e-6))).tolist(),
        "used": int(np.count_nonzero(found[-1].params)),
        "ours": seconds if all(solution.converged for solution in found) else np.inf,
    }


def race(shape: str, arguments: Any, folder: pathlib.Path) -> list[dict[str, Any]]:
    features, targets, size = load(shape, arguments.data_dir)
    cells = []
    for model in arguments.models:
        shares: dict[str, Any] = {f"/{d}": [1 / d] for d in arguments.divisors}
        if model == "lasso" and not arguments.no_paths:
            shares["path"] = np.geomspace(1, _SMALLEST[shape], 100)
        for label, share in shares.items():
            cells.append(cell := ours(features, targets[model], model, size, share))
            cell |= {"name": f"{shape} {model} {label}", "peer": None, "by_gap": False}
            cell["limit"] = min(arguments.patience * cell["ours"], arguments.longest)
            print(f"{cell['name']}: {cell['ours']:.2f} s", file=sys.stderr, flush=True)
            if label == "path":
                cells.append(cell | {"name": f"{cell['name']}, equal gaps", "by_gap": True})
    np.savez(folder / "targets.npz", **targets)
    if scipy.sparse.issparse(features):
        scipy.sparse.save_npz(path := folder / "features.npz", features, compressed=False)
    else:
        np.save(path := folder / "features.npy", features)
    for peer in arguments.peers:
        python = arguments.adelie if peer == "adelie" else sys.executable
        command = [python, peers.__file__, peer, path, folder / "targets.npz"]
        printed = subprocess.run(
            command, input=json.dumps(cells), stdout=subprocess.PIPE, text=True, check=True
        )
        for cell, seconds in zip(cells, json.loads(printed.stdout.splitlines()[-1]), strict=True):
            print(f"{cell['name']}, {peer}: {seconds}", file=sys.stderr, flush=True)
            if seconds is not None and seconds < cell["limit"]:
                cell |= {"peer": peer, "limit": seconds}
    return cells


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=SHAPES)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--divisors", nargs="*", type=int, default=DIVISORS, help="of λ_max")
    parser.add_argument("--no-paths", action="store_true")
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=list(peers.PEERS))
    parser.add_argument("--adelie", default=sys.executable, help="a Python that has adelie")
    parser.add_argument("--patience", type=float, default=4.0)
    parser.add_argument("--longest", type=float, default=120.0, help="seconds for a peer's fit")
    arguments = parser.parse_args()
    print(report.machine())
    cells = []
    for shape in arguments.shapes:
        with tempfile.TemporaryDirectory() as folder:
            cells += (found := race(shape, arguments, pathlib.Path(folder)))
        rows = [
            [
                cell["name"],
                f"{cell['used']:,}",
                f"{cell['ours']:.2f}",
                f"{cell['limit']:.2f} {cell['peer']}"
                if cell["peer"]
                else f"over {cell['limit']:.2f}",
                "over " * (not cell["peer"]) + f"{cell['limit'] / cell['ours']:.1f}",
            ]
            for cell in found
        ]
        print(report.table(["", "non-zeros", "Polyax", "best peer", "speed-up"], rows), flush=True)
    if ratios := [cell["limit"] / cell["ours"] for cell in cells if len(cell["strengths"]) == 1]:
        print(f"The geometric mean for `solve` is at least {np.exp(np.log(ratios).mean()):.2f}.")


if __name__ == "__main__":
    main()
