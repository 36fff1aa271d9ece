"""Slow, plain versions of the numerics, built on healpy and dense pixel matrices, to test against."""

import healpy as hp
import numpy as np

from taumpi.spectra.estimator import slots_in


def unit_covariances(nside, window, keep):
    """Return ∂C/∂C_ℓ for each spectrum and ℓ, on the T, Q, U pixels `keep`."""
    lmax, found = window.shape[1] - 1, {}
    for ell in range(2, lmax + 1):
        maps = {}
        for field in range(3):
            rows = []
            for m, value in [(0, 1), *((m, v / np.sqrt(2)) for m in range(1, ell + 1) for v in (1, 1j))]:
                alm = np.zeros((3, hp.Alm.getsize(lmax)), complex)
                alm[field, hp.Alm.getidx(lmax, ell, m)] = value * window[min(field, 1), ell]
                rows.append(hp.alm2map(alm, nside, lmax=lmax).ravel()[keep])
            maps["TEB"[field]] = np.array(rows)
        found |= {(f + f, ell): maps[f].T @ maps[f] for f in "TEB"}
        found["TE", ell] = maps["T"].T @ maps["E"] + maps["E"].T @ maps["T"]
    return found


class DenseEstimator:
    """Ĉ = F⁻¹(xᴬᵀ E xᴮ − rest), with E = ½ C̃ᴬ⁻¹ ∂C C̃ᴮ⁻¹."""

    def __init__(self, geometry, noise, fiducial, spectra, lmax):
        t_mask, p_mask = geometry.temperature_mask, geometry.polarisation_mask
        nside, n_t = hp.npix2nside(len(t_mask)), t_mask.sum()
        self.units = unit_covariances(nside, geometry.window, np.concatenate([t_mask, p_mask, p_mask]))
        signal = self.signal(fiducial)
        self.noise = [np.pad(n, (n_t, 0)) for n in noise]
        low = np.column_stack([np.ones(n_t), *hp.pix2vec(nside, np.flatnonzero(t_mask))])
        inverses = []
        for n in self.noise:
            reshaped = signal + n
            reshaped[:n_t, n_t:] = reshaped[n_t:, :n_t] = 0
            reshaped[:n_t, :n_t] += 1e9 * low @ low.T
            white = np.where(
                np.arange(len(n)) < n_t, geometry.temperature_regularisation, geometry.polarisation_regularisation
            )
            inverses.append(np.linalg.inv(reshaped + np.diag(white**2)))
        keys = [(name, ell) for name in spectra for ell in range(2, lmax + 1)]
        forms = np.array([inverses[0] @ self.units[key] @ inverses[1] / 2 for key in keys])
        fisher = np.array([[np.sum(form * self.units[key]) for key in keys] for form in forms])
        self.forms = np.tensordot(np.linalg.inv(fisher), forms, 1)
        self.rest = np.tensordot(self.forms, signal - sum(fiducial[n][ell] * self.units[n, ell] for n, ell in keys), 2)

    def signal(self, theory):
        return sum(theory[name][ell] * unit for (name, ell), unit in self.units.items())

    def estimate(self, a, b):
        return a @ self.forms @ b - self.rest

    def covariance(self, theory):
        s = self.signal(theory)
        both = (s + self.noise[0]) @ self.forms @ (s + self.noise[1]) + s @ self.forms.transpose(0, 2, 1) @ s
        return np.tensordot(self.forms, both, ((1, 2), (1, 2)))


def symmetric_root(covariance):
    """It is unique, so a seed gives one draw on every machine. Eigenvectors of equal eigenvalues are not."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def draw_skies(theory, geometry, noise, count, rng):
    """Return T, and Q, U with each map's noise, on the masks: one healpy synthesis a sky."""
    lmax, nside = geometry.band_limit, hp.npix2nside(len(geometry.temperature_mask))
    ell, m = hp.Alm.getlm(lmax)
    covariance = np.zeros((lmax + 1, 3, 3))
    for (i, j), name in {(0, 0): "TT", (0, 1): "TE", (1, 0): "TE", (1, 1): "EE", (2, 2): "BB"}.items():
        covariance[:, i, j] = theory[name][: lmax + 1]
    covariance[:2] = np.eye(3)
    root = np.linalg.cholesky(covariance)[ell] * (geometry.window[[0, 1, 1]].T[ell] * (ell >= 2)[:, None])[..., None]
    real, imaginary = rng.standard_normal((2, count, len(ell), 3))
    alms = np.einsum("lij,slj->sil", root, np.where(m[:, None] == 0, real, (real + 1j * imaginary) / np.sqrt(2)))
    maps = np.array([hp.alm2map(np.ascontiguousarray(alm), nside, lmax=lmax) for alm in alms])
    polarisation = maps[:, 1:, geometry.polarisation_mask].reshape(count, -1)
    noisy = [polarisation + rng.standard_normal((count, len(n))) @ symmetric_root(n) for n in noise]
    return maps[:, 0, geometry.temperature_mask], *noisy


def assert_exact(factor, simulator, modes, cl):
    """A simulator's float32 factor must give the modes' covariance, as it is formed directly in float64."""
    blocks, slots = modes.covariance(cl), slots_in(modes)
    exact = np.block([[blocks[first, second] for second in slots] for first in slots])
    root = np.tril(factor) * simulator.scale[:, None]
    assert np.abs((root @ root.T - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))).max() < 3e-4
