"""The commands as a user meets them: results, what gets rebuilt, and mistakes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import BarycentricInterpolator, CubicSpline
from support import BIN, copy_of, datasets, refused, run, settings, times_of
from textbook import DenseEstimator

import taumpi
from taumpi.files.config import Config
from taumpi.files.config_reader import _all_keys, read_config
from taumpi.files.inputs import Section
from taumpi.noise.models import from_spectrum, white_spectrum

ROOT = Path(__file__).parents[1]


def dense_tau(folder, geometry, theory):
    """Return momento's mean τ for support.SMALL, from the textbook estimator and Simpson's rule along τ."""
    mask = geometry.polarisation_mask
    noise = [from_spectrum(white_spectrum(level, 11), mask, geometry.window[1]) for level in (70, 100)]
    dense = DenseEstimator(geometry, noise, theory.fiducial, ["EE", "BB"], 7)
    a, b = (np.load(folder / f"{name}.npy") for name in "ab")
    found = dense.estimate(*(np.append(m[0, geometry.temperature_mask], m[1:, mask]) for m in (a, b)))[:6]
    curve, path, points = [], np.linspace(0, 1, 33), [0, 2, 4, 7, 10, 14, 19, 27, 38]
    for cl in theory.spectra["EE"][points]:
        change = (cl - theory.fiducial["EE"]) * (np.arange(len(cl)) <= 7)
        ends = [
            dense.covariance(theory.fiducial | {"EE": theory.fiducial["EE"] + x * change})[:6, :6] for x in (0, 0.5, 1)
        ]
        covariance = BarycentricInterpolator([0, 0.5, 1], ends)  # it is quadratic along the path
        residual = found - theory.fiducial["EE"][2:8] - np.outer(path, change[2:8])
        curve.append(
            simpson(
                [r @ np.linalg.solve(covariance(x), change[2:8]) for x, r in zip(path, residual, strict=True)], x=path
            )
        )
    tau = np.linspace(0.01, 0.2, 2000)
    return np.average(tau, weights=np.exp(CubicSpline(np.log(theory.tau[points]), curve)(np.log(tau))))


def test_scan_and_the_python_interface_agree(small, cut_sky, theory, tmp_path):
    textbook_tau = dense_tau(small, cut_sky.geometry, theory)
    folder = copy_of(small, tmp_path)
    rows = json.loads(run(folder, "tau-scan", "--json").stdout)
    assert [list(row) for row in rows] == [
        ["pair", "likelihood", "method", "spectra", "mean", "std", "ml", "lower", "upper", "trust", "failed_checks"]
    ] * 2
    for row in rows:
        sent = shutil.copy(folder / f"run/pairs/axb/{row['likelihood']}.h5", tmp_path)  # the one file is enough
        likelihood = taumpi.load_likelihood(sent)
        posterior = np.exp([likelihood.log_likelihood({"ee": cl}) for cl in theory.spectra["EE"]])
        assert np.average(theory.tau, weights=posterior) == pytest.approx(row["mean"], abs=1e-4)
        assert row["lower"] < row["ml"] < row["upper"] and (row["trust"], row["failed_checks"]) == ("passed", [])
        # The same sky through the dense estimator and a plain integral gives momento's curve.
        assert row["mean"] == pytest.approx(
            textbook_tau, abs=(0.02 if row["method"] == "momento" else 0.3) * row["std"]
        )
    with h5py.File(folder / "run/pairs/axb/simulations.h5") as file:
        assert file["TE"].shape == (len(file["tau"]), 600, len(file["ell"]))
        assert abs(np.corrcoef(file["EE"][20, :, 0], file["EE"][21, :, 0])[0, 1]) < 4 / np.sqrt(600)
        assert len(np.unique(file["EE"][20, :, 0])) > 590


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


def test_a_failed_check_is_shown_wherever_tau_is(small, tmp_path):
    folder, product = copy_of(small, tmp_path), "run/pairs/axb/momento.h5"
    assert not run(folder, "tau-scan", "--strict").stdout.count("FAILED")
    shutil.copy(folder / "a.npy", folder / "b.npy")
    for command in ("tau-spectra", "tau-momento", "tau-simlow"):
        run(folder, command)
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
    assert re.search(r"momento +EE .* FAILED: difference", result.stdout) and "Do not trust" in result.stderr
    assert page.index("are the same map") < page.index("<nav>") and "Difference map of axb" in page
    assert "FAILED" in (folder / "run/report/tau-by-pair-and-likelihood.csv").read_text()
    assert "FAILED" in next(folder.glob("run/pairs/axb/simlow.cobaya/**/prob_table.txt")).read_text()[:200]
    cobaya = "import taumpi, logging; logging.basicConfig(); taumpi.TauLikelihood({'file': 'run/pairs/axb/momento.h5'})"
    result = run(folder, "python", "-c", cobaya)
    assert "Do not trust" in result.stdout + result.stderr


def test_a_posterior_at_the_edge_is_flagged(small, tmp_path):
    folder = copy_of(small, tmp_path)
    for name in "ab":
        np.save(folder / f"{name}.npy", np.load(folder / f"{name}.npy") * [[1], [5], [5]])
    result = run(folder, "tau-run", "--until", "scan", "--likelihood", "momento", "--strict", status=3)
    assert "edge of the τ grid" in result.stderr and re.search("FAILED: .*grid_edge", result.stdout)


@pytest.fixture(scope="module")
def spoilt(small, tmp_path_factory):
    folder = copy_of(small, tmp_path_factory.mktemp("spoilt"))
    maps = np.load(folder / "a.npy")
    arrays = {
        "small": np.eye(10),
        "negative": np.diag(np.where(np.arange(384) == 0, -1, 0.1)),
        "empty": np.zeros(192),
        "fine": np.ones((3, 768)),
        "holed": np.where(np.arange(192) == 0, np.nan, maps),
        "kelvin": maps / 1e6,
        "qu": maps[1:],
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    (folder / "short.npy").write_bytes((folder / "a.npy").read_bytes()[:999])
    (folder / "table.txt").write_text("ell Dl_EE\n2 0.03\n3 0.04\n")
    return folder


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sky.nsid=4", "sky.nsid is not a known key. Did you mean nside"),
        ('simulations.realisations="many"', "simulations.realisations = 'many'"),
        ("likelihoods.momento.lmax=9", "above spectra.lmax"),
        ('pairs.axb.maps=["a", "c"]', "names 'c'"),
        ("maps.a.file=absent.npy", "maps.a.file: .*absent.npy cannot be read"),
        ("maps.a.file=short.npy", "short.npy is truncated"),
        ("maps.a.file=fine.npy", "fine.npy has Nside 8"),
        ("maps.a.file=holed.npy", "holed.npy has unset or NaN data in 1 of"),
        ("maps.a.file=kelvin.npy", "kelvin.npy.* believable"),
        ('maps.a.noise={covariance="small.npy"}', "small.npy .* wrong size"),
        ('maps.a.noise={covariance="negative.npy"}', "negative.npy is not positive definite"),
        ('maps.a.noise={simulations="sims/*.fits"}', r"sims/\*.fits matches no file"),
        ('maps.a.noise={simulations="?.npy"}', "too few simulations"),
        ("sky.polarisation_mask=empty.npy", "empty.npy is an empty mask"),
        ("maps.a.marginalise=true", "needs templates in clean_with"),
        ("maps.a.noise.from_maps=true", "give exactly one of"),
        ("maps.a.noise={from_maps=true, raw=true}", "raw describes a given"),
        ("theory.tau.max=0.9", "gives τ = "),
        ("theory.camb.H00=67", "H00"),
        ("sky.nside=32", r"needs about \d+\.\d GB"),
    ],
)
def test_a_mistake_gets_one_message_and_damages_nothing(spoilt, override, message):
    before = times_of(spoilt / "run")
    assert re.search(message, refused(spoilt, "tau-run", *settings(override), env={"TAUMPI_MEMORY_GB": "4"}))
    assert times_of(spoilt / "run") == before


def test_mistakes_that_show_in_a_later_stage(spoilt, tmp_path):
    folder = copy_of(spoilt, tmp_path)
    assert "tau-theory" in refused(folder, "tau-spectra", "--output", "elsewhere")
    assert "qu.npy has no temperature" in refused(folder, "tau-spectra", *settings("maps.a.file=qu.npy"))
    assert "needs EE at ℓ = 4" in refused(
        folder, "tau-run", "--likelihood", "momento", *settings("pairs.axb.measured=table.txt")
    )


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


def test_validation_passes_right_noise_and_fails_wrong_noise(small, tmp_path):
    folder = copy_of(small, tmp_path)
    common = "--likelihood", "momento", *settings("validation.tau=[0.07]", "validation.skies=8000")
    result = run(folder, "tau-validate", "--json", *common)
    (row,) = json.loads(result.stdout)
    assert row["n"] == 8000 and row["verdict"] == "calibrated" and abs(row["coverage_68"] - 0.683) < 0.02  # 4σ
    wrong = run(folder, "tau-validate", *common, *settings("validation.noise_scale=2", "validation.skies=1000"))
    assert "miscalibrated: at τ = 0.07 68% intervals cover" in wrong.stdout


DELFI = 'likelihoods.delfi={method="delfi", networks=[{mades=1, units=12}, {mades=2, units=12}], samples=8000}'


def test_delfi_end_to_end(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-train", *settings(DELFI))
    rows = json.loads(run(folder, "tau-scan", "--json", "--networks", *settings(DELFI)).stdout)
    assert [row["likelihood"][:7] for row in rows[1:]] == ["momento", "delfi", "delfi 1", "delfi 2"]
    assert abs(rows[2]["mean"] - rows[1]["mean"]) < 0.25 * rows[1]["std"]
    with pytest.raises(taumpi.UserError, match="function of τ"):
        taumpi.load_likelihood(folder / "run/pairs/axb/delfi.h5").log_likelihood({"ee": np.ones(8)})


def with_module(folder, name, source):
    (folder / "site").mkdir(exist_ok=True)
    (folder / "site" / f"{name}.py").write_text(source)
    return {"PYTHONPATH": str(folder / "site")}


def test_a_diverging_network_is_reported_and_left_out(small, tmp_path):
    folder = copy_of(small, tmp_path)
    env = with_module(
        folder,
        "sitecustomize",
        """
