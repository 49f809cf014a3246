"""The rule of `auto`, which `docs/auto.md` states in full.

    constants      every number in it, and what each prevents
    outliers       a stage of its own, which marks a batch to skip
    measurements   the passes over the arrays, which give scalars and one number a leaf
    history        the averages of those over the run, and the gap that they suggest
    rule           the rate: a Polyak step size, and then its bounds, in order and by name
    cap            the last bound, which acts on each entry of a step
    stage          the closing stage, which calls the four above in turn

To add a bound, write a function in `rule`, and list it in `BOUNDS`.
"""
