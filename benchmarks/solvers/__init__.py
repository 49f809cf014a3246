"""`solve` and the estimators against other libraries."""
