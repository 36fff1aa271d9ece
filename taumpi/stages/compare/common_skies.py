"""Skies and noise that are the same for every pair and variant, as far as the description of the noise allows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from taumpi.arrays import Matrix, add_to_diagonal, generator
from taumpi.engine.fingerprints import digest
from taumpi.inference.checks.differences import SKIES
from taumpi.inference.validation import draw_maps, draw_noise
from taumpi.noise.models import square_root
from taumpi.stages.shared import Made, Skies, Sky, Templates
from taumpi.stages.shared.base import Service, Tree
from taumpi.stages.shared.kinds import FINE_THEORY, NOISE

TAU_RANGE = 0.025, 0.2  # of the skies, within the grid
FEWEST_HELD_OUT = 20


def _steady_root(covariance: Matrix) -> Matrix:
    """Return a square root that changes little if the covariance does, as Cholesky's without pivots does."""
    try:
        return np.linalg.cholesky(add_to_diagonal(np.array(covariance), 1e-5 * covariance.diagonal().mean()))
    except np.linalg.LinAlgError:
        return square_root(covariance)


class CommonSkies(Service):
    """A map's noise is its held-out simulations if it has enough, and otherwise is drawn from a stream of its own."""

    sky: Sky
    made: Made
    skies: Skies
    templates: Templates

    def _noise_of(self, name: str) -> Any:
        return self.config.maps[name].noise

    def _is_held_out(self, name: str) -> bool:
        return bool(self._noise_of(name).simulations) and self._noise_of(name).hold_out >= FEWEST_HELD_OUT

    def _is_isotropic(self, name: str) -> bool:
        noise = self._noise_of(name)
        return noise.is_given and not (noise.covariance or noise.raw)

    def _streams(self, name: str) -> Iterator[tuple[str, str]]:
        """Yield each source of a map's noise, with what must be equal for two draws from it to be the same."""
        identity, noise = self.templates.identity("maps", name), self._noise_of(name)
        if self._is_held_out(name):
            how = "held out", self.plan.inputs.describe(noise.simulations.path), noise.hold_out
        elif self._is_isotropic(name):
            how = "isotropic", self.plan.inputs.describe(noise), None
        else:
            mask = self.plan.inputs.describe(self.config.sky.polarisation_mask)
            how = "dense", self.plan.inputs.describe(noise.simulations or noise), mask
        yield digest(identity), digest(how)
        # A whole map holds its parts' noise. Simulations know that, and draws do not.
        for whole in self.config.wholes(name):
            yield (
                digest([self.templates.identity("maps", whole), "parts"]),
                "held out" if self._is_held_out(name) else "part",
            )
        yield digest([identity, "parts"]), "held out" if self._is_held_out(name) else "whole"

    def _noise(self, name: str) -> Matrix:
        if self._is_held_out(name):
            simulations = self.plan(NOISE, name).read(["held_out"])["held_out"]
            return simulations[np.arange(SKIES) % len(simulations)]
        rng = generator(self.config.seed, "compare", self.templates.identity("maps", name))
        if self._is_isotropic(name) and (spectrum := self.sky.noise_spectrum(self._noise_of(name))) is not None:
            return draw_noise(spectrum, self.sky.geometry, SKIES, rng)
        root = _steady_root(self.made.noise_matrix(name))
        return rng.standard_normal((SKIES, root.shape[1])) @ root.T

    def sources(self, pair: str) -> dict[str, str]:
        """Return how the sky and each map's noise are drawn. Two draws from a source are the same if this is."""
        config = self.config
        r_range = filter(None, [self.made.r_range()])
        found = {"sky": digest([self.plan(FINE_THEORY).fingerprint, config.seed, config.sky.lmax, *r_range])}
        return found | dict(
            own for name in config.maps_of(pair) if config.needs_polarisation for own in self._streams(name)
        )

    def has_temperature(self, pair: str) -> bool:
        """Say whether a likelihood takes the T map itself."""
        return any(
            own.uses_every_multipole and "TT" in own.spectra for own in self.config.likelihoods_of(pair).values()
        )

    def draw(self, pair: str) -> Tree:
        """Return the skies as a pair measures them, and the streams that they came from."""
        config, theory, estimator = self.config, self.made.fine_theory, self.made.estimator(pair)
        names, ends = config.maps_of(pair) if config.needs_polarisation else [], theory.tau[[0, -1]]
        low, high = np.clip(TAU_RANGE, *ends)
        low, high = (low, high) if low < high else ends
        tau = np.geomspace(low, high, SKIES).clip(*ends)
        if plane := self.made.plane:
            cl = plane.interpolate(tau, generator(config.seed, "compare", "r").uniform(plane.low, plane.high, SKIES))
        else:
            cl = theory.interpolate(tau)
        maps = draw_maps(cl, estimator.geometry, generator(config.seed, "compare"))
        skies = self.skies.measure(pair, estimator, *maps, list(map(self._noise, names)))
        counts = [self._noise_of(name).hold_out for name in names if self._is_held_out(name)]
        skies["pixels"] = skies["pixels"].astype(np.float32)
        temperature = skies.pop("temperature")
        if self.has_temperature(pair):
            skies["temperature"] = temperature.astype(np.float32)
        return {
            "skies": skies,
            "streams": self.sources(pair),
            "noise_realisations": min([SKIES, *counts]),
        }
