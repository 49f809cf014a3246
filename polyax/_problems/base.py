"""What every problem offers to a solver."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polyax._problems.penalty import Terms
from polyax._types import Tree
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

    def beats(self, other: "Evaluation", dtype: Any) -> bool:
        """By the objective, and by the residual where rounding hides the difference."""
        if not np.isfinite(self.objective + self.residual):
            return False
        if abs(self.objective - other.objective) < 64 * np.finfo(dtype).eps * abs(self.objective):
            return self.residual < other.residual
        return self.objective <= other.objective


class Problem(abc.ABC):
    """A weighted mean of losses plus a regularizer, from `linear_problem` or `finite_sum`.

    Pass it to `solve`. The class is not for subclassing.
    """

    _dtype: np.dtype
    _weights: np.ndarray  # each row's share of the mean
    _penalty: Regularizer | None  # the regularizer, as a function of a point
    _terms: Terms | None
    _intercept = False
    _classes: np.ndarray | None = None
    _origin: Tree  # the point that residuals are relative to

    @abc.abstractmethod
    def _evaluate(self, point: Tree) -> Evaluation: ...

    def _reference(self, origin: Evaluation) -> float:
        """What residuals are divided by."""
        return origin.residual

    @abc.abstractmethod
    def _gradient_norm_for(self, residual: float) -> float:
        """A norm of the gradient that keeps a smooth problem's residual under this one."""

    @abc.abstractmethod
    def _pack(self, params: Tree, intercept: Any) -> Tree:
        """A user's parameters as a point, the form that solvers work on."""

    @abc.abstractmethod
    def _unpack(self, point: Tree) -> tuple[Tree, Any]:
        """The parameters and the intercept."""

    @abc.abstractmethod
    def _batches(self, rows: np.ndarray, weights: np.ndarray) -> "Batches": ...

    @abc.abstractmethod
    def _row_smoothness(self) -> np.ndarray:
        """Each row's L, before its weight."""

    @abc.abstractmethod
    def _smoothness(self, *, rough: bool) -> float:
        """The L of the mean loss. A `rough` one may come from a sample of the rows."""
