"""Running the commands as a user does, and a small analysis to run them on."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np
from click.testing import CliRunner

from taumpi.commands import cli
from taumpi.products.blocks import BlockFile, verify
from taumpi.products.hdf5 import read_product

ROOT, PAIR = Path(__file__).parents[1], ("--pair", "100x143")
BIN = Path(sys.executable).parent
# The tests share a cache of their own. pytest-xdist's workers inherit it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["TAUMPI_CACHE"] = os.environ.get("TAUMPI_TEST_FIXTURES", _CACHE.name)
os.environ["TAUMPI_ENFORCE_RECIPES"] = "1"  # a stage that reads what it has not declared fails its test
ENV = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "OMP_NUM_THREADS": "1"}
ENV.pop("PYTHONDONTWRITEBYTECODE", None)  # hundreds of commands would each compile the package
GRID = "tau = { min = 0.01, max = 0.2, step = 0.005 }"  # tau-mock --quick has the same

SMALL = f"""
output = "run"
[sky]
nside = 4
temperature_mask = {{ galactic_fsky = 0.8 }}
polarisation_mask = {{ galactic_fsky = 0.7 }}
[theory]
{GRID}
[simulations]
realisations = 600
block = 200
[maps.a]
file = "a.npy"
prepared = true
noise = {{ white_uk_arcmin = 70 }}
[maps.b]
file = "b.npy"
prepared = true
noise = {{ white_uk_arcmin = 100 }}
[pairs.axb]
maps = ["a", "b"]
[likelihoods.simlow]
method = "simlow"
[likelihoods.momento]
method = "momento"
"""


def command_line(words, ranks=None):
    return [*([str(BIN / "mpiexec"), "-n", str(ranks)] if ranks else []), str(BIN / words[0]), *map(str, words[1:])]


def run(folder, *words, ranks=None, status=0, env=None, **options):
    """A command runs in this process, which saves a second of imports, unless it has ranks, `env` or options."""
    if words[0].startswith("tau-") and not (ranks or env or options):
        with chdir(folder):
            result = CliRunner().invoke(getattr(cli, words[0][4:]), list(map(str, words[1:])), catch_exceptions=False)
        returned = result.exit_code
    else:
        options |= {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 900}
        result = subprocess.run(command_line(words, ranks), cwd=folder, env=ENV | (env or {}), **options)
        returned = result.returncode
    assert returned == status, result.stdout + result.stderr
    return result


def refused(folder, *words, **options):
    """Run a command that must stop with one message and no traceback, and return the message."""
    stderr = run(folder, *words, status=2, **options).stderr
    assert stderr.count("error: ") == 1 and "Traceback" not in stderr, stderr
    return stderr[stderr.index("error: ") :]


def wait_for(condition, seconds=900):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def wait_for_a_block(product, seconds=900):
    """Wait until a product that is being filled has some finished work, however slow the machine is."""
    partial = BlockFile.partial_name(product)
    wait_for(lambda: partial.exists() and read_product(partial, ["block_checksums"])["block_checksums"].any(), seconds)


def settings(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def copy_of(folder, destination):
    """Copy an analysis with its products, keeping the times by which simulation files are known."""
    return Path(shutil.copytree(folder, destination / "copy"))


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, node: found.update({name: node[()]}) if isinstance(node, h5py.Dataset) else None)
    return found


def assert_opens_whole(path):
    """Every dataset must pass its checksum, and reach taumpi as h5py reads it."""
    verify(path)
    tree = read_product(path)
    for name, stored in datasets(path).items():
        member = tree
        for key in name.split("/"):
            member = member[key]
        np.testing.assert_array_equal(member, stored)


def assert_same_product(first, second):
    a, b = datasets(first), datasets(second)
    assert a.keys() == b.keys() and a
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], err_msg=f"{first}: {name}")


def python_examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def times_of(folder):
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in folder.glob("**/*.h5")}
