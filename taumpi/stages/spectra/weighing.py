"""The pairs' estimators. The weights of a map are made once, however many pairs it is in."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from taumpi.errors import UserError, blame
from taumpi.products.layouts import WEIGHING
from taumpi.spectra.estimator import Estimator, Weigher, Weighing, pair_estimator
from taumpi.stages.shared import Made, Sky
from taumpi.stages.shared.base import Service, Staleness, Target, Tree, World
from taumpi.stages.shared.kinds import ESTIMATOR, NOISE
from taumpi.tracing import traced_property, untraced

TEMPERATURE = ""  # the letter of the T weights, and also their key, since every map has the same


@dataclass(frozen=True)
class Holder:
    """Where some weights are kept: in an estimator that has been made, or in the checkpoints of one that has not."""

    estimator: Target
    letter: str  # of the map, in that estimator's pair
    is_made: bool


class Weights(Service):
    """A map's weights depend on the map through its noise alone, so they go by the fingerprint of that product."""

    world: World
    sky: Sky
    made: Made
    staleness: Staleness

    @traced_property
    def _weigher(self) -> Weigher:
        settings = self.config.spectra
        fiducial = self.made.theory.fiducial
        return Weigher(self.sky.geometry, fiducial, settings.estimate, self.config.lmax, settings.project_below)

    def _maps(self, pair: str) -> dict[str, str]:
        """Return the name of each of a pair's maps, by its letter."""
        return dict(zip("AB", self.config.maps_of(pair), strict=True))

    def _keys(self, pair: str) -> dict[str, str]:
        """Return the key of each set of weights that a pair needs, by its letter."""
        keys = {TEMPERATURE: TEMPERATURE} if self.config.needs_temperature else {}
        if self.config.needs_polarisation:
            for letter, name in self._maps(pair).items():
                keys[letter] = self.plan(NOISE, name).fingerprint
        return keys

    def _holders(self, stale: Sequence[Target]) -> dict[str, Holder]:
        """Return, by key, an estimator that holds the weights, or failing that the first that will."""
        holders: dict[str, Holder] = {}
        for target in stale:
            for letter, key in self._keys(*target.key).items():
                holders.setdefault(key, Holder(target, letter, is_made=False))
        # Any estimator that is up to date holds just the weights that the same noise would give again.
        with untraced():
            for pair in self.config.pairs:
                with suppress(UserError):  # a pair that is not asked for may lack its files
                    holders |= self._held_by(self.plan(ESTIMATOR, pair), holders)
        return holders

    def _held_by(self, estimator: Target, holders: dict[str, Holder]) -> dict[str, Holder]:
        """Return the weights that `holders` still has to make and that this estimator, if it is up to date, holds."""
        held = {}
        for letter, key in self._keys(*estimator.key).items():
            if key in holders and not holders[key].is_made:
                held[key] = Holder(estimator, letter, is_made=True)
        return held if held and not self.staleness.problem(estimator) else {}

    def _weigh(self, pair: str, letter: str) -> Tree:
        if letter == TEMPERATURE:
            return WEIGHING.pack(self._weigher.temperature())
        noise = self.made.weighting_noise(self._maps(pair)[letter])
        return WEIGHING.pack(self._weigher.polarisation(noise))

    def prepare(self, stale: Sequence[Target]) -> dict[str, Holder]:
        """Make the weights that no estimator holds yet, and return where all are, by key. Collective."""
        holders = self.world.once(lambda: self._holders(stale))
        unmade = [holder for holder in holders.values() if not holder.is_made]
        costs = [1 if holder.letter == TEMPERATURE else 6 for holder in unmade]
        for holder in self.world.share(unmade, "weights", costs=costs):
            (pair,) = holder.estimator.key
            with blame(f"pairs.{pair}"):
                holder.estimator.checkpoints.keep(f"weights{holder.letter}", self._weigh, pair, holder.letter)
        return holders

    def _read(self, holder: Holder) -> Weighing:
        if not holder.is_made:
            return WEIGHING.unpack(*holder.estimator.checkpoints.read([f"weights{holder.letter}"]))
        with untraced():
            return Weighing.taken_from(self.made.estimator(*holder.estimator.key), holder.letter)

    def estimator(self, pair: str, holders: dict[str, Holder]) -> Estimator:
        """Return a pair's estimator, from the weights that `prepare` has made or found."""
        parts = {letter: self._read(holders[key]) for letter, key in self._keys(pair).items()}
        with blame(f"pairs.{pair}"):
            return pair_estimator(self._weigher, parts)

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
            borrowed |= set(map(self._first_alike, settings.maps)) - set(settings.maps)
        return any(self._first_alike(name) in borrowed for name in self.config.maps_of(pair))
