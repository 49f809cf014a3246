"""What the optimizers cost, and how soon they reach tuned AdamW's loss, on this machine's device.

A model (`models`) and an optimizer (`optimizers`) make one compiled step (`programs`). The tables
of `costs` and `fit_step` time such steps in turns (`timing`). A `race` trains with them on a course
(`courses`), and keeps each run's loss in a file (`store`). `sizes` says how large all of it is.
"""
