"""The pairs' estimators. The weights of a map are made once, however many pairs it is in."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

from taumpi.errors import UserError, blame
from taumpi.products.layouts import WEIGHING
from taumpi.spectra.estimator import Estimator, Weigher, Weighing, pair_estimator
from taumpi.stages.shared import Made, Sky
from taumpi.stages.shared.base import Service, Staleness, Target, Tree, World
from taumpi.stages.shared.kinds import ESTIMATOR

TEMPERATURE = ""  # stands for a map, since every map has the same T weights
Holder = tuple[Target, str, bool]  # an estimator, its letter for a map, and whether it has been made


class Weights(Service):
    world: World
    sky: Sky
    made: Made
    staleness: Staleness

    @cached_property
    def _weigher(self) -> Weigher:
        return Weigher(self.sky.geometry, self.made.theory.fiducial, self.config.spectra.estimate, self.config.lmax)

    def _first_alike(self, name: str) -> str:
        """Maps whose noise is given alike, as a forecast's often is, have the same weights."""
        maps = self.config.maps
        if not ((noise := maps[name].noise) and noise.is_given) or maps[name].clean_with:
            return name
        return next(other for other, own in maps.items() if not own.clean_with and own.noise == noise)

    def _letters(self, pair: str) -> dict[str, str]:
        maps = (
            dict(zip("AB", map(self._first_alike, self.config.maps_of(pair)), strict=True))
            if self.config.needs_polarisation
            else {}
        )
        return ({"": TEMPERATURE} if self.config.needs_temperature else {}) | maps

    def _holders(self, stale: Sequence[Target]) -> dict[str, Holder]:
        """Give each map an estimator that holds its weights, or failing that the first that will."""
        found: dict[str, Holder] = {}
        for target in stale:
            found = {name: (target, letter, False) for letter, name in self._letters(*target.key).items()} | found
        for pair in self.config.pairs:
            if wanted := {
                name: own for own, name in self._letters(pair).items() if name in found and not found[name][2]
            }:
                with suppress(UserError):  # a pair that is not asked for may lack its files
                    if (target := self.plan(ESTIMATOR, pair)) not in stale and not self.staleness.problem(target):
                        found |= {name: (target, letter, True) for name, letter in wanted.items()}
        return found

    def _weigh(self, name: str) -> Tree:
        if name == TEMPERATURE:
            return WEIGHING.pack(self._weigher.temperature())
        return WEIGHING.pack(self._weigher.polarisation(self.made.weighting_noise(name)))

    def prepare(self, stale: Sequence[Target]) -> dict[str, Holder]:
        """Make the weights that no estimator holds yet, and return where each map's are. Collective."""
        holders = self.world.once(lambda: self._holders(stale))
        unmade = [name for name, (_, _, made) in holders.items() if not made]
        for name in self.world.share(unmade, "weights", costs=[1 if name == TEMPERATURE else 6 for name in unmade]):
            target, letter, _ = holders[name]
            with blame(f"pairs.{target.key[0]}"):
                target.checkpoints.keep(f"weights{letter}", self._weigh, name)
        return holders

    def estimator(self, pair: str, holders: dict[str, Holder]) -> Estimator:
        def weighing(target: Target, letter: str, made: bool) -> Weighing:
            if made:
                return Weighing.taken_from(self.made.estimator(*target.key), letter)
            return WEIGHING.unpack(*target.checkpoints.read([f"weights{letter}"]))

        parts = {letter: weighing(*holders[name]) for letter, name in self._letters(pair).items()}
        with blame(f"pairs.{pair}"):
            return pair_estimator(self._weigher, parts)
