"""The pairs' estimators. The weights of a map are made once, however many pairs it is in."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from taumpi.config.schema import Config
from taumpi.dataset.observations import Observations
from taumpi.dataset.stored import StoredProducts
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.staleness import Staleness
from taumpi.engine.targets import Target
from taumpi.errors import UserError, error_prefix
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import ESTIMATOR, NOISE
from taumpi.products.layouts import MAP_WEIGHTS
from taumpi.spectra.estimator import Estimator, pair_estimator
from taumpi.spectra.weights import InverseCovarianceWeighting, MapWeights
from taumpi.tracing import untraced

TEMPERATURE = ""  # the letter of the T weights
POLARISATION_COST = 6  # of a map's Q and U weights, in those of T


@dataclass(frozen=True)
class WeightsLocation:
    """Where some weights are kept: in an estimator that has been made, or in the checkpoints of one that has not."""

    estimator: Target
    letter: str  # of the map, in that estimator's pair
    is_made: bool


@dataclass
class PairEstimators:
    """Makes pairs' estimators. The *key* of a map's weights is the fingerprints of its noise and its operator."""

    config: Config
    plan: Plan
    world: World
    staleness: Staleness
    observations: Observations
    stored: StoredProducts

    def _weighting(self, pair: str) -> InverseCovarianceWeighting:
        settings = self.config.spectra
        geometry = self.observations.geometry(pair)
        return InverseCovarianceWeighting(
            geometry, self.stored.theory.fiducial, settings.estimate, self.config.lmax, settings.project_below
        )

    def _maps(self, pair: str) -> dict[str, str]:
        """Return the name of each of a pair's maps, by its letter."""
        return dict(zip("AB", self.config.maps_of(pair), strict=True))

    def _keys(self, pair: str) -> dict[str, str]:
        """Return the key of each set of weights that a pair needs, by its letter."""
        keys = {}
        if self.config.needs_temperature:
            of_temperature = self.observations.targets(self.observations.temperature_map(pair), "T")
            keys[TEMPERATURE] = "".join(target.fingerprint for target in of_temperature)
        if self.config.needs_polarisation:
            for letter, name in self._maps(pair).items():
                targets = [self.plan(NOISE, name), *self.observations.targets(name)]
                keys[letter] = "".join(target.fingerprint for target in targets)
        return keys

    def _locations(self, stale: Sequence[Target]) -> dict[str, WeightsLocation]:
        """Return, by key, an estimator that holds the weights, or failing that the first that will."""
        locations: dict[str, WeightsLocation] = {}
        for target in stale:
            for letter, key in self._keys(*target.key).items():
                locations.setdefault(key, WeightsLocation(target, letter, is_made=False))
        # Any estimator that is up to date holds just the weights that the same noise would give again.
        with untraced():
            for pair in self.config.pairs:
                with suppress(UserError):  # a pair that is not asked for may lack its files
                    locations |= self._held_by(self.plan(ESTIMATOR, pair), locations)
        return locations

    def _held_by(self, estimator: Target, locations: dict[str, WeightsLocation]) -> dict[str, WeightsLocation]:
        """Return the weights of `locations` that are still to be made and that this estimator holds, if up to date."""
        held = {}
        for letter, key in self._keys(*estimator.key).items():
            if key in locations and not locations[key].is_made:
                held[key] = WeightsLocation(estimator, letter, is_made=True)
        return held if held and not self.staleness.problem(estimator) else {}

    def _compute(self, pair: str, letter: str) -> Tree:
        if letter == TEMPERATURE:
            return MAP_WEIGHTS.pack(self._weighting(pair).temperature())
        noise = self.stored.weighting_noise(self._maps(pair)[letter])
        return MAP_WEIGHTS.pack(self._weighting(pair).polarisation(noise, letter))

    def make_weights(self, stale: Sequence[Target]) -> dict[str, WeightsLocation]:
        """Make the weights that no estimator holds yet, and return where all are, by key. Collective."""
        locations = self.world.on_root(lambda: self._locations(stale))
        unmade = [location for location in locations.values() if not location.is_made]
        costs = [1 if location.letter == TEMPERATURE else POLARISATION_COST for location in unmade]
        for location in self.world.share(unmade, "weights", costs=costs):
            (pair,) = location.estimator.key
            with error_prefix(f"pairs.{pair}"):
                location.estimator.checkpoints.keep(f"weights{location.letter}", self._compute, pair, location.letter)
        return locations

    def _read(self, location: WeightsLocation) -> MapWeights:
        if not location.is_made:
            return MAP_WEIGHTS.unpack(*location.estimator.checkpoints.read([f"weights{location.letter}"]))
        with untraced():
            return MapWeights.taken_from(self.stored.estimator(*location.estimator.key), location.letter)

    def estimator(self, pair: str, locations: dict[str, WeightsLocation]) -> Estimator:
        """Return a pair's estimator, from the weights that `make_weights` has made or found."""
        weights = {letter: self._read(locations[key]) for letter, key in self._keys(pair).items()}
        with error_prefix(f"pairs.{pair}"):
            return pair_estimator(self._weighting(pair), weights)

    def _first_alike(self, name: str) -> str:
        """Return the first map of the config whose noise is given in the same words as this map's."""
        maps = self.config.maps
        noise = maps[name].noise
        if noise is None or not noise.is_given or maps[name].clean_with:
            return name
        return next(other for other in maps if not maps[other].clean_with and maps[other].noise == noise)

    @untraced()
    def could_have_taken_other_noise(self, pair: str) -> bool:
        """Say whether an estimator of revision 1 may hold weights from the stale noise of a map outside its pair.

        That revision weighted a map with the stored noise of the first map alike, and passed the weights on to every
        pair with such a map.
        """
        if not self.config.needs_polarisation:
            return False
        borrowed = set()
        for settings in self.config.pairs.values():
            borrowed |= {self._first_alike(name) for name in settings.maps} - set(settings.maps)
        return any(self._first_alike(name) in borrowed for name in self.config.maps_of(pair))
