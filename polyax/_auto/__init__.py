"""The rule of `auto`.

`outliers` marks a batch to skip. `progress` is the closing stage: `survey` measures the gradients,
`regret` turns the losses into a rate, and `agreement` and `cap` bound it.
"""
