"""From the user's trees and loss to a function of arrays, and its gradient.

`model` parts the trees into what trains and what does not, and calls the loss as `signatures` finds
that it wants. `gradient` differentiates it, over the `parts` of a batch and under a `loss_scale`.
`survey` traces it once before the first step, to learn its `cost` and the `clocks` in its state.
"""
