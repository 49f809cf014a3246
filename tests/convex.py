"""Losses and regularizers beside their CVXPY forms; the latter for matrices of `SHAPES`."""

import cvxpy as cp
import numpy as np

from polyax import losses
from polyax import regularizers as r

SHAPES = [(4, 3), (4, 5)]
LABELS = [0, 1, 0, 2]


def _all(ys):
    return cp.hstack([cp.vec(y, order="C") for y in ys])


def _groups(ys):
    return sum(cp.norm(y[rows], "fro") for y in ys for rows in ([0, 2], [1], [3]))


def _variation(ys, axis=0):
    return sum(cp.sum(cp.abs(cp.diff(y, axis=axis))) for y in ys)


# Each CVXPY form maps the variables to a penalty and a list of constraints.
CASES = {
    "squared_l2": (r.squared_l2(0.7), lambda ys: (0.35 * cp.sum_squares(_all(ys)), [])),
    "l1": (r.l1(0.4), lambda ys: (0.4 * cp.norm1(_all(ys)), [])),
    "l2": (r.l2(1.5), lambda ys: (1.5 * cp.norm2(_all(ys)), [])),
    "elastic_net": (
        r.elastic_net(0.4, 0.6),
        lambda ys: (0.4 * cp.norm1(_all(ys)) + 0.3 * cp.sum_squares(_all(ys)), []),
    ),
    "group_lasso": (r.group_lasso(1.2, LABELS), lambda ys: (1.2 * _groups(ys), [])),
    "column_lasso": (
        r.group_lasso(1.2, axis=-1),
        lambda ys: (1.2 * sum(cp.sum(cp.norm(y, axis=0)) for y in ys), []),
    ),
    "sparse_group_lasso": (
        r.sparse_group_lasso(0.3, 0.8, LABELS),
        lambda ys: (0.3 * cp.norm1(_all(ys)) + 0.8 * _groups(ys), []),
    ),
    "total_variation": (r.total_variation(0.4), lambda ys: (0.4 * _variation(ys), [])),
    "fused_lasso": (
        r.fused_lasso(0.2, 0.3, axis=1),
        lambda ys: (0.2 * cp.norm1(_all(ys)) + 0.3 * _variation(ys, 1), []),
    ),
    "nuclear_norm": (r.nuclear_norm(1.1), lambda ys: (1.1 * sum(map(cp.normNuc, ys)), [])),
    "box": (r.box(-0.3, 0.8), lambda ys: (0, [_all(ys) >= -0.3, _all(ys) <= 0.8])),
    "nonnegative": (r.nonnegative(), lambda ys: (0, [_all(ys) >= 0])),
    "l2_ball": (r.l2_ball(2.0), lambda ys: (0, [cp.sum_squares(_all(ys)) <= 4.0])),
    "simplex": (r.simplex(), lambda ys: (0, [_all(ys) >= 0, cp.sum(_all(ys)) == 1])),
}
EUCLIDEAN_ONLY = ("total_variation", "fused_lasso", "nuclear_norm")
CONSTRAINTS = ("box", "nonnegative", "l2_ball", "simplex")


def draw(seed):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal(shape) for shape in SHAPES]


def minimize(objective, constraints=()):
    """A splitting solver, since interior points stay too far from a kink for a test to 1e-6."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.SCS, eps_abs=1e-11, eps_rel=1e-11, max_iters=200_000)
    assert problem.status == cp.OPTIMAL
    return problem.value


def _pseudo_huber(z, y):
    return cp.norm(cp.vstack([z - y, np.full(len(y), 0.7)]), axis=0) - 0.7


def _cross_entropy(z, y):
    return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], z), axis=1)


# Each convex loss, and its CVXPY form as a function of the outputs and the targets.
LOSSES = {
    "squared": (losses.squared(), lambda z, y: cp.square(z - y)),
    "huber": (losses.huber(0.3), lambda z, y: cp.huber(z - y, 0.3) / 0.6),
    "pseudo_huber": (losses.pseudo_huber(0.7), _pseudo_huber),
    "logistic": (losses.logistic(), lambda z, y: cp.logistic(-cp.multiply(y, z))),
    "squared_hinge": (losses.squared_hinge(), lambda z, y: cp.pos(1 - cp.multiply(y, z)) ** 2),
    "cross_entropy": (losses.cross_entropy(3), _cross_entropy),
}


def targets_for(name, scores):
    if name == "cross_entropy":
        return np.digitize(scores, np.quantile(scores, [0.3, 0.7]))
    return np.sign(scores) if name in ("logistic", "squared_hinge") else scores
