"""An analysis among its variants."""

from dataclasses import dataclass

from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.engine.services import Services
from taumpi.stages.shared.base import Service, Target, UserError
from taumpi.stages.shared.kinds import FINE_THEORY, LIKELIHOOD, SIMULATIONS, SPECTRA, THEORY


@dataclass(frozen=True)
class Family:
    members: dict[str, Services]  # of the main analysis under "", and of each variant
    sections: list[str] | None = None  # of the config, in which this variant sets keys

    def asks_for(self, section: str) -> bool:
        """A variant is validated, or sampled, only if it sets a key of that section."""
        return self.sections is None or section in self.sections


class Ranges(Service):
    """A variant's likelihood that only narrows the multipoles of a main one is cut from it, and shares its checks."""

    family: Family

    def wider(self, pair: str, name: str) -> Target | None:
        """Return the main analysis's likelihood of the same data and settings, whose multipoles hold this one's."""
        main, own = self.family.members[""][Ranges], self.config.likelihoods[name]
        if main is self or pair not in main.config.all_pairs or main.config.theory.r != self.config.theory.r:
            return None
        theirs, unset = main.config.likelihoods_of(pair), {"lmin": None, "lmax": None, "pairs": None}
        sources = {THEORY: [], FINE_THEORY: [], SPECTRA: [pair]} | (
            {SIMULATIONS: [pair]} if own.from_simulations else {}
        )
        for other in sorted(theirs, key=lambda other: other != name):
            within = set(self.config.multipoles(own)) <= set(main.config.multipoles(theirs[other]))
            if within and dict(own) | unset == dict(theirs[other]) | unset:
                try:
                    same = all(self.plan(kind, *key) == main.plan(kind, *key) for kind, key in sources.items())
                except UserError:  # the main analysis lacks a file, or this one does and will say so
                    return None
                return main.plan(LIKELIHOOD, pair, other) if same else None
        return None

    def widest(self, pair: str, name: str) -> LikelihoodSettings:
        """Return the settings of the likelihood whose checks stand for this one."""
        if wider := self.wider(pair, name):
            return self.family.members[""][Ranges].config.likelihoods[wider.key[1]]
        return self.config.likelihoods[name]
