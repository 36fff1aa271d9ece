"""What the maps of a combination share: a template's noise, or one file that is cleaned in two ways."""

from collections.abc import Sequence

import numpy as np

from taumpi.inference.checks.combination import Likeness, likenesses
from taumpi.noise.shared import SharedNoise, rest_of
from taumpi.spectra.combination import LETTERS
from taumpi.spectra.estimator import Estimator
from taumpi.stages.shared.base import Service, Target
from taumpi.stages.shared.kinds import MAP, TEMPLATE_NOISE
from taumpi.stages.shared.made import Made
from taumpi.stages.shared.templates import Templates


class Sharing(Service):
    """A pair's two maps are taken to share nothing, and its checks test that."""

    templates: Templates
    made: Made

    def letters(self, pair: str) -> dict[str, str]:
        """Return each map's letter in the estimator's slots."""
        return dict(zip(self.config.maps_of(pair), LETTERS, strict=False))

    def by_file(self, pair: str) -> list[list[str]]:
        """Group the maps that are the same data."""
        groups: dict[object, list[str]] = {}
        for place, name in enumerate(self.config.maps_of(pair)):
            identity = place if pair in self.config.pairs else self.templates.identity("maps", name)
            groups.setdefault(identity, []).append(name)
        return list(groups.values())

    def distinct(self, pair: str) -> list[str]:
        """Return the first map of each file."""
        return [group[0] for group in self.by_file(pair)]

    def _twins(self, pair: str) -> list[str]:
        return [name for group in self.by_file(pair) if len(group) > 1 for name in group]

    def _templates(self, pair: str) -> dict[str, dict[str, str]]:
        """Return the templates whose noise links maps. Each has the maps that it cleans, with their names for it."""
        config, uses = self.config, dict[str, dict[str, str]]()
        for name in config.maps_of(pair) if pair in config.combinations else ():
            for template in config.maps[name].clean_with if config.maps[name].file else ():
                uses.setdefault(self.templates.identity("templates", template), {})[name] = template
        linking = [own for own in uses.values() if len(own) > 1 or set(own) & set(self._twins(pair))]
        described = [(next(filter(self.templates.has_noise, own.values()), None), own) for own in linking]
        return {template: own for template, own in described if template}

    def targets(self, pair: str) -> list[Target]:
        """Return what `noise` reads, besides the maps' own noise."""
        templates = self._templates(pair)
        cleaned = dict.fromkeys([*self._twins(pair), *(name for own in templates.values() for name in own)])
        return [*(self.plan(TEMPLATE_NOISE, name) for name in templates), *(self.plan(MAP, name) for name in cleaned)]

    def noise(self, pair: str, maps: Sequence[str]) -> list[SharedNoise]:
        """Return the parts of the noise that some of `maps` share. A cleaned map is (1 + Σα) x − Σ α t."""
        alpha, of_templates, of_files = self.templates.coefficients, [], []
        for template, own in self._templates(pair).items():
            amplitudes = np.array([-alpha(name)[own[name]] if name in own else 0 for name in maps])
            of_templates.append(SharedNoise(self.plan(TEMPLATE_NOISE, template).read()["covariance"], amplitudes))
        for group in (group for group in self.by_file(pair) if len(set(group) & set(maps)) > 1):
            gains = np.array([1 + sum(alpha(name).values()) if name in group else 0 for name in maps])
            first, whole = maps.index(group[0]), self.made.noise_matrix(group[0])
            of_files.append(SharedNoise(rest_of(whole, of_templates, first), gains / gains[first]))
        return of_templates + of_files

    def likenesses(self, pair: str, estimator: Estimator) -> list[Likeness]:
        """Measure how alike each two of the distinct maps are, if there are maps."""
        maps = [] if self.config.is_measured(pair) else self.distinct(pair)
        pixels = {name: np.asarray(self.made.pixels(name)[1]) for name in maps}
        noise = {name: self.made.noise_matrix(name) for name in maps}
        return likenesses(estimator, pixels, noise, self.letters(pair), self.noise(pair, maps) if maps else [])
