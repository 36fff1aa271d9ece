"""The maps of a pair or combination, and the noise that they share.

The maps of a combination share noise through a template that cleans several of them, or through one file that is
cleaned in two ways. A pair's two maps are taken to share nothing, and its checks test that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Spectra
from taumpi.config.schema import Config
from taumpi.dataset.stored import StoredProducts
from taumpi.dataset.templates import Templates
from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target
from taumpi.inference.checks.combination import Likeness, likenesses
from taumpi.noise.shared import SharedNoise, rest_of
from taumpi.products.kinds import MAP, SEEN_TEMPLATE_NOISE, TEMPLATE_NOISE
from taumpi.spectra.combination import LETTERS
from taumpi.spectra.estimator import Estimator


@dataclass
class PairMaps:
    """How the maps of each pair or combination are related."""

    config: Config
    plan: Plan
    templates: Templates
    stored: StoredProducts

    def letters(self, pair: str) -> dict[str, str]:
        """Return the letter by which the estimator knows each map: A, B and so on."""
        return dict(zip(self.config.maps_of(pair), LETTERS, strict=False))

    def by_file(self, pair: str) -> list[list[str]]:
        """Group the maps that are the same data."""
        if pair in self.config.pairs:
            return [[name] for name in self.config.maps_of(pair)]
        groups: dict[str, list[str]] = {}
        for name in self.config.maps_of(pair):
            groups.setdefault(self.templates.identity("maps", name), []).append(name)
        return list(groups.values())

    def distinct(self, pair: str) -> list[str]:
        """Return the first map of each file."""
        return [group[0] for group in self.by_file(pair)]

    def _sharing_a_file(self, pair: str) -> list[str]:
        names = []
        for group in self.by_file(pair):
            if len(group) > 1:
                names += group
        return names

    def _linking_templates(self, pair: str) -> dict[str, dict[str, str]]:
        """Return the templates whose noise links maps. Each has the maps that it cleans, with their names for it."""
        if pair not in self.config.combinations:
            return {}
        uses_by_identity: dict[str, dict[str, str]] = {}
        for map_name in self.config.maps_of(pair):
            settings = self.config.maps[map_name]
            if settings.file:
                for template in settings.clean_with:
                    identity = self.templates.identity("templates", template)
                    uses_by_identity.setdefault(identity, {})[map_name] = template
        linking = {}
        for uses in uses_by_identity.values():
            links_maps = len(uses) > 1 or any(name in uses for name in self._sharing_a_file(pair))
            with_noise = [template for template in uses.values() if self.templates.has_noise(template)]
            if links_maps and with_noise:
                linking[with_noise[0]] = uses
        return linking

    def _see_it_as_it_is(self, uses: dict[str, str]) -> bool:
        """Say whether the maps that a template cleans all see it with the mask and window of [sky], and unfiltered."""
        own_views = [self.config.maps[name].has_own_view for name in uses]
        own_windows = [self.config.templates[template].window for template in uses.values()]
        return not any(own_views) and not any(own_windows)

    def shared_noise_targets(self, pair: str) -> list[Target]:
        """Return what `shared_noise` reads, besides the maps' own noise."""
        templates = self._linking_templates(pair)
        linked_maps = self._sharing_a_file(pair)
        for uses in templates.values():
            linked_maps += uses
        template_targets = []
        for template, uses in templates.items():
            if self._see_it_as_it_is(uses):
                template_targets.append(self.plan(TEMPLATE_NOISE, template))
            else:
                template_targets += [self.plan(SEEN_TEMPLATE_NOISE, name, template) for name in uses]
        return template_targets + [self.plan(MAP, name) for name in dict.fromkeys(linked_maps)]

    def shared_noise(self, pair: str, maps: Sequence[str]) -> list[SharedNoise]:
        """Return the parts of the noise that some of `maps` share. A cleaned map is (1 + Σα) x − Σ α t."""
        coefficients = self.templates.coefficients
        of_templates = []
        for template, uses in self._linking_templates(pair).items():
            amplitudes = np.array([-coefficients(name)[uses[name]] if name in uses else 0 for name in maps])
            if self._see_it_as_it_is(uses):
                of_templates.append(SharedNoise(self.plan(TEMPLATE_NOISE, template).read()["covariance"], amplitudes))
            else:
                roots = {name: self.plan(SEEN_TEMPLATE_NOISE, name, template).read()["root"] for name in uses}
                nothing = np.empty((0, 0))
                of_templates.append(SharedNoise(nothing, amplitudes, [roots.get(name, nothing) for name in maps]))
        of_files = []
        for group in self.by_file(pair):
            if len(set(group) & set(maps)) > 1:
                gains = np.array([1 + sum(coefficients(name).values()) if name in group else 0 for name in maps])
                first = maps.index(group[0])
                covariance = rest_of(self.stored.noise_matrix(group[0]), of_templates, first)
                of_files.append(SharedNoise(covariance, gains / gains[first]))
        return of_templates + of_files

    def likenesses(self, pair: str, estimator: Estimator, fiducial: Spectra) -> list[Likeness]:
        """Measure how alike each two of the distinct maps are. Measured tables have no maps to compare."""
        if self.config.is_measured(pair):
            return []
        maps = self.distinct(pair)
        pixels = {name: np.asarray(self.stored.pixels(name).polarisation) for name in maps}
        noise = {name: self.stored.noise_matrix(name) for name in maps}
        return likenesses(estimator, pixels, noise, self.letters(pair), self.shared_noise(pair, maps), fiducial)
