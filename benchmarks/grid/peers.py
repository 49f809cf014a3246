"""The peers, in a script that needs NumPy and SciPy alone, since adelie needs NumPy 1.

It reads the cells as JSON and prints each one's seconds, or null for a fit that took too long.
Polyax's squared loss has no half, so the peers get half of its strength.
"""

import functools
import json
import multiprocessing
import sys
import time
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

PATH_GAP = 1e-6  # what `solve_path` proves at its default tolerance
LONG = 1.0  # seconds: a call that takes less is repeated


def _norms(x: np.ndarray, model: str, size: int) -> np.ndarray:
    return np.linalg.norm(x.reshape(-1, size), axis=1) if model == "group" else np.abs(x)


def objective(
    features: Any, y: np.ndarray, model: str, size: int, strength: float, x: Any
) -> float:
    z = features @ x
    if model == "multinomial":
        losses = scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y]
    else:
        losses = np.logaddexp(0, -y * z) if model == "logistic" else (z - y) ** 2
    return float(losses.mean() + strength * _norms(x, model, size).sum())


def duality_gap(features: Any, y: np.ndarray, strength: float, x: Any) -> float:
    """That of the lasso, over its objective."""
    slopes = 2 * (features @ x - y)
    slopes /= max(np.abs(slopes @ features).max() / len(y) / strength, 1)
    primal = objective(features, y, "lasso", 1, strength, x)
    return float((primal + np.mean(slopes * y + slopes**2 / 4)) / primal)


def largest_strength(features: Any, y: np.ndarray, model: str, size: int) -> float:
    if model == "multinomial":
        slopes = np.eye(y.max() + 1)[y] - 1 / (y.max() + 1)
    else:
        slopes = y / 2 if model == "logistic" else 2 * y
    return float(_norms(features.T @ slopes / len(y), model, size).max())


def scikit_learn(
    features: Any, y: np.ndarray, model: str, size: int, strengths: Any, tighter: float
) -> Any:
    from sklearn import linear_model

    if model == "lasso":
        settings = {"tol": 1e-4 / tighter, "max_iter": 10**6}
        if len(strengths) > 1:
            return linear_model.lasso_path(features, y, alphas=strengths / 2, **settings)[1].T
        tall = not scipy.sparse.issparse(features) and len(y) > features.shape[1]
        return [
            linear_model.Lasso(strengths[0] / 2, fit_intercept=False, precompute=tall, **settings)
            .fit(features, y)
            .coef_
        ]
    if model == "group" or len(strengths) > 1:
        return None
    solver = "liblinear" if model == "logistic" else "saga"
    inverse = 1 / (len(y) * strengths[0])
    peer = linear_model.LogisticRegression(
        C=inverse,
        l1_ratio=1,
        solver=solver,
        fit_intercept=False,
        tol=1e-4 / tighter,
        max_iter=10**5,
    )
    return [peer.fit(features, y).coef_.T.squeeze()]


def skglm(
    features: Any, y: np.ndarray, model: str, size: int, strengths: Any, tighter: float
) -> Any:
    import skglm

    if model == "multinomial":
        return None
    make = {"lasso": skglm.Lasso, "logistic": skglm.SparseLogisticRegression}.get(
        model, functools.partial(skglm.GroupLasso, size)
    )
    peer = make(fit_intercept=False, tol=1e-4 / tighter, max_iter=1000, warm_start=True)
    found = []
    if len(strengths) > 1:  # converted once for the whole path
        features = (
            features.tocsc() if scipy.sparse.issparse(features) else np.asfortranarray(features)
        )
    for strength in strengths:
        peer.alpha = strength if model == "logistic" else strength / 2
        found.append(peer.fit(features, y).coef_.ravel().copy())
    return found


def adelie(
    features: Any, y: np.ndarray, model: str, size: int, strengths: Any, tighter: float
) -> Any:
    import adelie

    if model == "multinomial":  # it penalizes a feature's classes as one group
        return None
    sparse = scipy.sparse.issparse(features)
    logistic = model == "logistic"
    starts = np.arange(0, features.shape[1], size if model == "group" else 1)
    state = adelie.grpnet(
        adelie.matrix.sparse(features.tocsc()) if sparse else np.asfortranarray(features),
        adelie.glm.binomial((y + 1) / 2) if logistic else adelie.glm.gaussian(y),
        lmda_path=strengths if logistic else strengths / 2,
        groups=starts,
        penalty=np.ones(starts.size),
        intercept=False,
        early_exit=False,
        progress_bar=False,
        tol=1e-7 / tighter,
        irls_tol=1e-7 / tighter,
    )
    return state.betas.toarray()


PEERS = {"scikit-learn": scikit_learn, "skglm": skglm, "adelie": adelie}


def _fit(peer: Any, features: Any, y: np.ndarray, cell: Any, tighter: float, pipe: Any) -> None:
    model = (features, y, cell["model"], cell["size"])
    strengths = np.array(cell["strengths"])
    times = []
    while len(times) < 2 and sum(times) < LONG:
        began = time.perf_counter()
        found = peer(*model, strengths, tighter)
        times.append(time.perf_counter() - began)
        pipe.send(None)
    reached = found is not None and len(found) == len(strengths)
    for x, strength, goal in zip(found if reached else [], strengths, cell["goals"], strict=False):
        if cell["by_gap"]:
            reached = reached and duality_gap(features, y, strength, x) <= PATH_GAP
        else:
            reached = reached and objective(*model, strength, x) <= goal
    pipe.send((min(times), reached, found is None))


def seconds(peer: Any, features: Any, y: np.ndarray, cell: Any) -> float | None:
    """Each fit runs in a child process, which can be stopped."""
    context = multiprocessing.get_context("fork")
    for tighter in 10.0 ** np.arange(0, 16, 1 + cell["by_gap"]):
        mine, theirs = context.Pipe()
        child = context.Process(target=_fit, args=(peer, features, y, cell, tighter, theirs))
        child.start()
        message = None
        wait = cell["limit"] + 0.2
        while message is None and mine.poll(wait):
            message, wait = mine.recv(), 30  # only the first fit is held to the limit
        if child.exitcode:
            raise RuntimeError(f"The peer failed on {cell['name']}, which is not the same as slow.")
        child.kill()
        child.join()
        if message is None or message[2] or message[1]:
            return message[0] if message and message[1] else None
    return None


def main(name: str, features_file: str, targets_file: str) -> None:
    warnings.simplefilter("ignore")
    features = (scipy.sparse.load_npz if features_file.endswith("npz") else np.load)(features_file)
    targets = dict(np.load(targets_file))
    cells = json.load(sys.stdin)
    peer = PEERS[name]
    for model, size in {(cell["model"], cell["size"]) for cell in cells}:  # imports and compiles
        if model == "multinomial":
            continue
        part = features[:, : 10 * size].copy(), targets[model], model, size
        peer(*part, np.array([largest_strength(*part) / 5]), 1.0)
    print(json.dumps([seconds(peer, features, targets[cell["model"]], cell) for cell in cells]))


if __name__ == "__main__":
    main(*sys.argv[1:])
