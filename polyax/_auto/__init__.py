"""The rule of `auto`, which `docs/auto.md` states in full.

    constants      every number in it, and what each prevents
    outliers       a stage of its own, which marks a batch to skip
    measurements   the passes over the arrays, which give scalars and one number a leaf
    units          a factor for each leaf, so that its units of measurement do not matter
    history        the averages of those over the run, and the gap that they suggest
    rule           the rate: a Polyak step size, and then its bounds, in order and by name
    cap            the last bound, which acts on each entry of a step
    rounding       of that step at random, for parameters in half precision
    stage          the closing stage, which calls the six above in turn

To add a bound, write a function in `rule`, and list it in `BOUNDS`.
"""
