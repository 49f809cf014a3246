"""Named optimizers."""
