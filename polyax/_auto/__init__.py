"""The rule of `auto`.

`outliers` marks a batch to skip. `progress` is the closing stage: `survey` measures the gradients,
`regret` turns the losses into a rate, and `agreement` and `cap` bound it.
"""

import sys

from polyax._auto import outliers, progress, regret

# Pickles of format 2 name these modules as stages.
for _module in (outliers, progress, regret):
    sys.modules[_module.__name__.replace("._auto.", "._stages.")] = _module
