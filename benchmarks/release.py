"""The first release, taken from this repository's history, as the baseline of whole runs."""

from common import ROOT, WORK, fresh, skip  # isort: skip

import io
import subprocess
import tarfile

COMMIT = "1bc0f9e"


def checked_out():
    """Return a folder with its code. It runs on this environment's libraries."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True)
    if archive.returncode:
        skip(f"commit {COMMIT} is not in this clone")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := fresh(WORK / COMMIT), filter="data")
    return folder


def command(folder, name):
    """Return the words and the environment that run one of its commands."""
    return ("python", folder / "bin" / name), {"PYTHONPATH": str(folder)}
