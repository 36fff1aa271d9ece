"""Simulated skies as maps, put through the estimator and the likelihoods that the data went through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.config.schema import Config
from taumpi.dataset.pair_maps import PairMaps
from taumpi.dataset.stored import StoredProducts
from taumpi.engine.targets import Target
from taumpi.inference.surfaces import Surfaces, scanner_over
from taumpi.inference.validation import observe_skies
from taumpi.likelihoods.base import Likelihood
from taumpi.spectra.estimator import Estimator


class Scanned(NamedTuple):
    """One likelihood on many skies."""

    tau: Vector
    log_likelihood: Matrix  # (sky, τ)
    surfaces: Surfaces | None  # over τ and r, if r is free. Then `log_likelihood` is their marginal


@dataclass
class SimulatedSkies:
    """Treats simulated maps as the data were treated."""

    config: Config
    stored: StoredProducts
    pair_maps: PairMaps

    def observe(
        self, pair: str, estimator: Estimator, theory: Spectra, rng: np.random.Generator
    ) -> tuple[Matrix, list[Matrix]]:
        """Draw skies with spectra shaped (sky, ℓ). Return their T, and their Q then U as each map sees them."""
        return observe_skies(theory, estimator.geometry, list(self.pair_maps.letters(pair).values()), rng)

    def measure(
        self, pair: str, estimator: Estimator, temperature: Matrix, signal: Sequence[Matrix], noise: Sequence[Matrix]
    ) -> dict[str, Array]:
        """Return the spectra and pixels that a likelihood's `scan` takes.

        The arrays are (sky, pixel), in µK on the masks. `signal` has each map's CMB, as Q then U. `noise` has one array
        for each map too, or none if only temperature is analysed.
        """
        letters = self.pair_maps.letters(pair)
        observed = list(map(np.add, signal, noise)) if noise else signal
        maps = dict(zip(letters, observed, strict=True))
        modes = estimator.weigh("", temperature, None)
        for name, letter in letters.items():
            modes |= estimator.weigh(letter, None, maps[name])
        pixels = np.hstack([maps[name] for name in self.pair_maps.distinct(pair)])
        return estimator.unmixing.estimate(modes, modes) | {"pixels": pixels, "temperature": temperature}

    def on_grid(self, target: Target) -> tuple[Likelihood, Vector]:
        """Return a likelihood, and the τ that it scans. A coarse grid is refined, as it is for the data."""
        likelihood = self.stored.likelihood(target)
        if self.config.theory.tau.is_coarse and likelihood.requirements:
            return likelihood.over(self.stored.fine_theory), self.stored.fine_theory.tau
        return likelihood, self.stored.theory.tau

    def scanner(self, target: Target) -> Callable[[Spectra], Scanned]:
        """Return the function that scans a stored likelihood over τ, for skies from `measure`."""
        _, name = target.key
        plane = self.stored.plane if self.config.likelihoods[name].takes_spectra else None
        if plane is None:
            likelihood, tau = self.on_grid(target)
            return lambda skies: Scanned(tau, likelihood.scan(skies), None)
        scan_plane = scanner_over(plane, self.stored.likelihood(target))

        def scan_and_marginalise(skies: Spectra) -> Scanned:
            surfaces = scan_plane(skies)
            return Scanned(surfaces.tau, surfaces.of_tau(surfaces.tau), surfaces)

        return scan_and_marginalise
