"""`fit`: a short search over runs of an optimizer, judged on validation data.

`model` parts the user's trees into what trains and what does not, and `batches` turns the data into
a stream. `run` compiles the steps of one run, and `scoring` the score of its parameters. `search`
says which run comes next, `checkpoints` saves both, and `result` is what the user gets. `fit`
checks the input and joins these. Of the optimizers, they use only what `polyax` exports.
"""
