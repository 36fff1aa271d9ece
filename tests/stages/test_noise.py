"""Noise that is learnt, measured or raw, through the whole chain."""

import numpy as np
import pytest
from lab import PIXEL, both, dust, power, white

import taumpi


def test_red_noise_is_learnt_and_the_papers_model_is_caught(lab):
    spectrum = power(25, knee=20)
    maps, fitted = lab.observe(spectrum), lab.simulations(spectrum)
    known, learnt = lab.analyse(maps, both(noise__spectrum=spectrum)), lab.analyse(maps, fitted)
    sigma = [analysis.product("pairs/AxB/spectra")["EE_sigma"] for analysis in (learnt, known)]
    np.testing.assert_allclose(*sigma, rtol=0.08)
    assert not learnt.failed and abs(learnt.shift_from(known)) < 0.3
    paper = lab.analyse(maps, fitted | both(noise__model="paper"))
    assert "held_out" in paper.failed and paper.product("noise/A")["held_out_chi2"].mean() == pytest.approx(1, abs=0.1)


def test_noise_from_the_maps(lab):
    spectrum = power(60, knee=8)
    poorly_measured = lab.field(0 * spectrum, 5.0 * (np.arange(96) == 3))
    sky = lab.sky()
    maps = {"A": sky + lab.field(spectrum), "B": sky + lab.field(3 * spectrum) + poorly_measured}
    found = lab.analyse(maps, both(noise__from_maps=True) | PIXEL)
    a, b = (found.product(f"noise/{name}") for name in "AB")
    assert not found.failed and abs(found.mean - 0.06) < 3 * found.std and a["share"] == pytest.approx(0.25, abs=0.08)
    total = a["spectra"] + b["spectra"]
    assert total[1, 3] > 1 and np.mean(total[:, 6:20] / (4 * spectrum[6:20])) == pytest.approx(1, abs=0.25)
    assert found.checks()["difference"]["verdict"] == "not_applicable"
    with pytest.raises(ValueError, match="the two maps are the same"):
        lab.analyse(maps | {"B": maps["A"]}, both(noise__from_maps=True))


@pytest.mark.parametrize("form", ["given", "simulations"])
def test_raw_noise_is_cleaned_as_the_map_is(lab, form):
    maps = lab.observe(power(50)) | {"dust": dust(lab)}
    noise = {"templates.dust.noise.white_uk_arcmin": 200}
    if form == "simulations":
        noise = {"templates.dust.noise.simulations": lab.simulations(power(200))["maps.A.noise.simulations"]}
    settings = {"maps.A.clean_with": ["dust"], "maps.A.coefficients.polarisation.dust": 0.2, "maps.A.noise.raw": True}
    found = lab.analyse(maps, white(50) | noise | settings, "noise")
    trees = [found.product(f"noise/{name}") for name in "AB"]
    assert ["isotropic" in tree for tree in trees] == [form == "given", True]
    cleaned, raw = (tree["covariance"] for tree in trees)
    expected = (1.2**2 + 0.2**2 * 4**2) * raw
    np.testing.assert_allclose(cleaned, expected, atol=(1e-10 if form == "given" else 0.02) * expected.max())


@pytest.mark.parametrize("nside", [16, 32])
def test_isotropic_noise_is_stored_without_its_matrix(tmp_path, nside):
    config = {"sky": {"nside": nside}, "maps": {"A": {"noise": {"white_uk_arcmin": 50}}}}
    taumpi.Analysis(config, output=tmp_path).run_stage("noise")
    assert (tmp_path / "noise/A.h5").stat().st_size < 2e5
