"""What the scripts in this folder share."""

import pathlib
import zipfile

FOLDER = pathlib.Path(__file__).parent


def pack(source, name):
    """Zips a folder into this one. It refuses to replace a file, which a release has written."""
    for marker in source.rglob("commit_success.txt"):
        # Orbax writes the checkpoint's absolute path in here, and only asks if the file exists.
        marker.write_text("Checkpoint commit was successful")
    with zipfile.ZipFile(FOLDER / name, "x", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for path in sorted(source.rglob("*")):
            if path.is_file():
                archive.write(path, path.relative_to(source))
