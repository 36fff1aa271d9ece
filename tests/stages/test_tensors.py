"""r with τ, from maps to Cobaya, on quiet mock maps at Nside 4."""

import json
import re
import shutil

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from lab import PIXEL, Lab, dust, power, turned, white
from matplotlib.figure import Figure
from support import ROOT, copy_of, refused, run, settings, times_of

import taumpi
from taumpi.products.hdf5 import read_product

QUIET = {"theory.r": {}, "likelihoods.low.spectra": ["EE", "BB"], "sky.regularisation_uk.polarisation": 0.001}
QUIET |= {"sky.polarisation_mask.galactic_fsky": 0.7} | white(10)


@pytest.fixture
def quiet(tmp_path, theory_file, tensors_file, plane):
    def analyse(r, changes, *, nside=4, b_noise=10):
        lab = Lab(tmp_path / str(len(list(tmp_path.iterdir()))), theory_file, plane.at_r(r), seed=0, nside=nside)
        lab.folder.mkdir()
        lab.products.append(tensors_file)
        sky = lab.sky()
        return lab.analyse({name: sky + lab.field(power(10), power(b_noise)) for name in "AB"}, changes)

    return analyse


def test_intervals_in_tau_and_r_cover(quiet):
    validation = {"validation": {"tau": [0.06], "r": [0.0, 0.05], "skies": 1000}}
    analysis = quiet(0.05, QUIET | PIXEL | validation).analysis.run_stage("validate")
    for name in ("low", "pixel"):
        found, error = analysis.validation(likelihood=name), 4 * np.sqrt(0.22 / 1000)
        assert found.verdict != "miscalibrated" and found.r_in.tolist() == [0, 0.05]
        of_tau, of_r = (np.mean(np.abs(ranks - 0.5) < 0.3413, axis=1) for ranks in (found.rank, found.r["ratio_rank"]))
        np.testing.assert_allclose([*of_tau, of_r[1]], 0.683, atol=error)
        assert of_r[0] > 0.841 - error and abs(np.mean(found.r["prior_rank"] < 0.95) - 0.95) < error / 2


def test_validation_finds_noise_that_only_r_feels(quiet):
    validation = {"validation": {"tau": [0.06], "r": [0.0], "noise_scale": 2.0}}
    found = quiet(0, QUIET | validation).analysis.run_stage("validate").validation()
    assert "r's 95% intervals cover" in str(found) and found.verdict == "miscalibrated"


def test_tensors_are_found_and_fail_the_null_only_where_r_is_not_free(quiet):
    expected = QUIET | {"theory.fiducial_r": 0.15}
    free, fixed = quiet(0.2, expected), quiet(0.2, {k: value for k, value in QUIET.items() if k != "theory.r"})
    found = free.posteriors["low"]
    assert not free.failed and "bb_null" in fixed.failed and fixed.posteriors["low"].r_mean is None
    assert 2 * found.r_std < found.r_mean < found.r_upper_95 and abs(found.r_mean - 0.2) < 3 * found.r_std
    assert found.plot_contours(Figure().subplots()).get_ylabel() == "r"
    assert quiet(0.2, QUIET | {"theory.r.max": 0.1}).failed >= {"r_edge"}


def test_b_modes_far_above_the_limit_on_r_are_doubted(quiet):
    assert not quiet(0.03, QUIET).failed
    assert "more likely dust" in quiet(0.3, QUIET).checks()["bb_null"]["message"]


def test_a_free_r_does_not_hide_dust_from_tau(lab, tensors_file):
    lab.products.append(tensors_file)
    residual = dust(lab, 0.12)
    maps = {name: qu + residual for name, qu in lab.observe(power(60)).items()}
    assert "bb_null" in lab.analyse(maps, white(60) | {"theory.r": {}}).failed


def test_wrong_angles_fail_r_and_spare_tau(lab, tensors_file):
    lab.products.append(tensors_file)
    maps = {name: turned(qu, degrees=-2) for name, qu in lab.observe(power(3)).items()}
    found = lab.analyse(maps, QUIET | white(3) | {"likelihoods.ee.method": "momento"})
    assert "eb_null" in found.failed and not found.posteriors["ee"].failed_checks
    angle, error = map(float, re.search(r"off by (\S+)° ± (\S+)°", found.checks()["eb_null"]["message"]).groups())
    assert abs(angle + 2) < 3 * error < 1


def test_a_fault_too_small_for_tau_fails_the_likelihoods_of_bb_alone(quiet):
    found = quiet(0, QUIET | {"likelihoods.ee.method": "momento"}, nside=8, b_noise=13)
    assert "difference" in found.failed and not found.posteriors["ee"].failed_checks
    assert "set r's width" in found.checks()["difference"]["message"]


def test_freeing_r_keeps_the_simulations_and_every_method_answers(small, tensors_file, data, tmp_path, undrawn):
    folder = copy_of(small, tmp_path)
    shutil.copy(tensors_file, folder / "run")
    table = data / "cobaya/data/planck_sroll2_lowE_native/sroll2_prob_table.txt"
    words = settings(
        "theory.r={max=0.5, step=0.05}",
        'likelihoods.eb={method="momento", spectra=["EE", "BB"]}',
        'likelihoods.maps={method="pixel", spectra=["TT", "TE", "EE", "BB"]}',
        f'likelihoods.table={{method="table", file="{table}"}}',
    )
    before, plain = times_of(folder), json.loads(run(folder, "tau-scan", "--json").stdout)
    run(folder, "tau-run", *words)
    assert all(times_of(folder)[name] == before[name] for name in ("run/theory.h5", "run/pairs/axb/simulations.h5"))
    rows = json.loads(run(folder, "tau-scan", "--json", *words).stdout)
    assert len(rows) == 5 and "r_mean" not in plain[0] and all(0 < row["r_mean"] < row["r_upper_95"] for row in rows)
    assert 0 < plain[0]["mean"] - rows[0]["mean"] < rows[0]["std"]  # tensors take some of EE
    stored = read_product(folder / "run/scan.h5")["curves"]["axb"]["eb"]
    assert (
        stored["log_likelihood_tau_r"].shape == (39, 11)
        and "contours" in (folder / "run/report/index.html").read_text()
    )
    quadratic = settings("likelihoods.momento.mode=quadratic")
    assert "anchored" in refused(folder, "tau-momento", *words, *quadratic)
    assert "theory.camb.r" in refused(folder, "tau-scan", *words, *settings("theory.camb.r=0.1"))


def test_cobaya_with_r_free_follows_the_scan(quiet):
    found = quiet(0.05, QUIET | PIXEL)
    info = yaml_load_file(str(ROOT / "configs/cobaya-tau-r.yaml"))
    paths = {name: found.analysis.output / f"pairs/AxB/{name}.h5" for name in ("low", "pixel")}
    info["likelihood"] = {name: {"external": taumpi.TauLikelihood, "file": str(path)} for name, path in paths.items()}
    model, points = get_model(info), [(0.06, 0.05), (0.066, 0.012)]
    first, second = (model.loglikes({"tau": tau, "r": r}, return_derived=False) for tau, r in points)
    for name, change in zip(paths, second - first, strict=True):
        surface = found.posteriors[name]._curve.surface
        expected = np.diff([surface.on(np.array([tau]), np.array([r])).item() for tau, r in points])[0]
        assert abs(expected) > 0.5 and change == pytest.approx(expected, abs=0.05, rel=0.03)
