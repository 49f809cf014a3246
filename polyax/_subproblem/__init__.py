"""The subproblem that the stages hand on, and the arithmetic that solves it.

`subproblem` holds its terms, and `leaf` one leaf's share. `preconditioner` is the protocol for a D
that is not diagonal, and `rotation` SOAP's. `path` is the curve on which the solution lies,
`inner_products` gives a Polyak step its place on that curve, and `root` searches for the place
where a regularizer bends the curve.
"""
