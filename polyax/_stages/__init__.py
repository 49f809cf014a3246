"""The stages of a model-based step.

Every Polyak-type method solves

    x⁺ = argmin_y  max{h + ⟨d, y − x⟩, f*}  +  φ(y)  +  ‖y − x‖²_D / (2α).

`optax.chain` hands a `Subproblem` from stage to stage. `averaging` fills in h and d,
`preconditioning` D and `regularization` φ. A closing stage from `steps` supplies α and f*: it finds
the step size τ, and `_subproblem.path` turns τ into updates.
"""