import dataclasses, taumpi.likelihoods.training as t
train = t.train
t.use_resources = lambda *_: "CPU"
t.train = lambda a, x, s, rng: train(a, x, dataclasses.replace(s, learning_rate=1e3) if a.mades == 2 else s, rng)
""",
    )
    assert "network 2 (2 MADEs of 2×12) diverged" in run(folder, "tau-train", *settings(DELFI), env=env).stderr
    assert len(taumpi.load_likelihood(folder / "run/pairs/axb/delfi.h5").stack) == 1


def test_without_tensorflow_or_mpi_all_else_works(small, tmp_path):
    folder = copy_of(small, tmp_path)
    env = with_module(folder, "sitecustomize", "import sys; sys.modules['tensorflow'] = sys.modules['mpi4py'] = None")
    assert "`delfi` extra" in refused(folder, "tau-train", *settings(DELFI), env=env)
    result = run(folder, "tau-run", "--until", "scan", *settings(DELFI), env=env)
    assert "DELFI is left out" in result.stderr and "momento" in result.stdout


def test_dry_run_writes_nothing(small):
    result = run(small, "tau-run", "--dry-run", "--output", "fresh")
    assert re.search(r"simulate .* 117\n", result.stdout) and not (small / "fresh").exists()  # 39 τ × 3 blocks


def test_report_keeps_names_as_text(small, tmp_path):
    folder, name = copy_of(small, tmp_path), "=1+$x_{<b>&"
    result = run(folder, "tau-run", *settings(f'likelihoods."{name}".method=momento', "title=<script>"))
    report = folder / "run/report"
    page = (report / "index.html").read_text()
    assert str(report / "index.html") in result.stdout and "<b>" not in page and "<script" not in page
    assert page.count('src="data:image/png') == len(list(report.glob("*.pdf"))) >= 6
    assert (report / "simlow-fits-axb-simlow.pdf").exists()
    assert all((report / link).exists() for link in re.findall(r'href="([^#].*?)"', page))
    assert f"'{name}" in (report / "posteriors.csv").read_text()
    assert r"=1+\$x\_\{\textless{}b\textgreater{}\&" in (report / "posteriors.tex").read_text()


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
    assert [type(read_config(path)) for path in tmp_path.glob("configs/*.toml")] == [Config] * 7


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/config.md").read_text()
    assert {key for key in _all_keys(Section) if not re.search(rf"[`.\[]{key}\b", manual)} == set()


def test_encodings(small, tmp_path):
    assert "momento" in run(small, "tau-run", "--dry-run", env={"PYTHONIOENCODING": "ascii"}).stdout
    (tmp_path / "c.toml").write_bytes("# in µK\r\nseed = 3".encode("cp1252"))
    assert read_config(tmp_path / "c.toml").seed == 3
    (tmp_path / "c.toml").write_bytes('title = "100×143"'.encode("gbk"))
    with pytest.raises(taumpi.UserError, match="not UTF-8"):
        read_config(tmp_path / "c.toml")


def test_a_grid_of_one_point_can_be_simulated_but_not_scanned(small, tmp_path):
    folder, grid = copy_of(small, tmp_path), "theory.tau={min=0.06, max=0.06}"
    assert "at least three points" in refused(folder, "tau-run", *settings(grid))
    run(folder, "tau-run", "--until", "simulate", *settings(grid, "likelihoods={}"))
    with h5py.File(folder / "run/theory.h5") as file:
        np.testing.assert_allclose(file["spectra/EE"][0], file["fiducial/EE"], rtol=1e-6)
