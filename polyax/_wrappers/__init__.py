"""Transformations around an optimizer, and ways to look into its state."""
