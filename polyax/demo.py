"""Two demos on data that come with scikit-learn. They need the extra `polyax[demo]`.

With `--fit`, two Flax networks are trained by `polyax.fit` with nothing tuned, and by a sweep of
AdamW. Without, one is trained at learning rates from 1e-4 to 1e3, with and without a Polyak step,
and once with `polyax.auto`, which has no learning rate.
"""

import argparse
import os
import pathlib
import sys
from collections.abc import Sequence

from polyax._base.extras import needs_extra

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs the demo with these command-line arguments, by default those of the process."""
    parser = argparse.ArgumentParser(prog="python -m polyax.demo", description=__doc__)
    parser.add_argument("--fit", action="store_true", help="compare `fit` with a sweep of AdamW")
    parser.add_argument(
        "--output", type=pathlib.Path, help="the plot (stability.png, or demo.png with --fit)"
    )
    options = parser.parse_args(arguments)
    output = options.output or pathlib.Path("demo.png" if options.fit else "stability.png")
    if output.suffix not in (".png", ".pdf", ".svg") or not os.access(output.parent, os.W_OK):
        parser.error(f"cannot write {output}: name a .png, .pdf or .svg in a writable folder")
    try:
        with needs_extra("demo"):
            from polyax._demo import comparison, stability
    except ModuleNotFoundError as error:
        sys.exit(str(error))

    (comparison if options.fit else stability).run(output)
    print(f"\nSaved the plot as {output}")


if __name__ == "__main__":
    main()
