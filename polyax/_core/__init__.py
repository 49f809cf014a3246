"""The protocol between the stages. All of it is public, and the built-in stages use nothing else.

A `stage` gets a `Subproblem` and returns a copy with one more term. A preconditioner's term is an
array or a `Preconditioner` for each leaf, and `precondition_with` makes a stage of one. The closing
stage comes from `step_with` and a `StepRule`, which sees the subproblem as a `Path` of possible
steps and chooses a `Step` on it. The path has a `Leaf` for each of the `Groups` of leaves that are
stacked, so that their arithmetic is compiled once.

None of these objects can be changed. Some keep a memo of arrays that they have already computed,
by the `id` of their inputs, since tracers cannot be compared by value.
"""

from polyax._core.groups import Groups
from polyax._core.leaf import Leaf
from polyax._core.path import Path, Step
from polyax._core.preconditioner import Preconditioner
from polyax._core.stages import StepRule, precondition_with, stage, step_with
from polyax._core.subproblem import Subproblem, Weighing

__all__ = [
    "Groups",
    "Leaf",
    "Path",
    "Preconditioner",
    "Step",
    "StepRule",
    "Subproblem",
    "Weighing",
    "precondition_with",
    "stage",
    "step_with",
]
