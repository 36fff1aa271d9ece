"""The foreground templates that clean a map: their coefficients, their pixels and their noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector, generator
from taumpi.config.noise import TemplateNoise
from taumpi.config.schema import Config
from taumpi.dataset.sky import AnalysisSky, simulations_on_mask
from taumpi.engine.fingerprints import digest
from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target
from taumpi.errors import UserError, error_prefix
from taumpi.noise.components import Components
from taumpi.noise.learnt import fit_components
from taumpi.noise.models import square_root
from taumpi.products.kinds import DEGRADED, MAP, SIMULATED

NOISE_SAMPLES = 200  # of a template's noise are enough for a term that enters times α²


@dataclass
class Templates:
    """The config's templates. Pixels and noise are in µK, Q then U on a mask."""

    config: Config
    plan: Plan
    sky: AnalysisSky

    def identity(self, kind: str, name: str) -> str:
        """Return a digest that two "maps", or two "templates", have in common if they are the same data."""
        file = self.config.source(kind, name).file
        return digest([self.plan.inputs.describe(file.path), file.columns]) if file else name

    def shared(self, pair: str) -> list[tuple[str, str]]:
        """Return the templates whose data clean both maps of a pair, by the name that each map gives them."""
        of_first, of_second = (self.config.maps[name].clean_with for name in self.config.pairs[pair].maps)
        if not self.config.needs_polarisation:
            return []
        return [
            (first, second)
            for first, second in product(of_first, of_second)
            if self.identity("templates", first) == self.identity("templates", second)
        ]

    def shared_names(self, pair: str) -> list[str]:
        """Return every name under which a template cleans both maps of a pair."""
        return [name for both_names in self.shared(pair) for name in both_names]

    def has_noise(self, name: str) -> bool:
        """Say whether the config describes a template's noise."""
        noise = self.config.templates[name].noise
        return noise is not None and (noise.is_given or noise.simulations is not None)

    def is_isotropic(self, map_name: str) -> bool:
        """Say whether a map's noise is a spectrum, with whatever its templates add to it."""
        settings = self.config.maps[map_name]
        if settings.noise is None:
            return True
        templates = settings.clean_with if settings.noise.raw else []
        added = [self.config.templates[name].noise for name in templates if self.has_noise(name)]
        return all(noise and noise.is_given and not noise.covariance for noise in (settings.noise, *added))

    def given_noise(self, names: Iterable[str]) -> dict[str, TemplateNoise]:
        """Return the noise settings of those templates whose noise is given, as opposed to simulated."""
        noises = {name: self.config.templates[name].noise for name in names}
        return {name: noise for name, noise in noises.items() if noise and noise.is_given}

    def simulation_targets(self, names: Iterable[str]) -> list[Target]:
        """Return the prepared noise simulations of those templates that have any."""
        return self.plan.find_each(SIMULATED, [("templates", name) for name in names])

    def draws_held_out_noise(self, map_name: str) -> bool:
        """Say whether a map's held-out simulations hold template noise that is drawn from the seed."""
        settings = self.config.maps[map_name]
        if settings.noise is None or settings.noise.simulations is None:
            return False
        return settings.noise.hold_out > 0 and bool(self.given_noise(settings.clean_with))

    def coefficients(self, map_name: str) -> dict[str, float]:
        """Return the polarisation's cleaning coefficient α of each of a map's templates."""
        templates = self.config.maps[map_name].clean_with
        if not templates:
            return {}
        tree = self.plan(MAP, map_name).read(["polarisation"])
        if "polarisation" not in tree:
            raise UserError(f"maps.{map_name}.file has no polarisation, which spectra.estimate needs.")
        return dict(zip(templates, tree["polarisation"]["coefficients"].tolist(), strict=True))

    def marginalised(self, map_name: str, mask: Mask) -> Matrix:
        """Return the templates (template, pixel) that a map marginalises over."""
        settings = self.config.maps[map_name]
        rows = []
        if settings.marginalise:
            for name in settings.clean_with:
                tree = self.plan(DEGRADED, "templates", name).read()
                if "P" in tree and tree["P"]["maps"][:, mask].any():
                    rows.append(tree["P"]["maps"][:, mask].ravel())
        return np.array(rows).reshape(-1, 2 * mask.sum())

    def _simulations(self, name: str, mask: Mask) -> Matrix | None:
        target = self.plan.find(SIMULATED, "templates", name)
        if target is None:
            return None
        return simulations_on_mask(target.read(["QU"])["QU"][:NOISE_SAMPLES], mask, f"templates.{name}")

    def spectrum(self, name: str, mask: Mask) -> Vector:
        """Return the N_ℓ of a template whose noise is given as isotropic."""
        with error_prefix(f"templates.{name}.noise"):
            return self.sky.checked_spectrum(self.given_noise([name])[name], mask)

    def covariance(self, name: str, mask: Mask) -> Matrix | None:
        """Return a template's noise covariance, if that is described. Of simulations, only the spectra are fitted."""
        given = self.given_noise([name])
        if given:
            with error_prefix(f"templates.{name}.noise"):
                return self.sky.noise(given[name], mask)
        samples = self._simulations(name, mask)
        if samples is None:
            return None
        root = samples.T / np.sqrt(len(samples))  # of the samples' covariance
        if not samples.any():
            return root @ root.T
        white_variance = 1e-3 * np.mean(samples**2)
        return fit_components(Components.on(mask, self.sky.window[1]), root, len(samples), white_variance)[1]

    def draws(self, name: str, covariance: Matrix, count: int) -> Matrix:
        """Return Gaussian realisations (realisation, pixel) of a template's noise, from the template's own stream."""
        root = square_root(covariance)
        rng = generator(self.config.seed, "template noise", name)
        return rng.standard_normal((count, root.shape[1])) @ root.T

    def samples(self, name: str, mask: Mask) -> Matrix | None:
        """Return realisations (realisation, pixel) of a template's noise, if the config describes it."""
        simulations = self._simulations(name, mask)
        if simulations is not None:
            return simulations
        covariance = self.covariance(name, mask)
        return None if covariance is None else self.draws(name, covariance, NOISE_SAMPLES)
