"""Noise measured from a pair of maps alone. Their difference holds no sky, and is one sample of N_A + N_B.

One sample measures a low multipole poorly. So each N_ℓ, of E and of B, is a posterior mean under an inverse-gamma
prior about a smooth spectrum, white plus a power law. The data set that spectrum and the prior's strength: noise that
is smooth in ℓ is averaged, and a multipole that stands out keeps its own level.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from taumpi.arrays import Mask, Matrix, Vector, add_to_diagonal
from taumpi.errors import UserError
from taumpi.noise.components import Components, regularised_inverse
from taumpi.sky.harmonics import sum_over_m

LOW_ELL = 7  # up to here the prior has a strength of its own
STRENGTH = (4.0, 400.0)  # in degrees of freedom
MAX_STEPS = 12
TOLERANCE = 0.05  # in ln N_ℓ


def shrink_to_smooth(power: Matrix, dof: Matrix) -> Matrix:
    """Return the posterior mean of spectra (field, ℓ from 2) measured as `power` with `dof` degrees of freedom."""
    ell = np.broadcast_to(np.arange(2, power.shape[1] + 2), power.shape)
    used = (dof > 0.1) & (power > 0)
    level = np.median(power[used])

    def prior(parameters: Vector) -> tuple[Matrix, Matrix]:
        """Return the smooth spectrum, and the prior's strength."""
        log_white, log_red, slope, log_low_strength, log_high_strength = parameters
        smooth = level * (np.exp(log_white) + np.exp(log_red) * (ell / 2) ** -slope)
        return smooth, np.exp(np.where(ell <= LOW_ELL, log_low_strength, log_high_strength))

    def action(parameters: Vector) -> float:
        """Over the prior, the measured power follows an F distribution about the smooth spectrum."""
        smooth, strength = (array[used] for array in prior(parameters))
        nu = dof[used]
        ratio = nu * power[used] / (strength * smooth)
        log_norm = scipy.special.betaln(nu / 2, strength / 2)
        return np.sum((nu + strength) / 2 * np.log1p(ratio) - nu / 2 * np.log(ratio) + log_norm)

    bounds = [(-12, 5), (-8, 20), (0.5, 4), np.log(STRENGTH), np.log(STRENGTH)]
    fits = [scipy.optimize.minimize(action, [-0.5, red, 2, 3, 4], bounds=bounds) for red in (0, 4)]
    smooth, strength = prior(min(fits, key=lambda fit: fit.fun).x)
    return (strength * smooth + dof * power) / (strength + dof - 2)


def pseudo_spectra(components: Components, pixels: Vector, mask: Mask, window: Vector) -> tuple[Matrix, Matrix]:
    """Return rough E and B spectra of one map, and their degrees of freedom, which are zero under a small window."""
    ell = components.ell
    area = 4 * np.pi / len(mask)
    modes = (2 * ell + 1) * mask.mean()
    passed = np.maximum(window[ell], 0.3 * window[ell].max())
    power = sum_over_m(components.modes(pixels[:, None])[..., 0] ** 2) * area**2 / (modes * passed**4)
    return power, np.tile(modes * (passed == window[ell]), (2, 1))


@dataclass(frozen=True)
class MeasuredNoise:
    """One map's part of the noise in the difference."""

    covariance: Matrix
    spectra: Matrix  # N_ℓ of E and of B, from ℓ = 0
    share: float  # of the difference's power that is this map's


def measure_noise(
    first: Vector, second: Vector, mask: Mask, window: Vector, ignored: Matrix, components: Components | None = None
) -> list[MeasuredNoise]:
    """Return each map's noise. Maps are Q then U on the mask; the templates `ignored` (map, pixel) get no weight.

    The noise is isotropic and has the window, unless other `components` are given.
    """
    components = components or Components.on(mask, window)
    difference = first - second
    if len(ignored):
        difference = difference - np.linalg.lstsq(ignored.T, difference, 1e-6)[0] @ ignored
    if difference.std() <= 1e-6 * first.std():
        raise UserError("the two maps are the same, so their difference holds no noise to measure.")
    theta = shrink_to_smooth(*pseudo_spectra(components, difference, mask, window)).ravel()
    white = 1e-3 * np.mean(difference**2)
    for _ in range(MAX_STEPS):
        inverse = regularised_inverse(components.covariance(theta), white, ignored)
        seen = components.seen(inverse @ difference[:, None])
        expected = components.expected(inverse, white)
        dof = np.maximum(theta * expected, 0)
        power = theta**2 * seen / np.maximum(dof, 1e-30)
        previous = theta
        theta = shrink_to_smooth(power.reshape(2, -1), dof.reshape(2, -1)).ravel()
        if np.abs(np.log(theta / previous))[dof > 1].max(initial=0) < TOLERANCE:
            break
    # The part of a map that follows the difference is its own noise. Any rough guess of the sky serves as a weight.
    sky = np.concatenate([0.15 / components.ell**2.0, np.full(len(components.ell), 2e-6)])
    weighted = regularised_inverse(components.covariance(sky + theta / 4), white, ignored) @ difference
    share = float(np.clip(weighted @ first / (weighted @ difference), 0.02, 0.98))
    covariance = components.covariance(theta)
    spectra = components.spectra(theta)
    return [MeasuredNoise(part * covariance, part * spectra, part) for part in (share, 1 - share)]


def misfit(difference: Vector, covariance: Matrix, ignored: Matrix) -> float:
    """Return −2 ln L of the maps' difference, under a covariance that has been measured from it."""
    white = 1e-3 * np.mean(difference**2)
    log_determinant = np.linalg.slogdet(add_to_diagonal(covariance.copy(), white)).logabsdet
    return float(difference @ regularised_inverse(covariance, white, ignored) @ difference + log_determinant)
