"""SOAP's preconditioner: Adam's, in the eigenbases of each matrix's gradients.

`placement` says which sides of which leaves are rotated, and where their blocks lie in the stacks.
`bases` keeps those stacks up to date. `rotation` applies them, and `stage` joins the three.
"""
