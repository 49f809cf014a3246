"""`solve` and `solve_path` against their peers, over shapes, models and strengths."""
