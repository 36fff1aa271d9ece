"""Filters for MOCK maps, and a slow, plain model of filtered maps to test against, from healpy and dense matrices."""

import healpy as hp
import numpy as np
import scipy

ELL = np.arange(96)


def ring_filter(nside, highest_m=2, stokes=2, band=(-1, 1)):
    """A RING matrix that removes m ≤ highest_m from each ring, and observes only a band in cos θ."""
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    rings = []
    for latitude in np.unique(theta):
        angles = np.outer(phi[theta == latitude], np.arange(highest_m + 1))
        removed = scipy.linalg.orth(np.hstack([np.cos(angles), np.sin(angles)]), 1e-8)
        rings.append((np.eye(len(angles)) - removed @ removed.T) * (band[0] <= np.cos(latitude) <= band[1]))
    matrix = scipy.sparse.block_diag(rings * stokes, format="csr")
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    return matrix


def nested(matrix, nside):
    """The same matrix for NESTED maps."""
    pixels = 12 * nside**2
    order = (pixels * np.arange(matrix.shape[0] // pixels)[:, None] + hp.nest2ring(nside, np.arange(pixels))).ravel()
    return matrix[order][:, order]


def filtered(matrix, maps):
    return (matrix @ maps.ravel()).reshape(maps.shape)


def transfer_table(depth, reach=2.0, b_depth=0.0):
    """Rows of ℓ, T, E, B in which polarisation is lost at the lowest multipoles."""
    ell = np.arange(2, 13)
    shape = np.exp(-(ell - 2) / reach)
    return np.column_stack([ell, np.ones(len(ell)), 1 - depth * shape, 1 - b_depth * shape])


def amplitudes(table):
    """T, E and B of such a table, (3, ℓ from 0)."""
    found = np.ones((3, len(ELL)))
    found[:, table[:, 0].astype(int)] = table[:, 1:].T
    return found


def cosine(nside):
    return np.tile((1 + np.cos(np.pi * np.clip((ELL - nside) / (2 * nside), 0, 1))) / 2, (3, 1))


def gaussian(fwhm_arcmin):
    return hp.gauss_beam(np.radians(fwhm_arcmin / 60), ELL[-1], pol=True).T[:3]


def mode_ells(lmax):
    return np.repeat(ELL[2 : lmax + 1], 2 * ELL[2 : lmax + 1] + 1)


def unit_maps(nside, lmax):
    """The I, Q, U maps (field, mode, Stokes, pixel) of each real harmonic of T, E and B."""
    maps = []
    for field in range(3):
        for ell in range(2, lmax + 1):
            for m, value in [(0, 1), *((m, v / np.sqrt(2)) for m in range(1, ell + 1) for v in (1, 1j))]:
                alm = np.zeros((3, hp.Alm.getsize(lmax)), complex)
                alm[field, hp.Alm.getidx(lmax, ell, m)] = value
                maps.append(hp.alm2map(alm, nside, lmax=lmax))
    return np.reshape(maps, (3, -1, 3, 12 * nside**2))


def degraded(qu, nside, factor):
    """Q, U at another Nside, with the harmonics multiplied by a factor (ℓ)."""
    lmax, fine = 3 * nside - 1, hp.npix2nside(qu.shape[-1])
    alm = np.zeros((2, hp.Alm.getsize(lmax)), complex)
    for _ in range(4):
        alm += hp.map2alm_spin(qu - hp.alm2map_spin(list(alm), fine, 2, lmax), 2, lmax)
    return np.array(hp.alm2map_spin([hp.almxfl(part, factor[: lmax + 1]) for part in alm], nside, 2, lmax))


class DensePair:
    """Two maps, each given as its response Y (field, mode, pixel) to the sky's T, E and B, and its noise."""

    def __init__(self, responses, noise, fiducial, band_limit, white=0.02**2):
        self.responses, self.noise, self.fiducial = responses, noise, fiducial
        self.band_limit, self.white = band_limit, white
        self.ell = mode_ells(round(np.sqrt(responses[0].shape[1] + 4)) - 1)

    def signal(self, i, j, ee=None):
        """The sky's covariance between two maps. `ee` replaces the fiducial's up to the band limit.

        The part of T that is correlated with E follows it.
        """
        cl = {name: values[self.ell] for name, values in self.fiducial.items()}
        if ee is not None:
            change, t_per_e = (self.ell <= self.band_limit) * (ee[self.ell] - cl["EE"]), cl["TE"] / cl["EE"]
            cl |= {name: cl[name] + change * t_per_e**power for power, name in enumerate(("EE", "TE", "TT"))}
        terms = {(0, 0): "TT", (0, 1): "TE", (1, 0): "TE", (1, 1): "EE", (2, 2): "BB"}
        return sum((self.responses[i][a].T * cl[name]) @ self.responses[j][b] for (a, b), name in terms.items())

    def spectra(self, first, second, keys):
        """Ĉ and its covariance for the (spectrum, ℓ) in `keys`. All else is held at the fiducial."""
        total = [self.signal(i, i) + self.noise[i] for i in range(2)]
        inverses = [np.linalg.inv(matrix + self.white * np.eye(len(matrix))) for matrix in total]
        units = []
        for name, ell in keys:
            mixture = [self.fiducial["TE"][ell] / self.fiducial["EE"][ell], 1, 0] if name == "EE" else [0, 0, 1]
            of_a, of_b = (np.tensordot(mixture, response[:, self.ell == ell], 1) for response in self.responses)
            units.append(of_a.T @ of_b)
        forms = np.array([inverses[0] @ unit @ inverses[1] for unit in units])
        forms = np.tensordot(np.linalg.inv(np.tensordot(forms, units, ((1, 2), (1, 2)))), forms, 1)
        between = self.signal(0, 1)
        estimates = first @ forms @ second - np.tensordot(forms, between, 2)
        both = total[0] @ forms @ total[1] + between @ forms.transpose(0, 2, 1) @ between
        return estimates + [self.fiducial[name][ell] for name, ell in keys], np.tensordot(forms, both, ((1, 2), (1, 2)))

    def log_likelihood(self, first, second, ee):
        """The Gaussian density of both maps. They are given the regularising white noise in expectation."""
        covariance = np.block([[self.signal(i, j, ee) for j in range(2)] for i in range(2)])
        covariance += scipy.linalg.block_diag(*self.noise) + self.white * np.eye(len(covariance))
        inverse, x = np.linalg.inv(covariance), np.concatenate([first, second])
        return -(x @ inverse @ x + self.white * np.trace(inverse) + np.linalg.slogdet(covariance)[1]) / 2
