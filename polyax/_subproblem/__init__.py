"""The subproblem that the stages hand on, and the arithmetic that solves it.

`subproblem` holds its terms, and `rotation` a metric that is not diagonal. `path` is the curve on
which the solution lies, `inner_products` gives a Polyak step its place on that curve, and `root`
searches for the place where a regularizer bends the curve.
"""
