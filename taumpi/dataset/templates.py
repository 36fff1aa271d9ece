"""The foreground templates that clean a map: their products, coefficients and pixels, and how their noise is given."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from taumpi.arrays import Array, Mask, Matrix
from taumpi.config.noise import TemplateNoise
from taumpi.config.schema import Config
from taumpi.dataset.sky import AnalysisSky
from taumpi.dataset.stated_noise import StatedNoise
from taumpi.engine.fingerprints import digest
from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.products.kinds import DEGRADED, MAP, SIMULATED


@dataclass
class Templates:
    """The config's templates. Pixels and noise are in µK, Q then U on the mask of a map that they clean."""

    config: Config
    plan: Plan
    sky: AnalysisSky

    def is_observed_by(self, name: str, map_name: str) -> bool:
        """Say whether a template must go through a map's operator, to hold the sky as that map does."""
        template = self.config.templates[name]
        settings = self.config.maps[map_name]
        differs = (
            any(key is not None for key in (template.window, *settings.response))
            or self.sky.of(map_name).may_have_edges
        )
        return differs and not template.filtered

    def kind(self, name: str, map_name: str) -> str:
        """Return the kind under which a template, or its simulations, are prepared for one map."""
        template = self.config.templates[name]
        settings = self.config.maps[map_name]
        is_degraded_as_the_map = self.sky.of(map_name).may_have_edges or (
            not template.prepared and settings.window is not None
        )
        return f"templates/{map_name}" if self.is_observed_by(name, map_name) or is_degraded_as_the_map else "templates"

    def degraded(self, name: str, map_name: str) -> Target:
        """Return a template at the analysis resolution, as one map sees it."""
        return self.plan(DEGRADED, self.kind(name, map_name), name)

    def simulated(self, name: str, map_name: str) -> Target | None:
        """Return a template's prepared noise simulations as one map sees them, if it has any."""
        return self.plan.find(SIMULATED, self.kind(name, map_name), name)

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

    def shared_simulation_targets(self, pair: str) -> list[Target]:
        """Return the noise simulations of the templates that clean both maps of a pair, as each map sees them."""
        names = self.shared_names(pair)
        of_first, of_second = (self.simulation_targets(names, map_name) for map_name in self.config.maps_of(pair))
        return of_first if of_first == of_second else of_first + of_second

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
        templates = [name for name in settings.clean_with if self.has_noise(name)] if settings.noise.raw else []
        if settings.noise.before_filter or any(self.is_observed_by(name, map_name) for name in templates):
            return False
        added = [self.config.templates[name].noise for name in templates]
        return all(noise and noise.is_given and not noise.covariance for noise in (settings.noise, *added))

    def given_noise(self, names: Iterable[str]) -> dict[str, TemplateNoise]:
        """Return the noise settings of those templates whose noise is given, as opposed to simulated."""
        noises = {name: self.config.templates[name].noise for name in names}
        return {name: noise for name, noise in noises.items() if noise and noise.is_given}

    def noise_settings(self, names: Iterable[str]) -> dict[str, Any]:
        """Return `given_noise` for a recipe. A white level comes with the smoothing that is removed from it."""
        settings: dict[str, Any] = {}
        for name, noise in self.given_noise(names).items():
            removed = StatedNoise(self.sky, noise, self.config.templates[name]).removed_smoothing()
            settings[name] = [noise, removed] if removed else noise
        return settings

    def simulation_targets(self, names: Iterable[str], map_name: str) -> list[Target]:
        """Return the prepared noise simulations of those templates that have any, as one map sees them."""
        return self.plan.find_each(SIMULATED, [(self.kind(name, map_name), name) for name in names])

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
                tree = self.degraded(name, map_name).read()
                if "P" in tree and tree["P"]["maps"][:, mask].any():
                    rows.append(tree["P"]["maps"][:, mask].ravel())
        return np.array(rows).reshape(-1, 2 * mask.sum())

    def window(self, name: str) -> Array:
        """Return the smoothing (2, ℓ) that a prepared template has, and in which any template's noise is given."""
        own = self.config.templates[name].window
        return self.sky.window_from(f"templates.{name}.window", own) if own else self.sky.window
