"""Quiet MOCK maps of any theory, drawn with healpy, and the config that analyses them."""

import healpy as hp
import numpy as np

CONFIG = """
mock = true
output = "run"
[sky]
nside = {nside}
pixel_window = false
polarisation_mask.galactic_fsky = 0.7
regularisation_uk.polarisation = 0.002
[maps]
a = {{ file = "a.npy", prepared = true, noise.white_uk_arcmin = {uk_arcmin} }}
b = {{ file = "b.npy", prepared = true, noise.white_uk_arcmin = {uk_arcmin} }}
[pairs]
axb.maps = ["a", "b"]
"""


def write(folder, cl, nside, more, uk_arcmin=10, seed=2021):
    """Return the config's path. `more` is the rest of its text."""
    rng, lmax = np.random.default_rng(seed), 3 * nside - 1
    ell, m = hp.Alm.getlm(lmax)
    window = (1 + np.cos(np.pi * np.clip((ell - nside) / (2 * nside), 0, 1))) / 2 * (ell >= 2)

    def modes():
        real, imaginary = rng.standard_normal((2, 3, len(ell)))
        return np.where(m, (real + 1j * imaginary) / 2**0.5, real) * window

    tt, te, ee, bb = (cl[name][np.maximum(ell, 2)] for name in ("tt", "te", "ee", "bb"))
    first, second, third = modes()
    sky = np.array([tt**0.5 * first, te / tt**0.5 * first + (ee - te**2 / tt) ** 0.5 * second, bb**0.5 * third])
    folder.mkdir(parents=True, exist_ok=True)
    for name in "ab":
        np.save(folder / f"{name}.npy", hp.alm2map(sky + modes() * [[0], [1], [1]] * np.radians(uk_arcmin / 60), nside))
    (folder / "taumpi.toml").write_text(CONFIG.format(nside=nside, uk_arcmin=uk_arcmin) + more)
    return folder / "taumpi.toml"
