"""A release, taken from this repository's history as a baseline. By default it is the first."""

from common import ROOT, WORK, fresh, skip  # isort: skip

import io
import subprocess
import tarfile

COMMIT = "1bc0f9e"


def checked_out(commit=COMMIT):
    """Return a folder with its code. It runs on this environment's libraries."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        skip(f"commit {commit} is not in this clone")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := fresh(WORK / commit), filter="data")
    return folder


def command(folder, name):
    """Return the words and the environment that run one of its commands."""
    return ("python", folder / "bin" / name), {"PYTHONPATH": str(folder)}
