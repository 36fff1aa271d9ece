"""Products that a6b2680 stored must open whole, and only those that its faults could have spoilt may be made again."""

import json
import os
import re
from fnmatch import fnmatch

import numpy as np
import pytest
from support import ROOT, assert_opens_whole, copy_of, refused, run, settings, times_of

import taumpi
from taumpi.engine.targets import Product
from taumpi.products import kinds
from taumpi.products.hdf5 import read_product

STORED = ROOT / "tests/release_a6b2680"
NUMBERS = json.loads((STORED / "numbers.json").read_text())
CORRECTED = "is stale: it was made by an earlier release, and since corrected."
# The rows of the table in docs/products.md, with the products of the sample that each makes stale.
SPOILT = {
    "checks": ["*checks/*"],
    "noise described alike": ["pairs/dxe/*", "forecasts/dxe/*"],
    "a resampled input sky": ["variants/resampled_sky/*"],
    "a file in theory.camb": ["variants/helium_table/*"],
    "held-out template noise": ["noise/b.h5", "pairs/axb/validation/*", "pairs/both/validation/*"],
    "B below lmin": ["pairs/*/pixel_from_3.h5", "comparisons/*/pixel_from_3.h5"],
}


@pytest.fixture
def folder(tmp_path):
    folder = copy_of(STORED, tmp_path)
    for path in folder.glob("in/noise_*"):
        os.utime(path, (0, 0))  # git keeps no times
    return folder


def test_every_kind_of_product_opens_whole():
    paths = list(STORED.glob("run/**/*.h5"))
    for path in paths:
        assert_opens_whole(path)
    for kind in vars(kinds).values():
        if isinstance(kind, Product) and kind not in (
            kinds.OBSERVATION,
            kinds.SEEN_BAND_NOISE,
            kinds.SEPARATION,
        ):  # it had none
            assert any(fnmatch(path, "*/run/" + kind.path.replace("{}", "*")) for path in paths), kind


@pytest.mark.filterwarnings("ignore::taumpi.TrustWarning")  # two multipoles leave τ against the grid's edge
@pytest.mark.parametrize("path", NUMBERS["log_likelihood"])
def test_a_likelihood_gives_its_stored_value(path):
    fiducial = read_product(STORED / "run/theory.h5")["fiducial"]
    free = {name.lower(): cl * np.linspace(0.8, 9, len(cl)) for name, cl in fiducial.items()}
    value = taumpi.load_likelihood(STORED / path).log_likelihood(free)
    assert value == pytest.approx(NUMBERS["log_likelihood"][path], abs=1e-6)


def test_only_spoilt_products_are_made_again_and_each_is_called_corrected(folder):
    before = times_of(folder / "run")
    log = run(folder, "tau-run", "--until", "validate", "--verbose").stderr
    log += run(folder, "tau-forecast", "--verbose").stderr
    assert "mcmc: up to date" in run(folder, "tau-mcmc").stderr
    after = times_of(folder / "run")

    remade = {name for name in before if after[name] != before[name]} - {"scan.h5"}
    patterns = [pattern for row in SPOILT.values() for pattern in row]
    spoilt = {name for name in before if any(fnmatch(name, pattern) for pattern in patterns)}
    assert remade == spoilt
    assert set(re.findall(rf"/run/(\S+) {CORRECTED}", log)) == remade
    assert "pairs/axb/simulations.h5" in before.keys() - remade

    rows = json.loads(run(folder, "tau-scan", "--json", "--variants").stdout)
    for row, stored in zip(rows, NUMBERS["scan"], strict=True):
        if row["likelihood"] != "pixel_from_3":  # the others' faults did not happen to this sample
            assert (row["mean"], row["std"]) == pytest.approx((stored["mean"], stored["std"]), abs=1e-5)


def test_the_history_stays_valid(folder, classy):
    run(folder, "tau-run", "--until", "check", "--pair", "axb", *settings("variants={}"))
    assert "history: up to date" in run(folder, "tau-history").stderr


def test_a_corrected_product_is_told_from_one_whose_inputs_have_changed(folder):
    assert f"pixel_from_3.h5 {CORRECTED}" in refused(folder, "tau-scan", "--pair", "axf")
    changed = settings("maps.f.noise.white_uk_arcmin=85")
    assert "inputs have changed" in refused(folder, "tau-scan", "--pair", "axf", "--likelihood", "momento", *changed)


def test_the_scan_says_why_a_tau_that_had_passed_is_unchecked(folder):
    scan = run(folder, "tau-scan", "--pair", "axf", "--likelihood", "momento")
    assert f"checks/axf.h5 {CORRECTED} axf is unchecked until you run tau-check." in scan.stderr


def test_simulations_that_may_be_of_another_folder_are_tried_against_the_files(folder):
    """That release knew a glob's files by name, size and time alone."""
    for path in folder.glob("in/noise_*"):
        np.save(path, 3 * np.load(path))
        os.utime(path, (0, 0))
    assert f"run/maps/simulations/maps/b.h5 {CORRECTED}" in run(folder, "tau-prepare", "--verbose").stderr
