"""The coupling and the mirror step."""

from typing import NamedTuple

from polyax._base import trees
from polyax._base.aliases import Scalar, Tree
from polyax._stages.variance import Snapshot


class Rates(NamedTuple):
    """The constants of a step: Zhou's α, μ, τ_x and τ_z."""

    stiffness: Scalar
    strong_convexity: Scalar
    share: Scalar
    descent: Scalar

    def couple(self, leader: Tree, anchor: Snapshot, own: Tree | None = None) -> Tree:
        """`τ_x z + (1 − τ_x) x̃ + τ_z (μ (x̃ − z) − ∇f(x̃))`. BS-SAGA puts its `own` x̃ first."""
        pull = self.descent * self.strong_convexity
        base = anchor.point if own is None else own
        return trees.combine(
            (1.0, base),
            (self.share, trees.combine((1.0, leader), (-1.0, base))),
            (pull, trees.combine((1.0, anchor.point), (-1.0, leader))),
            (-self.descent, anchor.gradient),
        )

    def mirror(self, leader: Tree, point: Tree, gradient: Tree) -> Tree:
        """`argmin_x ⟨g, x⟩ + α/2 ‖x − z‖² + μ/2 ‖x − y‖²`."""
        step = 1 / (self.stiffness + self.strong_convexity)
        gap = trees.combine((-1.0, leader), (1.0, point))
        return trees.combine((1.0, leader), (step * self.strong_convexity, gap), (-step, gradient))
