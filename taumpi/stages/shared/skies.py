"""Simulated skies as maps, put through the estimator and the likelihoods that the data went through."""

from collections.abc import Callable, Sequence

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra, Vector
from taumpi.inference.surfaces import Surfaces, scanner_over
from taumpi.likelihoods.base import Likelihood
from taumpi.spectra.estimator import Estimator
from taumpi.stages.shared.base import Service, Target
from taumpi.stages.shared.likelihood_files import likelihood_from
from taumpi.stages.shared.made import Made
from taumpi.stages.shared.sharing import Sharing


class Skies(Service):
    made: Made
    sharing: Sharing

    def measure(
        self, pair: str, estimator: Estimator, temperature: Matrix, signal: Matrix, noise: Sequence[Matrix]
    ) -> dict[str, Array]:
        """Return what a likelihood's `scan` takes. Arrays are (sky, pixel). `noise` has one a map, or none."""
        letters = self.sharing.letters(pair)
        maps = dict(zip(letters, [signal + own for own in noise] or [signal] * len(letters), strict=True))
        modes = estimator.weigh("", temperature, None)
        for name, letter in letters.items():
            modes |= estimator.weigh(letter, None, maps[name])
        pixels = np.hstack([maps[name] for name in self.sharing.distinct(pair)])
        return estimator.unmixing.estimate(modes, modes) | {"pixels": pixels, "temperature": temperature}

    def on_grid(self, target: Target) -> tuple[Likelihood, Vector]:
        """Return a likelihood, and the τ that it scans. A coarse grid is refined, as it is for the data."""
        likelihood = likelihood_from(target.read())
        if self.config.theory.tau.subdivisions > 1 and likelihood.requirements:
            return likelihood.over(self.made.fine_theory), self.made.fine_theory.tau
        return likelihood, self.made.theory.tau

    def scanner(self, target: Target) -> Callable[[Spectra], tuple[Vector, Matrix, Surfaces | None]]:
        """Return the function from skies to τ, their ln L over it, and the surfaces that it is the marginal of."""
        if not (self.config.likelihoods[target.key[1]].takes_spectra and (plane := self.made.plane)):
            likelihood, tau = self.on_grid(target)
            return lambda skies: (tau, likelihood.scan(skies), None)
        scan = scanner_over(plane, likelihood_from(target.read()))
        return lambda skies: ((found := scan(skies)).tau, found.of_tau(found.tau), found)

    def seconds_to_scan(self, target: Target) -> float:
        return self.plan.stages[target.stage].seconds_to_scan(target)
