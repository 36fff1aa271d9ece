"""The pairs and likelihoods that a run is about."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from taumpi.config.likelihoods import TableSettings
from taumpi.errors import UserError
from taumpi.stages.shared.base import Service, Target, World
from taumpi.stages.shared.kinds import LIKELIHOOD


@dataclass(frozen=True)
class Choice:
    """What the user has asked for, besides the config. No pairs or no likelihoods stands for all."""

    name: str  # of the analysis
    pairs: Sequence[str] = ()
    likelihoods: Sequence[str] = ()
    networks: bool = False  # also show each network of a stack
    variant: str = ""  # the run is about this one alone
    variants: bool = False  # also show the variants' posteriors


def chosen(what: str, asked: Sequence[str], known: Collection[str]) -> list[str]:
    for name in asked:
        if name not in known:
            raise UserError(f"there is no {what} {name}: the config has {', '.join(known) or 'none'}.")
    return [name for name in known if not asked or name in asked]


class Selection(Service):
    choice: Choice
    world: World

    def __init__(self, **received: object) -> None:
        super().__init__(**received)
        self.described = chosen("pair", self.choice.pairs, self.config.all_pairs)
        self.pairs = [] if self.config.is_forecast else self.described  # those that have data
        names = chosen("likelihood", self.choice.likelihoods, self.config.likelihoods)
        self.likelihoods = {name: self.config.likelihoods[name] for name in names}
        paired = {name for pair in self.described for name in self.config.maps_of(pair)}
        self.maps = {name: own for name, own in self.config.maps.items() if name in paired or not self.choice.pairs}
        self.tables = {name: own for name, own in self.likelihoods.items() if isinstance(own, TableSettings)}
        self.combinations = [pair for pair in self.pairs if pair in self.config.combinations]
        self.members = list(dict.fromkeys(member for pair in self.pairs for member in self.config.members(pair)))
        self._unmade: list[Target] = []

    def likelihood_targets(self, method: str | None = None) -> list[Target]:
        names = [name for name, settings in self.likelihoods.items() if method in (None, settings.method)]
        keys = [(pair, name) for pair in self.pairs for name in names if name in self.config.likelihoods_of(pair)]
        return [target for key in keys if (target := self.plan(LIKELIHOOD, *key)) not in self._unmade]

    def sampled(self, section: str, name: str, pair: str | None) -> Target:
        """Return the likelihood that a chain's table of the config names. Its pair may be left out if there is one."""
        pairs = [own for own in ([pair] if pair else self.config.all_pairs) if name in self.config.likelihoods_of(own)]
        if len(pairs) != 1:
            raise UserError(f"{section}.pair must name one of the pairs that have the likelihood {name}.")
        return self.plan(LIKELIHOOD, pairs[0], name)

    def leave_out_unmade(self, *, published: bool = False) -> None:
        """Go on with the likelihoods that have been made, if any have, and name the others. Collective.

        With `published`, a table counts as one that has been made.
        """
        targets = self.likelihood_targets()
        unmade = self.world.once(lambda: [target for target in targets if not target.path.exists()])
        if len(unmade) < len(targets) + (published and bool(self.tables)):
            self._unmade = unmade
            for stage in dict.fromkeys(target.stage for target in unmade):
                names = [" ".join(target.key) for target in unmade if target.stage == stage]
                more = f" and {len(names) - 3} more" * (len(names) > 3)
                self.world.console.warn(f"left out, as tau-{stage} has not made them: {', '.join(names[:3])}{more}.")
