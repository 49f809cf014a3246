"""Optax transformations as methods of `solve`, in compiled epochs."""
