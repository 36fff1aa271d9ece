"""WMAP's real maps, from the files to τ. `make test-cluster` runs this, because it is slow; it needs no SLURM."""

import json
import re
import subprocess

import h5py
import pytest
from support import ENV, ROOT, run, settings

pytestmark = pytest.mark.cluster


def follow_the_walk_through(data, folder):
    """Run the page's commands in one shell. What it shows as their output must be there, but for rounding."""
    page = (ROOT / "docs/wmap.md").read_text().replace("/where/the/files/are", str(data))
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    done = subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=ENV, timeout=900, **streams)
    assert done.returncode == 0, done.stdout
    shown = "".join(re.findall(r"^```text\n(.*?)^```", page, re.DOTALL | re.MULTILINE)).splitlines()
    assert len(shown) > 5
    for line in shown:
        words = re.split(r"(\d+\.\d+)", line)
        found = re.search(r"(\d+\.\d+)".join(map(re.escape, words[::2])), done.stdout)
        assert found, f"{line}\n{done.stdout}"
        assert list(map(float, found.groups())) == pytest.approx(list(map(float, words[1::2])), rel=0.02)


def test_the_walk_through_ends_in_trust_and_white_noise_with_plain_cleaning_does_not(data, tmp_path):
    follow_the_walk_through(data, tmp_path)

    def analyse(*overrides):
        words, env = ("wmap", *settings(*overrides)), {"TAUMPI_TEST_DATA": str(data)}
        run(tmp_path, "tau-run", *words, "--until", "scan", env=env)
        with h5py.File(tmp_path / "runs/wmap/maps/W.h5") as file:
            synchrotron = file["polarisation/coefficients"][1]
        return json.loads(run(tmp_path, "tau-scan", *words, "--json", env=env).stdout)[0], synchrotron

    found, synchrotron = analyse()
    assert found["trust"] == "passed" and 0.03 < found["std"] < 0.05 and abs(found["mean"] - 0.088) < found["std"]
    assert 0 < synchrotron < 0.1  # a spectral index of −3 gives 0.04
    naive = [
        f"maps.{name}.{key}"
        for name, level in (("V", 650), ("W", 1050))
        for key in ("cleaning=plain", "marginalise=false", f"noise={{white_uk_arcmin={level}}}")
    ]
    found, synchrotron = analyse(*naive, "sky.nside=8", "templates.synchrotron.holds_cmb=true")
    assert {"difference", "bb_null"} <= set(found["failed_checks"]) and synchrotron < -0.2
