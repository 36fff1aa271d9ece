"""The noise of a template, as a map that it cleans holds it."""

from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector, generator
from taumpi.dataset.observations import Observations
from taumpi.dataset.sky import AnalysisSky, simulations_on_mask
from taumpi.dataset.stated_noise import StatedNoise
from taumpi.dataset.templates import Templates
from taumpi.errors import error_prefix
from taumpi.noise.components import Components
from taumpi.noise.learnt import fit_components
from taumpi.noise.models import square_root
from taumpi.products.kinds import SIMULATED
from taumpi.sky import harmonics as sky
from taumpi.sky.observation import Observation
from taumpi.sky.windows import reciprocal

NOISE_SAMPLES = 200  # of a template's noise are enough for a term that enters times α²


@dataclass
class NoiseOfTemplates:
    """Gives the noise of the template `name` in µK, Q then U on the mask of the map `map_name`.

    Without a map, it is on the mask of [sky] and unfiltered.
    """

    templates: Templates
    observations: Observations

    def _sky(self, map_name: str | None) -> AnalysisSky:
        return self.templates.sky if map_name is None else self.templates.sky.of(map_name)

    def _mask(self, map_name: str | None) -> Mask:
        return self._sky(map_name).mask("polarisation")

    def _stated(self, name: str, map_name: str | None) -> StatedNoise:
        noise = self.templates.given_noise([name])[name]
        return StatedNoise(self._sky(map_name), noise, self.templates.config.templates[name])

    def _is_observed(self, name: str, map_name: str | None) -> bool:
        return map_name is not None and self.templates.is_observed_by(name, map_name)

    def _operator(self, name: str, map_name: str | None) -> Observation:
        """Return the operator from the harmonics of the template's noise to the map's pixels."""
        if map_name is not None and self._is_observed(name, map_name):
            return self.observations.of(map_name)
        return Observation(self._mask(map_name), self._sky(map_name).window[1])

    def _simulations(self, name: str, map_name: str | None) -> Matrix | None:
        kind = "templates" if map_name is None else self.templates.kind(name, map_name)
        target = self.templates.plan.find(SIMULATED, kind, name)
        if target is None:
            return None
        maps = target.read(["QU"])["QU"][:NOISE_SAMPLES]
        return simulations_on_mask(maps, self._mask(map_name), f"templates.{name}")

    def _fitted(self, name: str, map_name: str | None, samples: Matrix) -> tuple[Matrix, Matrix]:
        """Return the spectra (2, ℓ) of the isotropic noise that best describes some samples, and its covariance."""
        operator = self._operator(name, map_name)
        if not samples.any():
            return np.zeros((2, operator.band_limit + 1)), np.zeros((operator.pixels, operator.pixels))
        components = Components.seen_through(operator)
        root = samples.T / np.sqrt(len(samples))  # of the samples' covariance
        theta, covariance = fit_components(components, root, len(samples), white=1e-3 * np.mean(samples**2))
        return components.spectra(theta), covariance

    def spectrum(self, name: str, map_name: str | None) -> Vector:
        """Return the N_ℓ of a template whose noise is given as isotropic."""
        with error_prefix(f"templates.{name}.noise"):
            return self._stated(name, map_name).checked_spectrum(self._mask(map_name))

    def _root_of_matrix(self, name: str, map_name: str) -> Matrix:
        """Return `root` for a given covariance. A map with its own view needs that over the whole sky."""
        whole_sky = np.ones(12 * self.templates.config.sky.nside**2, bool)
        with error_prefix(f"templates.{name}.noise, which maps.{map_name} needs over the whole sky"):
            root = square_root(self._stated(name, None).covariance(whole_sky))
        if not self._is_observed(name, map_name):
            return root[np.tile(self._mask(map_name), 2)]
        operator = self._operator(name, map_name)
        maps = np.ascontiguousarray(root.T).reshape(root.shape[1], 2, -1)
        modes = sky.real_modes(sky.analyse(maps, operator.band_limit, iterations=3))
        unsmoothing = reciprocal(self.templates.window(name)[1])
        return operator.observe(modes * unsmoothing[sky.mode_ells(operator.band_limit)]).T

    def root(self, name: str, map_name: str) -> Matrix:
        """Return L (pixel, normal) such that the noise is L times unit normals, which are the same for every map."""
        given = self.templates.given_noise([name]).get(name)
        if given and given.covariance:
            return self._root_of_matrix(name, map_name)
        if given:
            spectra = np.tile(self.spectrum(name, map_name), (2, 1))
        else:
            spectra, _ = self._fitted(name, map_name, np.asarray(self._simulations(name, map_name)))
        operator = self._operator(name, map_name)
        amplitudes = np.sqrt(np.maximum(spectra, 0))[:, sky.mode_ells(operator.band_limit)]
        return np.hstack(operator.polarised_harmonics()) * amplitudes.ravel()

    def covariance(self, name: str, map_name: str | None = None) -> Matrix | None:
        """Return a template's noise covariance, if that is described. Of simulations, only the spectra are fitted."""
        given = self.templates.given_noise([name]).get(name)
        if given is None:
            samples = self._simulations(name, map_name)
            return None if samples is None else self._fitted(name, map_name, samples)[1]
        if map_name is not None and self._is_observed(name, map_name):
            root = self.root(name, map_name)
            return root @ root.T
        with error_prefix(f"templates.{name}.noise"):
            return self._stated(name, map_name).covariance(self._mask(map_name))

    def draws(self, name: str, root: Matrix, count: int) -> Matrix:
        """Return Gaussian realisations (realisation, pixel) of noise with this root, from the template's stream."""
        rng = generator(self.templates.config.seed, "template noise", name)
        return rng.standard_normal((count, root.shape[1])) @ root.T

    def samples(self, name: str, pair: str) -> list[Matrix] | None:
        """Return the same realisations (realisation, pixel) in each map of a pair, if the noise is described."""
        if not self.templates.has_noise(name):
            return None
        maps = self.templates.config.maps_of(pair)
        if not self.templates.given_noise([name]):
            return [np.asarray(self._simulations(name, map_name)) for map_name in maps]
        first, second = (self._operator(name, map_name) for map_name in maps)
        if first.is_like(second):
            root = square_root(np.asarray(self.covariance(name, maps[0])))
            return [self.draws(name, root, NOISE_SAMPLES)] * 2
        return [self.draws(name, self.root(name, map_name), NOISE_SAMPLES) for map_name in maps]
