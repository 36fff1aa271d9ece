"""The foreground templates that clean a map: their coefficients, their pixels and their noise."""

from collections.abc import Iterable

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector, generator
from taumpi.config.noise import TemplateNoise
from taumpi.engine.fingerprints import digest
from taumpi.errors import UserError, blame
from taumpi.noise.components import Components
from taumpi.noise.learnt import fit_components
from taumpi.noise.models import square_root
from taumpi.stages.shared.base import Service
from taumpi.stages.shared.kinds import DEGRADED, MAP, SIMULATED
from taumpi.stages.shared.sky import Sky, on_mask

SAMPLES = 200  # of a template's noise are enough for a term that enters times α²


class Templates(Service):
    sky: Sky

    def identity(self, kind: str, name: str) -> str:
        """Return what two maps, or two templates, have alike if they are the same data."""
        file = self.config.source(kind, name).file
        return digest([self.plan.inputs.describe(file.path), file.columns]) if file else name

    def shared(self, pair: str) -> list[tuple[str, str]]:
        """Return the templates, by the name that each map gives them, whose data clean both maps of a pair."""
        first, second = (self.config.maps[name].clean_with for name in self.config.pairs[pair].maps)
        couples = [(a, b) for a in first for b in second if self.config.needs_polarisation]
        return [(a, b) for a, b in couples if self.identity("templates", a) == self.identity("templates", b)]

    def has_noise(self, name: str) -> bool:
        return bool((noise := self.config.templates[name].noise) and (noise.is_given or noise.simulations))

    def is_isotropic(self, map_name: str) -> bool:
        """Say whether a map's noise is a spectrum, with whatever its templates add to it."""
        if (own := self.config.maps[map_name].noise) is None:
            return True
        cleaning = self.config.maps[map_name].clean_with if own.raw else []
        added = [self.config.templates[name].noise for name in cleaning if self.has_noise(name)]
        return all(noise and noise.is_given and not noise.covariance for noise in (own, *added))

    def given(self, names: Iterable[str]) -> dict[str, TemplateNoise]:
        return {name: noise for name in names if (noise := self.config.templates[name].noise) and noise.is_given}

    def draws_held_out_noise(self, map_name: str) -> bool:
        """Say whether a map's held-out simulations hold template noise that is drawn from the seed."""
        settings = self.config.maps[map_name]
        if settings.noise is None or settings.noise.simulations is None:
            return False
        return settings.noise.hold_out > 0 and bool(self.given(settings.clean_with))

    def coefficients(self, map_name: str) -> dict[str, float]:
        """Return the polarisation's cleaning coefficient of each of a map's templates."""
        if not (templates := self.config.maps[map_name].clean_with):
            return {}
        tree = self.plan(MAP, map_name).read(["polarisation"])
        if "polarisation" not in tree:
            raise UserError(f"maps.{map_name}.file has no polarisation, which spectra.estimate needs.")
        return dict(zip(templates, tree["polarisation"]["coefficients"].tolist(), strict=True))

    def uncertain(self, map_name: str, mask: Mask) -> Matrix:
        """Return the templates (template, pixel) that a map marginalises over."""
        settings = self.config.maps[map_name]
        trees = [self.plan(DEGRADED, "templates", name).read() for name in settings.clean_with if settings.marginalise]
        rows = [tree["P"]["maps"][:, mask].ravel() for tree in trees if "P" in tree]
        return np.array([row for row in rows if row.any()]).reshape(-1, 2 * mask.sum())

    def _simulations(self, name: str, mask: Mask) -> Matrix | None:
        target = self.plan.find(SIMULATED, "templates", name)
        return on_mask(target.read(["QU"])["QU"][:SAMPLES], mask, f"templates.{name}") if target else None

    def spectrum(self, name: str, mask: Mask) -> Vector:
        """Return a template's N_ℓ, if that is how its noise is given."""
        with blame(f"templates.{name}.noise"):
            return self.sky.checked_spectrum(self.given([name])[name], mask)

    def covariance(self, name: str, mask: Mask) -> Matrix | None:
        """Return a template's noise, if the config describes it. Of simulations, only the spectra are fitted."""
        if noise := self.given([name]).get(name):
            with blame(f"templates.{name}.noise"):
                return self.sky.noise(noise, mask)
        if (samples := self._simulations(name, mask)) is None:
            return None
        root, white = samples.T / np.sqrt(len(samples)), 1e-3 * np.mean(samples**2)
        if not samples.any():
            return root @ root.T
        return fit_components(Components.on(mask, self.sky.window[1]), root, len(samples), white)[1]

    def draws(self, name: str, covariance: Matrix, count: int) -> Matrix:
        root = square_root(covariance)
        return generator(self.config.seed, "template noise", name).standard_normal((count, root.shape[1])) @ root.T

    def samples(self, name: str, mask: Mask) -> Matrix | None:
        """Return realisations (realisation, pixel) of a template's noise, if the config describes it."""
        if (samples := self._simulations(name, mask)) is not None:
            return samples
        covariance = self.covariance(name, mask)
        return None if covariance is None else self.draws(name, covariance, SAMPLES)
