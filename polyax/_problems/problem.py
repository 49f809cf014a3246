"""What every problem offers to a solver."""

import abc
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from polyax._base.aliases import Tree
from polyax._problems.penalty import Entrywise
from polyax._problems.processes import Processes
from polyax.regularizers import Regularizer

if TYPE_CHECKING:
    from polyax._problems.batches import Batches


class Evaluation(NamedTuple):
    """A point, with what one pass over the data tells about it."""

    point: Tree
    objective: float
    residual: float  # not yet relative
    gradient: Tree  # of the losses alone
    outputs: Any = None  # of a linear model
    slopes: Any = None  # the derivatives of the losses in those

    def beats(self, other: "Evaluation", dtype: DTypeLike) -> bool:
        """By the objective, and by the residual where rounding hides the difference."""
        if not np.isfinite(self.objective + self.residual):
            return False
        if abs(self.objective - other.objective) < 64 * np.finfo(dtype).eps * abs(self.objective):
            return self.residual < other.residual
        return self.objective <= other.objective


class Certificate(NamedTuple):
    """What is known about a point's distance from the optimum, beyond its residual.

    Attributes:
        excess: How far the objective lies above the optimum. It is 0 if nothing tells.
        proven: Whether `excess` is a duality gap, and so a bound.
        unattained: Whether the objective falls for ever along some direction.
        may_vanish: Whether the penalty is 0, so that the optimum may be.
    """

    excess: float = 0.0
    proven: bool = False
    unattained: bool = False
    may_vanish: bool = False


class Objective(abc.ABC):
    """A weighted mean of losses plus a regularizer, as a function of a point.

    A point is the form of the parameters that solvers work on. These attributes and methods are
    the whole contract between problems and solvers.

    Attributes:
        dtype: That of a point.
        weights: The share of the mean that each of this process's rows has.
        rows: The number of rows in all processes.
        processes: Those that hold rows.
        regularizer: φ as a JAX function of a point.
        entrywise: φ again, if it has that form.
        origin: The point that residuals are relative to.
        steps: T, the diagonal metric in which residuals are measured.
        size: About how large the losses are at the origin, which tells what is rounding.
        intercept: Whether a point holds one.
        classes: A classifier's labels.
        names: Those of the columns of a frame.
        link: How a prediction follows from the outputs, or None if there are none.
    """

    dtype: np.dtype
    weights: np.ndarray
    rows: int
    processes: Processes
    regularizer: Regularizer | None
    entrywise: Entrywise | None
    origin: Tree
    steps: Any
    size = 0.0
    intercept = False
    classes: np.ndarray | None = None
    names: tuple[Hashable, ...] | None = None
    link: str | None = None

    @abc.abstractmethod
    def evaluate(self, point: Tree) -> Evaluation:
        """One pass over the data."""

    @abc.abstractmethod
    def project(self, point: Tree) -> Tree:
        """The nearest point that meets the constraints."""

    def reference(self, origin: Evaluation, now: Evaluation) -> float:
        """What the residual is divided by."""
        return origin.residual

    def certify(self, now: Evaluation) -> Certificate:
        return Certificate()

    @abc.abstractmethod
    def gradient_norm_for(self, residual: float) -> float:
        """A norm of the gradient that keeps a smooth problem's residual under this one."""

    @abc.abstractmethod
    def pack(self, params: Tree, intercept: float | np.ndarray | None) -> Tree:
        """A user's parameters as a point."""

    @abc.abstractmethod
    def unpack(self, point: Tree) -> tuple[Tree, Any]:
        """The parameters and the intercept."""

    @abc.abstractmethod
    def batches(self, rows: np.ndarray, weights: np.ndarray) -> "Batches":
        """The problem on the device, as the mean of these batches."""

    @abc.abstractmethod
    def row_smoothness(self) -> np.ndarray:
        """Each row's L, before its weight."""

    @abc.abstractmethod
    def smoothness(self, *, rough: bool) -> float:
        """The L of the mean loss. A `rough` one may come from a sample of the rows."""


class Problem:
    """A weighted mean of losses plus a regularizer, from `linear_problem` or `finite_sum`.

    Pass it to `solve`. The class is not for subclassing.

    Example:
        >>> import polyax
        >>> problem = polyax.linear_problem([[1.0], [2.0]], [3.0, 6.0], polyax.losses.squared())
        >>> isinstance(problem, polyax.Problem)
        True
        >>> print(polyax.solve(problem).params.round(4))
        [3.]
    """

    def __init__(self, objective: Objective, summary: str) -> None:
        self._objective = objective
        self._summary = summary

    def __repr__(self) -> str:
        return f"Problem({self._summary})"


def objective_of(problem: object) -> Objective:
    if not isinstance(problem, Problem):
        raise TypeError(
            "`problem` must come from `polyax.linear_problem` or `polyax.finite_sum`, "
            f"but got a {type(problem).__name__}."
        )
    return problem._objective


def describe(part: object) -> str:
    """A loss or a regularizer, or only its kind if its settings are long."""
    kind = f"{type(part).__name__}(...)"
    if any(isinstance(setting, tuple) and len(setting) >= 30 for setting in vars(part).values()):
        return kind
    text = repr(part)
    return text if len(text) <= 70 else kind
