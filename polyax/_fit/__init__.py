"""`fit`: a short search over runs of an optimizer, judged on validation data.

The data: `reading` turns a user's objects into arrays. `batches` has the contract that all data
meet and, with `loaders`, its adapters. `data` picks one, `prefetch` reads ahead, and `layout` puts
a batch on the devices of all the `hosts`.

The model: `model` parts the user's trees into what trains and what does not, and takes gradients,
over the `parts` of a batch and by the rules of `mean`. `clocks` finds the counters in its state.

The search: `preparation` examines the job, `run` compiles the steps, and `scoring` the score.
`search` says which run comes next, and `loop` makes it. `checkpoints` saves both, once `identity`
has found the folder to be this call's. `logs`, `findings` and `result` are what the user gets, and
`fit` joins all these. Of the optimizers, they use only what `polyax` exports.
"""
