"""The commands as a user meets them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import BIN, ROOT, copy_of, datasets, refused, run, settings, times_of

import taumpi
from taumpi.stages import STAGES


def test_only_what_a_change_affects_is_rebuilt(small, tmp_path):
    folder = copy_of(small, tmp_path)

    def rebuilt(*overrides):
        before = times_of(folder / "run")
        run(folder, "tau-run", "--until", "momento", *settings(*overrides))
        return {Path(name).stem for name, time in times_of(folder / "run").items() if before.get(name) != time}

    assert rebuilt() == set()
    np.save(folder / "a.npy", 1.01 * np.load(folder / "a.npy"))
    assert "stale" in refused(folder, "tau-scan")
    assert rebuilt() == {"a", "spectra", "axb", "simlow", "momento"}  # axb is its checks
    assert rebuilt("seed=1") == {"simulations", "axb", "simlow"}
    assert rebuilt("seed=1", "likelihoods.momento.lmax=5") == {"momento"}


def test_a_failed_check_is_shown_wherever_tau_is(undrawn, small, tmp_path):
    folder, product = copy_of(small, tmp_path), "run/pairs/axb/momento.h5"
    assert not run(folder, "tau-scan", "--strict").stdout.count("FAILED")
    shutil.copy(folder / "a.npy", folder / "b.npy")
    taumpi.Analysis(folder / "taumpi.toml").run_stage("spectra").run_stage("momento").run_stage("simlow")
    assert [row["trust"] for row in json.loads(run(folder, "tau-scan", "--json").stdout)] == ["unchecked"] * 2
    before = datasets(folder / product)
    rows = json.loads(run(folder, "tau-check", "--json", "--strict", status=3, ranks=2).stdout)
    assert {tuple(row) for row in rows} == {("pair", "check", "verdict", "pte", "message")}
    assert {row["verdict"] for row in rows} == {"passed", "failed", "not_applicable"}
    for row in json.loads(run(folder, "tau-scan", "--json", "--strict", status=3).stdout):
        assert row["trust"] == "failed" and "difference" in row["failed_checks"]
    with pytest.warns(taumpi.TrustWarning, match="are the same map"):
        taumpi.load_likelihood(shutil.copy(folder / product, tmp_path))  # the one file carries its verdict
    np.testing.assert_equal(datasets(folder / product), before)
    result = run(folder, "tau-run")
    page = (folder / "run/report/index.html").read_text()
    assert re.search(r"momento .* FAILED", result.stdout) and "Do not trust" in result.stderr
    assert re.search(r"momento +EE .* FAILED: difference", run(folder, "tau-scan").stdout)
    assert page.index("are the same map") < page.index("<nav>") and "Difference map of axb" in page
    assert "FAILED" in (folder / "run/report/tau-by-pair-and-likelihood.csv").read_text()
    assert "FAILED" in next(folder.glob("run/pairs/axb/simlow.cobaya/**/prob_table.txt")).read_text()[:200]
    cobaya = "import taumpi, logging; logging.basicConfig(); taumpi.TauLikelihood({'file': 'run/pairs/axb/momento.h5'})"
    result = run(folder, "python", "-c", cobaya)
    assert "Do not trust" in result.stdout + result.stderr


def test_bad_pixels_under_the_mask_change_nothing(small, tmp_path):
    folder = copy_of(small, tmp_path)
    np.save(
        folder / "a.npy", np.where(np.arange(192) == 96, [[np.nan], [-1.6375e30], [np.inf]], np.load(small / "a.npy"))
    )
    run(folder, "tau-spectra")
    with (
        h5py.File(small / "run/pairs/axb/spectra.h5") as before,
        h5py.File(folder / "run/pairs/axb/spectra.h5") as after,
    ):
        np.testing.assert_array_equal(before["TE"], after["TE"])


def test_dry_run_writes_nothing(small):
    result = run(small, "tau-run", "--dry-run", "--output", "fresh")
    assert re.search(r"simulate .* 273\n", result.stdout) and not (small / "fresh").exists()  # 39 groups × 7 blocks


@pytest.mark.parametrize("launcher", sorted(path.name for path in ROOT.glob("bin/*")))
def test_help_imports_nothing_heavy(launcher):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", BIN / launcher, "--help"], capture_output=True, text=True, check=True
    )
    assert f"Usage: {launcher}" in result.stdout
    assert not re.search(r"\b(mpi4py|camb|tensorflow|numpy)\b", result.stderr)


def test_init_copies_configs_that_are_valid(tmp_path):
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/site.sh").write_text("mine")
    run(tmp_path, "tau-init")
    assert (tmp_path / "jobs/site.sh").read_text() == "mine" and (tmp_path / "jobs/simulate.sbatch").exists()
    assert len([taumpi.Analysis(path) for path in tmp_path.glob("configs/*.toml")]) == 16


def test_every_stage_has_a_launcher_and_a_job():
    names = {listed.name for listed in STAGES} | {"run", "apply"}
    assert {path.name[4:] for path in ROOT.glob("bin/*")} == names | {"mock", "init", "export"}
    assert {path.stem for path in ROOT.glob("jobs/*.sbatch")} == names - {"scan"} | {"train-gpu"}
