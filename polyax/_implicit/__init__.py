"""The Newton solver behind `snspp`, `prox_linear` and the second-order methods of `solve`."""
