"""Each map's operator, from the sky's harmonics to its pixels.

A map with its own mask, window or filter has that operator as a product. Any other has the one that [sky] describes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from taumpi.arrays import Array
from taumpi.config.schema import Config
from taumpi.dataset.coverage import Coverage
from taumpi.dataset.sky import FIELD_NAMES, AnalysisSky
from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.products import layouts
from taumpi.products.kinds import OBSERVATION
from taumpi.sky.observation import Observation
from taumpi.spectra.combination import LETTERS
from taumpi.spectra.weights import Geometry


@dataclass
class Observations:
    """Gives the maps' operators. A `field` is "P" for Q and U, or "T"."""

    config: Config
    plan: Plan
    sky: AnalysisSky
    _read: dict[str, Observation] = field(default_factory=dict)  # by fingerprint, so that like maps have one object

    def targets(self, name: str, field: str = "P") -> list[Target]:
        """Return the product that holds a map's operator, if it has one of its own."""
        return [self.plan(OBSERVATION, name, field)] if self.config.maps[name].has_own_view else []

    def temperature_map(self, pair: str) -> str:
        """Return a map that sees T as the estimator of a pair or combination does."""
        first, *others = (self.sky.temperature_maps(member)[0] for member in self.config.members(pair))
        for other in others:
            if not self.sky.see_temperature_alike(first, other):
                raise UserError(
                    f"combinations.{pair}: its pairs take T from {first} and from {other}, which see it differently. "
                    'Set spectra.estimate = ["EE", "BB"], or combine only pairs that take T from like maps.'
                )
        return first

    def targets_of_pair(self, pair: str) -> list[Target]:
        """Return the products that `geometry` reads."""
        targets = self.targets(self.temperature_map(pair), "T") if self.config.needs_temperature else []
        if self.config.needs_polarisation:
            for name in self.config.maps_of(pair):
                targets += self.targets(name)
        return targets

    def of(self, name: str, field: str = "P") -> Observation:
        """Return a map's operator."""
        for target in self.targets(name, field):
            if target.fingerprint not in self._read:
                self._read[target.fingerprint] = layouts.OBSERVATION.unpack(target.read())
            return self._read[target.fingerprint]
        return self._unfiltered(name, field)

    def _unfiltered(self, name: str, field: str) -> Observation:
        sky = self.sky.of(name)
        polarised = field == "P"
        return Observation(sky.mask(FIELD_NAMES[field]), sky.window[int(polarised)], polarised)

    def noise_targets(self, name: str) -> list[Target]:
        """Return the product that `of_noise` reads, if any."""
        sky = self.sky.of(name)
        return self.targets(name) if sky.may_have_edges or sky.map.observation_matrix else []

    def of_noise(self, name: str) -> Observation:
        """Return the operator for noise that has met the map's matrix and edges. Noise has no transfer function."""
        if self.noise_targets(name):
            return replace(self.of(name), transfer=None)
        return self._unfiltered(name, "P")

    def coverage(self, name: str, field: str = "P") -> Coverage | None:
        """Return the pixels outside which a map is set to zero before it is degraded, if there are any."""
        if not self.sky.of(name).may_have_edges:
            return None
        tree = self.plan(OBSERVATION, name, field).read(["coverage"])
        return Coverage(tree["coverage"], tree["coordinates"]) if "coverage" in tree else None

    def response_to_pixels(self, name: str) -> Array:
        """Return the response (pixel, Stokes, pixel of the file) of a map to its own Q and U before the matrix."""
        return self.plan(OBSERVATION, name, "P").read(["of_pixels"])["of_pixels"]

    def by_letter(self, pair: str, maps: Sequence[str] | None = None) -> dict[str, Observation] | None:
        """Return the operators of a pair's maps, or of some of them, by letter. None if no map has its own."""
        if not self.targets_of_pair(pair):
            return None
        observations = {}
        if self.config.needs_temperature:
            observations[""] = self.of(self.temperature_map(pair), "T")
        if self.config.needs_polarisation:
            for name, letter in zip(maps or self.config.maps_of(pair), LETTERS, strict=False):
                observations[letter] = self.of(name)
        if "" in observations and any(observation.leak is not None for observation in observations.values()):
            raise UserError(
                f"an observation matrix of {pair} turns I into Q and U. That leak is modelled in EE and BB, and not in "
                'their correlation with T. Set spectra.estimate = ["EE", "BB"].'
            )
        return observations

    def geometry(self, pair: str, maps: Sequence[str] | None = None) -> Geometry:
        """Return how a pair's maps see the sky, or some of them. They are lettered in turn."""
        of_first = self.sky.of(self.config.maps_of(pair)[0]).geometry
        return replace(of_first, observations=self.by_letter(pair, maps))
