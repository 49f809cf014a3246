"""The rule of `auto`, which `docs/auto.md` states in full. It has four ideas.

    weight     A batch counts only up to a few times the usual length of a gradient.
    direction  Nesterov's momentum under SOAP, which are ordinary stages.
    sizes      Each leaf moves in proportion to its size, so the rate has no unit.
    rate       A Polyak step size from the `gap`, between a floor and a ceiling.

`sums` is the one pass over the arrays from which the sizes and the rate follow. `closing` takes the
step, with `rounding` for half precision. `constants` has every number of the rule.
"""
