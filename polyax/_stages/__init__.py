"""The stages of a model-based step.

Every Polyak-type method solves

    x⁺ = argmin_y  max{h + ⟨d, y − x⟩, f*}  +  φ(y)  +  ‖y − x‖²_D / (2α).

`optax.chain` hands a `Subproblem` from stage to stage. `averaging` and `momentum` fill in h and d.
`preconditioning`, `soap` and `muon` set D, and `regularization` adds φ. A closing stage, from
`steps` or `truncation`, supplies α and f*. All are written against the public names of `_core`.
"""
