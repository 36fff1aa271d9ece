"""The configs for NPIPE's and WMAP's low-resolution products, on mock stand-ins of the same form at Nside 4."""

import json
import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support import ROOT, datasets, run, settings

from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window, pixel_window

NESTED = hp.nest2ring(4, np.arange(192))
KEPT, SCANNED = galactic_mask(4, 0.7), galactic_mask(4, 0.9)
# Dust, synchrotron, and the noise of a pixel in µK.
NPIPE = {"353": (1, 0, 0.1), "030": (0, 1, 0.1), "100": (0.02, 0.02, 0.06), "143": (0.04, 0.01, 0.05)}
WMAP = {"K": (0, 1, 0.05), "Ka": (0.003, 0.3, 0.1), "Q": (0.004, 0.17, 0.1), "V": (0.008, 0.06, 0.1)}


def npipe_transfer(band):
    """Amplitudes of T, E and B in the form of NPIPE's files, which end before the band limit here."""
    loss = {"100": 0.4, "143": 0.3}.get(band, 0) * np.exp(-(np.arange(9) - 2.0).clip(0) / 2)
    return np.array([np.ones(9), 1 - loss, np.ones(9)])


def channels(theory, bands, window, transfer=lambda band: np.ones((3, 12))):
    """Return each band's I, Q, U in µK, RING, with the variances of its Q and U; and the dust."""
    rng, ell = np.random.default_rng(5), hp.Alm.getlm(11)[0]

    def draw(spectrum):
        alm = rng.normal(size=(3, len(ell), 2)) @ [1, 1j] * np.sqrt(spectrum[:, ell] / 2)
        alm[:, :12] = np.sqrt(2) * alm[:, :12].real
        return alm

    cmb = draw(np.array([theory.fiducial[name][:12] for name in ("TT", "EE", "BB")]))
    dust, synchrotron = (draw(np.outer([1e4, 8, 8], np.r_[0, 0, 1 / np.arange(2, 12) ** 2])) for _ in range(2))
    found = {}
    for band, (a, b, sigma) in bands.items():
        variance = sigma**2 * rng.uniform(0.5, 1.5, 384)
        left = np.pad(transfer(band), ((0, 0), (0, 12)), constant_values=1)[:, ell]
        maps = hp.alm2map((cmb * left + a * dust + b * synchrotron) * window[[0, 1, 1]][:, ell], 4)
        maps[1:] += (np.sqrt(variance) * rng.normal(size=384)).reshape(2, -1)
        found[band] = maps, variance
    return found, hp.alm2map((cmb + dust) * pixel_window(16, 11)[[0, 1, 1]][:, ell], 16)


def write_npipe(data, theory):
    found, _ = channels(theory, NPIPE, cosine_window(4, 11, [1, 12]) * pixel_window(4, 11), npipe_transfer)
    for band, (maps, variance) in found.items():
        columns = [fits.Column(name, "D", array=row) for name, row in zip("TEB", npipe_transfer(band), strict=True)]
        name = f"Bl_TEB_npipe6v20_{band}GHzx{band}GHz_only_E_tf_60fsky.fits"
        fits.BinTableHDU.from_columns(columns, name="WINDOW FUNCTION").writeto(data / name)
        hp.write_map(data / f"npipe6v20_{band}_map_ns0016.fits", 1e-6 * maps[:, NESTED], nest=True, dtype=float)
        diagonal = np.r_[np.ones(192), variance[NESTED], variance[192 + NESTED]]
        np.diag(1e-12 * diagonal).tofile(data / f"npipe6v20_ncm_ns0016_smoothed_{band}_bin.dat")
    return found["100"][1], found["353"][1], found["030"][1]


def write_wmap(data, theory):
    found, dust = channels(theory, WMAP, pixel_window(4, 11))
    hp.write_map(data / "HFI_SkyMap_353-psb_2048_R3.01_full.fits", 1e-6 * dust, column_units="K_CMB", dtype=float)
    hp.write_map(data / "wmap_polarization_analysis_mask_r4_9yr_v5.fits", KEPT[NESTED], nest=True, dtype="f4")
    for band, (maps, variance) in found.items():
        values, path = 1e-3 * (maps[1:] * SCANNED)[:, NESTED], data / f"wmap_band_qumap_r4_9yr_{band}_v5.fits"
        names = ["Q_POLARISATION", "U_POLARISATION"]
        hp.write_map(path, values, nest=True, column_names=names, column_units="mK,thermodynamic", dtype=np.float32)
        weights = [fits.Column(name, "E", "counts", array=9.0 * SCANNED[NESTED]) for name in ("QQ", "QU", "UU")]
        fits.append(path, fits.BinTableHDU.from_columns(weights).data)
        inverse = 1e6 * np.tile(SCANNED, 2) / variance
        header = fits.Header({"ORDERING": "NESTED", "NSIDE": 4, "STOKES": "QU", "COMMENT": "N-Inverse matrix"})
        matrix = np.diag(inverse[np.r_[NESTED, 192 + NESTED]]).astype("f4")
        fits.writeto(data / f"wmap_band_quninv_r4_9yr_{band}_v5.fits", matrix, header)
    return found["Q"][1], np.zeros(384), found["K"][1]


@pytest.mark.parametrize(
    ("name", "write", "pair", "coefficients", "changes"),
    [
        (
            "npipe",
            write_npipe,
            "100x143",
            (0.02, 0.02),
            ["sky.window.taper=[1, 12]", "sky.polarisation_mask.galactic_fsky=0.7"],
        ),
        ("wmap-9yr", write_wmap, "QxV", (0.004, 0.17), ["sky.band_limit=11", "theory.tau.max=0.2"]),
    ],
)
def test_the_config_finds_the_mock_sky(theory, theory_file, tmp_path, name, write, pair, coefficients, changes):
    for folder in ("configs", "data", f"runs/{name}"):
        (tmp_path / folder).mkdir(parents=True)
    shutil.copy(theory_file, tmp_path / "runs" / name)
    shutil.copy(ROOT / f"configs/{name}.toml", tmp_path / "configs")
    own, *templates = write(tmp_path / "data", theory)
    words = (
        f"configs/{name}.toml",
        "--pair",
        pair,
        *settings("sky.nside=4", "theory.tau.step=0.005", "mock=true", *changes),
    )
    run(tmp_path, "tau-run", *words, "--until", "momento")
    row = json.loads(run(tmp_path, "tau-scan", *words, "--json", "--likelihood", "momento_ee").stdout)[0]
    assert abs(row["mean"] - 0.06) < 3 * row["std"] < 0.06
    made, first = tmp_path / "runs" / name, pair.partition("x")[0]
    alpha = datasets(made / f"maps/{first}.h5")["polarisation/coefficients"]
    np.testing.assert_allclose(alpha / (1 + alpha.sum()), coefficients, atol=0.02)
    expected = (1 + alpha.sum()) ** 2 * own + alpha**2 @ np.array(templates)
    found = datasets(made / f"noise/{first}.h5")["covariance"]
    np.testing.assert_allclose(found, np.diag(expected[np.tile(KEPT, 2)]), rtol=1e-5, atol=1e-9)
