"""The checks through their released functions, as a program that was written for a6b2680 calls them."""

import ast

import numpy as np
import pytest
from support import ROOT

from taumpi.inference.checks import grid, noise, noise_modes, setups, simulations, suite
from taumpi.inference.checks.reference import Reference
from taumpi.inference.posteriors import posteriors
from taumpi.inference.validation import draw_maps, draw_noise
from taumpi.noise.models import from_spectrum, white_spectrum
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window
from taumpi.spectra.estimator import Geometry, build_estimator
from taumpi.spectra.simulation import build_simulator


@pytest.fixture(scope="module")
def understated(theory):
    """Return a reference, and a pair of mock maps whose noise is twice the rms that their model has."""
    rng = np.random.default_rng(0)
    mask = galactic_mask(4, 0.7)
    geometry = Geometry(mask, mask, np.tile(cosine_window(4, 11), (2, 1)), 2, 0.02)
    spectrum = white_spectrum(40, 11)
    covariance = from_spectrum(spectrum, mask, geometry.window[1])
    estimator = build_estimator(geometry, [covariance, covariance], theory.fiducial, spectra=["EE", "BB"], lmax=7)
    temperature, sky = draw_maps(theory.interpolate(np.array([0.06])), geometry, rng)
    pixels = sky + 2 * draw_noise(spectrum, geometry, 2, rng)
    modes = [estimator.weigh(letter, temperature, row[None]) for letter, row in zip("AB", pixels, strict=True)]
    data = {name: values[0] for name, values in estimator.unmixing.estimate(*modes).items()}
    simulator = build_simulator(estimator.modes, estimator.unmixing, theory.fiducial)
    none = np.empty((0, len(covariance)))
    maps = [
        noise_modes.MapNoise(name, row, covariance, 0 * row, none, none) for name, row in zip("AB", pixels, strict=True)
    ]
    return Reference(estimator, simulator, theory, data, 2, 7, rng), suite.PairOfMaps(maps)


def test_the_released_suite_finds_understated_noise(understated):
    reference, pair = understated
    checks, spectrum = suite.run_checks(reference, pair, ["momento", "pixel"])
    verdicts = {check.name: check.verdict for check in checks}
    assert verdicts["difference"] == "failed"
    assert verdicts["fiducial"] == "passed"
    assert verdicts["drift"] == "not_applicable"
    assert 2 < np.median(spectrum.measured / spectrum.model) < 8


def test_the_released_flags_say_which_likelihoods_a_check_is_for(understated):
    reference, pair = understated
    modes = noise_modes.NoiseModes(reference, pair.maps)
    check, spectrum = noise.difference(modes, pixel=True)
    assert check.failed and spectrum.measured.shape == spectrum.model.shape
    assert noise.measured_noise(reference, pair.maps, pixel=True).verdict == "not_applicable"
    assert simulations.held_out(modes, pixel=True).verdict == "not_applicable"
    assert setups.fiducial(reference, momento=True).verdict == "passed"
    assert setups.fiducial(reference, momento=False).verdict == "not_applicable"
    assert setups.drift(reference, quadratic=True).verdict == "passed"
    assert setups.drift(reference, quadratic=False).verdict == "not_applicable"
    for_pixel_alone = noise_modes.sized("difference", "It is off.", "Mend it.", 1e-9, False, 5.0)
    assert for_pixel_alone.failed and list(for_pixel_alone.kinds) == ["pixel"]


def test_the_released_grid_check_knows_methods_by_name():
    tau = np.arange(0.01, 0.2, 0.02)
    narrow = posteriors(tau, -(((tau[None] - 0.08) / 0.005) ** 2) / 2)
    assert set(grid.grid_failures(narrow, "simlow", 0.02)) == {"grid_step"}
    assert grid.grid_failures(narrow, "momento", 0.02) == {}


def test_the_living_code_imports_no_old_name():
    from taumpi.old_names import MOVED

    used = []
    for path in ROOT.glob("taumpi/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                used += [(path.name, name.name) for name in node.names if name.name in MOVED.get(node.module, ())]
    assert used == []
