"""Two MOCK maps with different masks, windows, transfer functions and matrices, against dense pixel algebra."""

import healpy as hp
import numpy as np
import pytest
import scipy
from filters import (
    DensePair,
    amplitudes,
    cosine,
    degraded,
    filtered,
    gaussian,
    mode_ells,
    nested,
    ring_filter,
    transfer_table,
    unit_maps,
)
from lab import Lab

import taumpi
from taumpi.sky.masks import galactic_mask

TRANSFER_A, TRANSFER_B = transfer_table(0.4, b_depth=0.1), transfer_table(0.2, 3.0)


@pytest.mark.filterwarnings("ignore::taumpi.TrustWarning")
@pytest.mark.parametrize(("nside", "leak"), [(8, 0), (4, 0.003)])
def test_the_estimator_and_the_pixel_likelihoods_are_the_textbooks(tmp_path, theory_file, theory, nside, leak):
    """A is prepared, with a dense matrix. B is a file of Nside 8 with a beam and a sparse one, and is degraded.

    At Nside 4, B's matrix also brings in the multipoles above the band limit, and some temperature.
    """
    rng, band_limit, ell = np.random.default_rng(1), 3 * nside - 1, mode_ells(23)
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    masks = galactic_mask(nside, 0.5), (z > -0.2) & (x < 0.7)
    removed = np.linalg.qr(np.array([np.r_[x, z], np.r_[z * x, x**2], np.r_[z**2, 0 * x]]).T).Q
    matrix_a = np.eye(24 * nside**2) - removed @ removed.T
    matrix_b = ring_filter(8, 1, stokes=3, band=(-0.8, 1)).tolil()
    matrix_b[768:1536, :768] = (
        leak * scipy.sparse.diags(np.cos(2 * hp.pix2ang(8, np.arange(768))[1])) @ matrix_b[:768, :768]
    )
    matrix_b = matrix_b.tocsr()
    window_a, beam_b = gaussian(5000 / nside), gaussian(200)

    def as_a(iqu):
        return filtered(matrix_a, iqu[1:])

    def as_b(iqu):
        return degraded(filtered(matrix_b, iqu)[1:], nside, cosine(nside)[1] / beam_b[1])

    gains = [
        (window_a * amplitudes(TRANSFER_A))[:, ell] * (ell <= band_limit),
        (beam_b * amplitudes(TRANSFER_B))[:, ell],
    ]
    units = [
        unit_maps(file_nside, 23) * gain[..., None, None] for file_nside, gain in zip((nside, 8), gains, strict=True)
    ]
    responses = [
        np.array([[seen(iqu)[:, mask].ravel() for iqu in of_field] for of_field in of_map])
        for seen, of_map, mask in zip((as_a, as_b), units, masks, strict=True)
    ]
    variances = [rng.uniform(0.002, 0.006, 2 * mask.sum()) for mask in masks]
    dense = DensePair(responses, [np.diag(variance) for variance in variances], theory.fiducial, band_limit)

    sky = rng.standard_normal((3, len(ell))) * np.sqrt([theory.fiducial[name][ell] for name in ("TT", "EE", "BB")])
    file_a = as_a(np.tensordot(sky, units[0], 2)) + rng.normal(0, 0.06, (2, 12 * nside**2))
    file_b = filtered(matrix_b, np.tensordot(sky, units[1], 2) + rng.normal(0, 0.06, (3, 768)))[1:]
    pixels = file_a[:, masks[0]].ravel(), degraded(file_b, nside, cosine(nside)[1] / beam_b[1])[:, masks[1]].ravel()
    of_a = {"window.fwhm_arcmin": 5000 / nside, "transfer": TRANSFER_A}
    of_a |= {"observation_matrix": {"path": matrix_a, "ordering": "ring"}}
    of_b = {"prepared": False, "beam.fwhm_arcmin": 200.0, "transfer": TRANSFER_B}
    of_b |= {"observation_matrix": {"path": nested(matrix_b, 8), "ordering": "nested"}}
    # The likelihood of EE is splined in τ above its lmax. The joint one is slow at Nside 8.
    spectra, tolerance = (["EE"], 5e-3) if nside == 8 else (["EE", "BB"], 1e-3)
    settings = {"spectra.lmax": 7, "likelihoods.low": {"method": "pixel", "spectra": spectra}}
    for name, own, mask, variance in zip("AB", (of_a, of_b), masks, variances, strict=True):
        own |= {"mask": 1.0 * mask, "noise.covariance": np.diag(variance)}
        settings |= {f"maps.{name}.{key}": value for key, value in own.items()}
    lab = Lab(tmp_path, theory_file, theory, 0, nside)
    analysis = lab.analyse({"A": file_a, "B": file_b}, settings, "pixel").analysis

    found = analysis.spectra("AxB")
    keys = [(name, ell) for name in ("EE", "BB") for ell in found["ell"] if np.isfinite(found[name][ell - 2])]
    assert len(keys) >= 2 * len(found["ell"]) - 2
    expected, covariance = dense.spectra(*pixels, keys)
    sigma = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose([found[name][ell - 2] for name, ell in keys] / sigma, expected / sigma, atol=1e-4)
    np.testing.assert_allclose([found[f"{name}_sigma"][ell - 2] for name, ell in keys], sigma, rtol=1e-4)

    theories = [theory.at(point) for point in (4, 10, 16)]
    expected = [dense.log_likelihood(*pixels, cl["EE"]) for cl in theories]
    assert np.ptp(expected) > 3
    likelihood = taumpi.load_likelihood(analysis.output / "pairs/AxB/low.h5")
    values = [likelihood.log_likelihood({"ee": cl["EE"], "bb": theory.fiducial["BB"]}) for cl in theories]
    np.testing.assert_allclose(np.diff(values), np.diff(expected), atol=tolerance)
