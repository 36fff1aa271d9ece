"""A variant's likelihood that only narrows the multipoles of a main one. It is cut from that, and shares its checks."""

from dataclasses import dataclass

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.schema import Config
from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.products.kinds import FINE_THEORY, LIKELIHOOD, SIMULATIONS, SPECTRA, THEORY

RANGE_KEYS = ("lmin", "lmax", "pairs")  # in which a narrowed likelihood may differ


@dataclass
class Narrowing:
    """Finds the main likelihood that one of this analysis narrows. The main analysis itself narrows none."""

    config: Config
    plan: Plan
    main_config: Config

    def wider(self, pair: str, name: str) -> Target | None:
        """Return the main analysis's likelihood of the same data and settings, whose multipoles hold this one's."""
        settings = self.config.likelihoods[name]
        main = self.main_config
        if self.plan is self.plan.main or pair not in main.all_pairs or main.theory.r != self.config.theory.r:
            return None
        candidates = main.likelihoods_of(pair)
        same_name_first = sorted(candidates, key=lambda candidate: candidate != name)
        for candidate in same_name_first:
            if self._narrows(settings, candidates[candidate]):
                return self.plan.main(LIKELIHOOD, pair, candidate) if self._has_main_data(pair, settings) else None
        return None

    def widest(self, pair: str, name: str) -> LikelihoodSettings:
        """Return the settings of the likelihood whose checks stand for this one."""
        wider = self.wider(pair, name)
        return self.main_config.likelihoods[wider.key[1]] if wider else self.config.likelihoods[name]

    def _narrows(self, settings: LikelihoodSettings, main_settings: LikelihoodSettings) -> bool:
        is_within = set(self.config.multipoles(settings)) <= set(self.main_config.multipoles(main_settings))
        ignored = dict.fromkeys(RANGE_KEYS)
        return is_within and dict(settings) | ignored == dict(main_settings) | ignored

    def _has_main_data(self, pair: str, settings: LikelihoodSettings) -> bool:
        keys = {THEORY: [], FINE_THEORY: [], SPECTRA: [pair]}
        if settings.from_simulations:
            keys[SIMULATIONS] = [pair]
        try:
            return all(self.plan(kind, *key) == self.plan.main(kind, *key) for kind, key in keys.items())
        except UserError:  # the main analysis lacks a file, or this one does and will say so
            return False
