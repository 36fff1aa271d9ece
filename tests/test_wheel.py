"""Building a wheel fetches setuptools, so `make test-cluster` runs this with the other slow tests."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.cluster
ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_the_code_commands_configs_and_jobs(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "runs", "build", "__pycache__", "*.egg-info")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source], check=True, capture_output=True
    )
    held = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    expected = {str(path.relative_to(source)) for path in source.glob("taumpi/**/*.*")}
    expected |= {f"taumpi/{name}/{path.name}" for name in ("configs", "jobs") for path in (source / name).iterdir()}
    assert expected <= held
    assert {Path(name).name for name in held if "/scripts/" in name} == {path.name for path in source.glob("bin/*")}
