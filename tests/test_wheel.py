"""Building a wheel fetches setuptools, so `make test-cluster` runs this with the other slow tests."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import ROOT, python_examples, run

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the project, with the wheel built from it."""
    ignored = shutil.ignore_patterns(".*", "runs", "build", "__pycache__", "*.egg-info")
    source = shutil.copytree(ROOT, tmp_path_factory.mktemp("wheel") / "source", ignore=ignored)
    subprocess.run([sys.executable, "-m", "build", "--wheel", source], check=True, capture_output=True)
    return source


def test_the_wheel_holds_the_code_commands_configs_and_jobs(source):
    held = set(zipfile.ZipFile(next(source.glob("dist/*.whl"))).namelist())
    expected = {str(path.relative_to(source)) for path in source.glob("taumpi/**/*.*")}
    expected |= {f"taumpi/{name}/{path.name}" for name in ("configs", "jobs") for path in (source / name).iterdir()}
    assert expected <= held
    assert {Path(name).name for name in held if "/scripts/" in name} == {path.name for path in source.glob("bin/*")}


def test_the_readmes_example_runs_from_the_wheel_in_an_empty_folder(source, tmp_path):
    site = source.parent / "site"
    run(source, "pip", "install", "--no-deps", "--target", site, *source.glob("dist/*.whl"))
    installed = sorted(site.glob("**/*"))
    origin = f"import taumpi.configs; assert {str(site)!r} in taumpi.configs.__file__"
    script, env = "\n".join([*python_examples("README.md"), origin]), {"PYTHONPATH": str(site)}
    result = run(tmp_path, "python", "-B", "-c", script, env=env)
    assert "τ = 0.056" in result.stdout and "unchecked" in result.stdout and not result.stderr
    assert (tmp_path / "runs/planck-ee/report/index.html").exists() and sorted(site.glob("**/*")) == installed


def test_a_checkout_that_hides_the_installed_copy_finds_its_own_configs(source):
    script = "from taumpi.config.ready import shipped; print(shipped('configs')['planck-ee.toml'])"
    found = run(source, "python", "-B", "-c", script).stdout.strip()
    assert Path(found) == source.resolve() / "configs/planck-ee.toml"
