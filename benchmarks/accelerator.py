"""The race and the costs of a step on this machine's GPU or TPU, as tables to share.

It needs no data: without Tiny Shakespeare in `--data-dir`, the race is on Python's own manual.
"""

import pathlib
import subprocess
import sys
import tempfile
from pydoc_data import topics

from benchmarks import data


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny model, to try the command")
    arguments = parser.parse_args()
    race = ["--width", "32", "--depth", "1", "--steps", "40", "--seeds", "1"] * arguments.quick
    costs = ["--optimizers", "optax.adamw", "auto(adam)", "auto(muon)", "auto(blocks)"]
    costs += ["--trees", "tiny", "--turns", "1", "--whole-turns", "0"] * arguments.quick
    with tempfile.TemporaryDirectory() as scratch:
        folder = pathlib.Path(arguments.data_dir or scratch)
        if not (folder / "tinyshakespeare.txt").exists():
            print("The text is Python's manual.", flush=True)
            text = "".join(topics.topics.values()).encode("ascii", "ignore")
            ((folder := pathlib.Path(scratch)) / "tinyshakespeare.txt").write_bytes(text)
        race += ["--data-dir", str(folder), "--output", f"{scratch}/race.json"]
        # One process at a time holds the device.
        for module, options in [("transformer_race", race), ("step_cost", costs)]:
            subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *options], check=True)


if __name__ == "__main__":
    main()
