"""The runs of one call.

`search` makes the runs that `policy` names, and keeps their records and the best weights in the
`standing`. `training` takes one run to its end: it hands batches to the `pipeline`, which runs the
compiled `step`, and has the weights judged by `scoring`, with a `meter` on validation data or on a
`sample`. `job` is all that the runs share. `journal` and `findings` are what the user is told.
"""
