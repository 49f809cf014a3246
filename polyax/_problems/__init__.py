"""Data in, and one interface out: `Objective`, and for a matrix `LinearObjective`."""
