"""Estimates for an H100, from XLA's own GPU compiler on a machine with no GPU."""
