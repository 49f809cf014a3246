"""Methods whose steps touch only the entries of one row (Zhou, 2022, chapter 4).

A term that would be dense, such as the mean gradient or the regularizer, is applied to the row's
columns alone, times D: one over the chance that a step meets that column.
"""

from polyax._solvers.sparse.accelerated import accelerated
from polyax._solvers.sparse.variance_reduced import has_kernel, variance_reduced

__all__ = ["accelerated", "has_kernel", "variance_reduced"]
