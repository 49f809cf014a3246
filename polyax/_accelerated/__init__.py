"""Accelerated methods for smooth convex problems (Zhou, 2022, chapters 2 and 3).

Most of them alternate two steps, which `coupling` holds: a point y is mixed from an aggressive
sequence z and a safe anchor, and z takes a mirror step with a gradient at y. `params` is y, and
`eval_params` gives the answer. `rates` solves the equations for their constants.
"""
