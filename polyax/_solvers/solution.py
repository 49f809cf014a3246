"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from polyax._base.aliases import Tree
from polyax._problems import inputs


class ConvergenceWarning(UserWarning):
    """`solve` stopped before it had converged.

    Example:
        >>> import warnings, polyax
        >>> problem = polyax.linear_problem([[1.0], [2.0]], [3.0, 6.0], polyax.losses.squared())
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", polyax.ConvergenceWarning)
        ...     solution = polyax.solve(problem, "saga", learning_rate=1e-6, max_epochs=1)
        >>> print(solution.converged, caught[-1].category.__name__)
        False ConvergenceWarning
    """


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The best point that `solve` found, in NumPy arrays.

    Attributes:
        params: The parameters. A linear model's outputs are `features @ params + intercept`.
        intercept: Zero for a linear problem without one, and None for a `finite_sum`.
        objective: The mean loss plus the regularizer.
        residual: The norm of the proximal gradient on all the data, relative to its value at zero,
            or for a `finite_sum` at its initial parameters. Each parameter is measured
            against its own scale, and an intercept from a typical target.
        converged: Whether `residual` is at most `tol` and, on a linear problem, the objective is
            within `100 tol` times itself of the optimum: by `gap`, or else by Newton's decrement.
        epochs: How many epochs were run.
        history: The arrays "objective", "residual" and "seconds", with one entry for the start and
            one for each epoch.
        method: The name of the method.
        message: Why it stopped.
        classes: A classifier's labels in sorted order, else None.
        gap: A duality gap, which is a proven bound on `objective` less the optimum. It is None
            without a penalty, for a loss that is not convex, for a regularizer of your own and for
            a `finite_sum`.
        strength: The factor on the regularizer in a `solve_path`, else None.
        feature_names: The names of the columns, if the features were a frame.

    Example:
        >>> import polyax
        >>> problem = polyax.linear_problem([[1.0], [2.0]], [3.0, 6.0], polyax.losses.squared())
        >>> solution = polyax.solve(problem)
        >>> isinstance(solution, polyax.Solution)
        True
        >>> print(solution.params.round(4), solution.converged)
        [3.] True
    """

    params: Tree
    intercept: Any
    objective: float
    residual: float
    converged: bool
    epochs: int
    history: dict[str, np.ndarray]
    method: str
    message: str
    classes: np.ndarray | None
    # A pickle that lacks one of these finds the default on the class.
    gap: float | None = None
    strength: float | None = None
    _link: str | None = "identity"
    feature_names: tuple[Any, ...] | None = None

    def predict(self, features: Any, *, offset: ArrayLike | None = None) -> np.ndarray:
        """A linear model's labels, its outputs, or under the Poisson loss their exponential.

        `offset` is that of these rows, as in `linear_problem`. A frame must have the columns that
        the model was fitted on.
        """
        if self.intercept is None:
            raise TypeError(
                "Only a linear problem's solution can predict. Apply your model to `params`."
            )
        inputs.check_names(inputs.names_of(features), self.feature_names)
        matrix = inputs.matrix_of(features)
        if matrix.shape[1] != len(self.params):
            raise ValueError(
                f"`features` has {matrix.shape[1]} columns, but the model has {len(self.params)}."
            )
        outputs = matrix @ self.params + self.intercept
        if offset is not None:
            outputs = outputs + inputs.offset_of(offset, outputs.shape)
        if self.classes is not None:
            return self.classes[outputs.argmax(axis=1) if outputs.ndim > 1 else 1 * (outputs > 0)]
        return np.exp(outputs) if self._link == "log" else outputs

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.params)
        used = sum(map(np.count_nonzero, leaves))
        size = sum(map(np.size, leaves))
        outcome = "converged" if self.converged else "did NOT converge"
        parts = [
            f'"{self.method}" {outcome} in {self.epochs} epochs',
            f"objective={self.objective:.8g}",
            f"residual={self.residual:.1e}" if self.gap is None else f"gap={self.gap:.1e}",
            f"{used:,} of {size:,} parameters non-zero",
        ]
        return f"Solution({', '.join(parts)})"
