"""Simulated spectra without maps: the weighted modes are Gaussian, so they are drawn directly.

The cost is one factorisation at each τ and one triangular product a realisation, all in float32.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg.blas import sgemm, ssyrk, strmm
from scipy.linalg.lapack import spotrf

from taumpi.arrays import Array, Matrix, Spectra, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.sky.harmonics import mode_ells
from taumpi.spectra.estimator import Modes, Unmixing, slots_in

# A cut sky leaves combinations of modes with no variance, which float32 cannot factorise. Each mode gets
# independent noise of this fraction of its variance: the first that suffices.
JITTERS = (1e-5, 1e-4, 1e-3)


@dataclass(frozen=True)
class Simulator:
    """The law of the weighted modes in float32, stacked by slot and scaled to unit fiducial variance.

    `t`, `e` and `b` are the responses (sky mode, weighted mode): T's to T, and the other slots' to E and B.
    """

    slots: list[str]
    scale: Vector
    t: Matrix
    e: Matrix
    b: Matrix
    noise: Matrix
    band_limit: int
    unmixing: Unmixing

    def factorise(self, theory: Spectra) -> Matrix:
        """Return the lower Cholesky factor of R C Rᵀ + WᵀNW."""
        for jitter in JITTERS:
            covariance = self._covariance(theory)
            add_to_diagonal(covariance, np.float32(jitter) * np.diag(covariance))
            factor, failure = spotrf(covariance, lower=True, overwrite_a=True, clean=False)
            if not failure:
                return factor
        raise UserError("signal plus noise is not a valid covariance. Check the maps' noise and theory.camb.")

    def _covariance(self, theory: Spectra) -> Matrix:
        """Return the lower triangle of the covariance, in Fortran order."""
        ell = mode_ells(self.band_limit)
        power = {name: values[ell, None].astype(np.float32) for name, values in theory.items()}
        split = self.t.shape[1]
        polarised = self.noise.copy().T
        if polarised.size:
            for response, name in ((self.e, "EE"), (self.b, "BB")):
                scaled = (response * np.sqrt(np.maximum(power[name], 0))).T
                polarised = ssyrk(1, scaled, beta=1, c=polarised, lower=True, overwrite_c=True)
        if not split:
            return polarised
        covariance = np.zeros((len(self.scale),) * 2, np.float32, order="F")
        covariance[:split, :split] = ssyrk(1, (self.t * np.sqrt(power["TT"])).T, lower=True)
        if polarised.size:
            covariance[split:, :split] = sgemm(1, self.e.T, (self.t * power["TE"]).T, trans_b=True)
            covariance[split:, split:] = polarised
        return covariance

    def draw(self, factor: Matrix, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return Ĉ (realisation, ℓ) of `count` independent skies with their noise."""
        normal = rng.standard_normal((len(factor), count), dtype=np.float32)
        stacked = strmm(1, factor, normal.T, side=1, lower=True, trans_a=True, overwrite_b=True).T
        stacked *= self.scale[:, None]
        modes = dict(zip(self.slots, np.split(stacked, len(self.slots)), strict=True))
        return self.unmixing.estimate(modes, modes)


def build_simulator(modes: Modes, unmixing: Unmixing, fiducial: Spectra) -> Simulator:
    slots, ell = slots_in(modes), mode_ells(modes.band_limit)
    polarised = [slot for slot in slots if slot != "T"]
    power = {"T": fiducial["TT"][ell], "P": np.concatenate([fiducial["EE"][ell], fiducial["BB"][ell]])}
    scale, response = {}, {}
    for slot in slots:
        variance = modes.response[slot] ** 2 @ power["T" if slot == "T" else "P"]
        scale[slot] = np.sqrt(variance + (0 if slot == "T" else np.diag(modes.noise[f"{slot},{slot}"])))
        response[slot] = (modes.response[slot].T / scale[slot]).astype(np.float32)
    count = len(scale[slots[0]])
    noise = np.zeros((len(polarised), count, len(polarised), count), np.float32)
    for (i, first), (j, second) in combinations_with_replacement(enumerate(polarised), 2):
        block = modes.noise.get(f"{first},{second}", 0) / np.outer(scale[first], scale[second])
        noise[i, :, j], noise[j, :, i] = block, block.T
    e, b = np.split(np.hstack([np.zeros((2 * len(ell), 0), np.float32), *(response[s] for s in polarised)]), 2)
    return Simulator(
        slots=slots,
        scale=np.concatenate(list(scale.values())).astype(np.float32),
        t=response.get("T", np.zeros((len(ell), 0), np.float32)),
        e=e,
        b=b,
        noise=noise.reshape((len(polarised) * count,) * 2),
        band_limit=modes.band_limit,
        unmixing=unmixing,
    )
