"""The noise of a map that the config gives: as a covariance, a spectrum or a white level."""

import numpy as np

from taumpi.arrays import Matrix, extended
from taumpi.config.noise import Noise
from taumpi.dataset.coverage import Coverage
from taumpi.dataset.stated_noise import StatedNoise
from taumpi.dataset.template_noise import NoiseOfTemplates
from taumpi.errors import error_prefix
from taumpi.noise.models import IsotropicNoise, from_variance
from taumpi.products.hdf5 import Tree
from taumpi.products.layouts import ISOTROPIC_NOISE

SMALL_NSIDE = 8  # up to here isotropic noise's matrix costs nothing, so it is stored too, for users' own programs


class GivenNoise:
    """Makes one map's noise product. Covariances are in µK², Q then U on the map's mask."""

    def __init__(self, name: str, noise: Noise, of_templates: NoiseOfTemplates) -> None:
        self.name = name
        self.noise = noise
        self.of_templates = of_templates
        self.templates = of_templates.templates
        self.observations = of_templates.observations
        self.sky = self.templates.sky.of(name)
        self.map = self.sky.config.maps[name]
        self.stated = StatedNoise(self.sky, noise, self.map)
        self.mask = self.sky.mask("polarisation")

    def _through_the_matrix(self) -> Matrix:
        if self.noise.covariance:
            response = self.observations.response_to_pixels(self.name)
            is_used = np.asarray(response.any(axis=(0, 1)))
            response = response[..., is_used].reshape(len(response), -1).astype(float)
            return response @ self.stated.covariance(is_used) @ response.T

        observation = self.observations.of(self.name)
        assert observation.beam is not None
        before_window = self.stated.checked_spectrum(self.mask)
        in_file = extended(before_window * observation.beam[: len(before_window)] ** 2, observation.highest_ell)
        return observation.through_matrix(np.array([in_file, in_file]))

    def _white_within(self, coverage: Coverage) -> Matrix:
        """Return the covariance of white noise that lies in the observed pixels alone."""
        observed = coverage.on(4 * self.sky.config.sky.nside, "galactic").astype(float)
        amplitude = np.sqrt(self.stated.checked_spectrum(self.mask))
        return from_variance(np.array([observed, 0 * observed, observed]), self.mask, amplitude * self.sky.window[1])

    def _covariance(self, coverage: Coverage | None) -> Matrix:
        if self.noise.before_filter:
            return self._through_the_matrix()
        return self._white_within(coverage) if coverage else self.stated.covariance(self.mask)

    def tree(self) -> Tree:
        """Return the noise. A raw channel's is cleaned as its map is: (1 + Σα)² N + Σ α² N_template."""
        is_white_in_file = self.noise.white_uk_arcmin is not None and self.sky.may_have_edges and not self.map.prepared
        coverage = self.observations.coverage(self.name) if is_white_in_file else None
        is_isotropic = self.templates.is_isotropic(self.name) and coverage is None
        coefficients = self.templates.coefficients(self.name) if self.noise.raw else {}

        with error_prefix(f"maps.{self.name}.noise"):
            total = self.stated.checked_spectrum(self.mask) if is_isotropic else self._covariance(coverage)
        total *= (1 + sum(coefficients.values())) ** 2
        of_template = self.of_templates.spectrum if is_isotropic else self.of_templates.covariance
        for template, alpha in coefficients.items():
            if self.templates.has_noise(template):
                total += alpha**2 * np.asarray(of_template(template, self.name))

        if not is_isotropic:
            return {"covariance": total}
        isotropic = IsotropicNoise(total, self.mask, self.sky.window[1])
        matrix = np.asarray(isotropic) if self.sky.config.sky.nside <= SMALL_NSIDE else None
        return {"isotropic": ISOTROPIC_NOISE.pack(isotropic), "covariance": matrix}
