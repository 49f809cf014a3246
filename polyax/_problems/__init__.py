"""Whole problems, a weighted mean of losses plus a regularizer, in the form that `solve` needs."""
