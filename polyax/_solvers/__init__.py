"""`solve` and its methods.

A method is a function of a problem, a first `Evaluation` and the `Options`. It refuses what it
cannot do, and returns an iterator with one `Evaluation` an epoch, which `solve` watches. There are
three kinds: `compiled` runs any transformation in JAX, `proximal_point` runs Newton steps in NumPy,
where shapes may change, and `sparse` runs kernels that touch one row's entries a step.
"""
