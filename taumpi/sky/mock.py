"""A mock sky: the CMB, with dust and synchrotron that brighten towards the Galactic plane."""

from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Array, Spectra, Vector
from taumpi.sky import harmonics as sky
from taumpi.sky.windows import pixel_window

# The rms in µK above |b| = 27°, at 353 GHz for dust and at 30 GHz for synchrotron.
DUST_T = 400.0
DUST_P = 30.0
SYNCHROTRON_P = 9.0


def draw_modes(theory: Spectra, lmax: int, rng: np.random.Generator) -> Array:
    """Return the real modes (..., 3, mode) of T, E and B for spectra shaped (..., ℓ)."""
    ell = sky.mode_ells(lmax)
    return correlated_modes(theory, ell, rng.standard_normal((3, *theory["TT"].shape[:-1], len(ell))))


def correlated_modes(theory: Spectra, ell: Vector, normals: Array) -> Array:
    """Turn unit normals (3, ..., mode) into modes (..., 3, mode) of T, E and B, which have these multipoles."""
    tt, te, ee, bb = (theory[name][..., ell] for name in ("TT", "TE", "EE", "BB"))
    first, second, third = normals
    t = np.sqrt(tt) * first
    e = te / np.sqrt(tt) * first + np.sqrt(ee - te**2 / tt) * second
    b = np.sqrt(bb) * third
    return np.stack([t, e, b], axis=-2)


def _draw_map(theory: Spectra, nside: int, rng: np.random.Generator) -> Array:
    lmax = 2 * nside
    windows = pixel_window(nside, lmax)[[0, 1, 1]]  # of T, E and B
    alm = sky.complex_alm(draw_modes(theory, lmax, rng) * windows[:, sky.mode_ells(lmax)])
    return np.vstack([sky.synthesise(alm[:1], nside), sky.synthesise(alm[1:], nside)])


def plane_distance(nside: int) -> Vector:
    """Return |sin b| over the local thickness of the Galaxy, which bulges at its centre and is warped."""
    x, y, z = sky.directions(nside).T
    return np.abs(z - 0.04 * y) / (1 + 0.2 * x + 0.1 * x * y)


def _foreground(nside: int, slope: float, rms: tuple[float, float], rng: np.random.Generator) -> Array:
    power = np.maximum(np.arange(2 * nside + 1), 1.0) ** slope
    maps = _draw_map({"TT": power, "TE": 0.35 * power, "EE": power, "BB": 0.55 * power}, nside, rng)
    maps[0] = np.exp(0.5 * maps[0] / maps[0].std())
    maps /= plane_distance(nside) + 0.1
    high = plane_distance(nside) > 0.46
    temperature_rms, polarisation_rms = rms
    maps[0] *= temperature_rms / maps[0, high].std()
    maps[1:] *= polarisation_rms / maps[1:, high].std()
    return maps


@dataclass(frozen=True)
class MockSky:
    """I, Q, U maps in µK_CMB."""

    cmb: Array
    dust: Array
    synchrotron: Array

    @classmethod
    def draw(cls, theory: Spectra, nside: int, rng: np.random.Generator) -> "MockSky":
        """Draw a sky at this Nside, whose CMB has the `theory`'s C_ℓ."""
        return cls(
            _draw_map(theory, nside, rng),
            _foreground(nside, -2.4, (DUST_T, DUST_P), rng),
            _foreground(nside, -2.8, (0, SYNCHROTRON_P), rng),
        )

    def channel(self, dust_t: float, dust_p: float, synchrotron_p: float) -> Array:
        """Return the sky that these cleaning coefficients clean exactly."""
        polarised_gain = 1 + dust_p + synchrotron_p
        dust = np.array([dust_t / (1 + dust_t), dust_p / polarised_gain, dust_p / polarised_gain])
        return self.cmb + dust[:, None] * self.dust + synchrotron_p / polarised_gain * self.synchrotron
