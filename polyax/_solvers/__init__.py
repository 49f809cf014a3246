"""`solve` and its methods.

A method is a function of an `Objective`, a first `Evaluation` and the `Options`. It refuses what it
cannot do, and returns an iterator with one `Evaluation` an epoch, which `solve` watches. There are
three kinds: `linear` runs Newton steps in NumPy, where shapes may change, `sparse` runs kernels
that touch one row's entries a step, and `transformations` runs any optimizer in JAX.
"""
