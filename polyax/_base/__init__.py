"""What every layer builds on: checks of input, trees, sums, tables, and the like."""
