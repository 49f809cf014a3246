"""Wrote `format4_folders.zip` and `format4_fit.pickle`, with the package of commit bf02bd9.

    mkdir release && git archive bf02bd9 polyax | tar -x -C release
    PYTHONPATH=release:tests python tests/released/write_folders.py release

`tests/fit/released_calls.py` has the calls, and describes the archive.
"""

import dataclasses
import json
import pathlib
import pickle
import shutil
import sys
import tempfile

from fit import released_calls
from released import archives

import polyax


def runs_until_stop(call, checkpoint_dir):
    """Makes the call, and presses Ctrl-C at its `stop`."""

    def interrupt(record):
        if released_calls.Place(record["run"], record["step"]) == call.stop:
            raise KeyboardInterrupt

    if call.stop is None:
        return call.fit(checkpoint_dir=checkpoint_dir).runs
    try:
        call.fit(checkpoint_dir=checkpoint_dir, log=interrupt, log_every=released_calls.LOG_EVERY)
    except KeyboardInterrupt as interruption:
        return interruption.fit.runs
    raise RuntimeError(f"The call never came to {call.stop}.")


def write_call(call, folder):
    """Returns the result of the unbroken call."""
    runs_so_far = runs_until_stop(call, folder / "checkpoints")
    unbroken = call.fit()
    expected = {
        "runs_so_far": [dataclasses.asdict(run) for run in runs_so_far],
        "score": unbroken.score,
        "predictions": released_calls.validation_predictions(unbroken).tolist(),
        "runs": [dataclasses.asdict(run) for run in unbroken.runs],
    }
    (folder / "expected.json").write_text(json.dumps(expected))
    return unbroken


def drop_older_checkpoints(root):
    """Keeps the archive small. The folder of "search" stays whole."""
    for name in released_calls.CALLS.keys() - {"search"}:
        checkpoints = (root / name / "checkpoints").glob("[0-9]*")
        for older in sorted(checkpoints, key=lambda path: int(path.name))[:-1]:
            shutil.rmtree(older)


def main(package_folder):
    if not pathlib.Path(polyax.__file__).is_relative_to(package_folder.resolve()):
        sys.exit(f"{polyax.__file__} is not the release's package.")
    with tempfile.TemporaryDirectory() as temporary:
        root = pathlib.Path(temporary)
        calls = released_calls.CALLS
        results = {name: write_call(call, root / name) for name, call in calls.items()}
        drop_older_checkpoints(root)
        archives.pack(root, "format4_folders.zip")
    with (archives.FOLDER / "format4_fit.pickle").open("xb") as file:
        pickle.dump(results["search"], file)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
