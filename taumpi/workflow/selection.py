"""The pairs and likelihoods that a run is about."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from taumpi.config.likelihoods import TableSettings
from taumpi.config.schema import Config
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.errors import UserError, first_few
from taumpi.products.kinds import LIKELIHOOD


@dataclass(frozen=True)
class Request:
    """What the user has asked for, besides the config. No pairs or no likelihoods stands for all."""

    name: str  # of the analysis
    pairs: Sequence[str] = ()
    likelihoods: Sequence[str] = ()
    networks: bool = False  # also show each network of a stack
    variant: str = ""  # the run is about this one alone
    variants: bool = False  # also show the variants' posteriors


def chosen(what: str, asked: Sequence[str], known: Collection[str]) -> list[str]:
    """Return the `asked` names in the config's order, or all the `known` ones if none is. Others are refused."""
    for name in asked:
        if name not in known:
            raise UserError(f"there is no {what} {name}: the config has {', '.join(known) or 'none'}.")
    return [name for name in known if not asked or name in asked]


class Selection:
    """The part of the config that a request covers. A combination counts as a pair."""

    def __init__(self, config: Config, plan: Plan, request: Request, world: World) -> None:
        self._config = config
        self._plan = plan
        self._world = world
        self._left_out: list[Target] = []

        self.described_pairs = chosen("pair", request.pairs, config.all_pairs)  # with data or without
        self.pairs = [] if config.is_forecast else self.described_pairs  # those that have data
        self.combinations = [pair for pair in self.pairs if pair in config.combinations]
        members = [member for pair in self.pairs for member in config.members(pair)]
        self.plain_pairs = list(dict.fromkeys(members))  # with each combination's pairs in its place

        self.maps = dict(config.maps)
        if request.pairs:
            paired = {name for pair in self.described_pairs for name in config.maps_of(pair)}
            self.maps = {name: settings for name, settings in config.maps.items() if name in paired}

        names = chosen("likelihood", request.likelihoods, config.likelihoods)
        self.likelihoods = {name: config.likelihoods[name] for name in names}
        self.tables = {name: table for name, table in self.likelihoods.items() if isinstance(table, TableSettings)}

    def likelihood_targets(self, method: str | None = None) -> list[Target]:
        """Return the likelihoods of every selected pair, or only those of one method."""
        targets = []
        for pair in self.pairs:
            for name, settings in self._config.likelihoods_of(pair).items():
                if name in self.likelihoods and method in (None, settings.method):
                    targets.append(self._plan(LIKELIHOOD, pair, name))
        return [target for target in targets if target not in self._left_out]

    def sampled(self, section: str, name: str, pair: str | None) -> Target:
        """Return the likelihood that a chain's table of the config names. Its pair may be left out if there is one."""
        candidates = [pair] if pair else self._config.all_pairs
        pairs = [candidate for candidate in candidates if name in self._config.likelihoods_of(candidate)]
        if len(pairs) != 1:
            raise UserError(f"{section}.pair must name one of the pairs that have the likelihood {name}.")
        return self._plan(LIKELIHOOD, pairs[0], name)

    def leave_out_unmade(self, *, published: bool = False) -> None:
        """Go on with the likelihoods that have been made, if any have, and name the others. Collective.

        With `published`, a table counts as one that has been made.
        """
        targets = self.likelihood_targets()
        unmade = self._world.on_root(lambda: [target for target in targets if not target.exists()])
        any_is_made = len(unmade) < len(targets) or (published and bool(self.tables))
        if not any_is_made:
            return
        self._left_out = unmade
        for stage in dict.fromkeys(target.stage for target in unmade):
            names = [" ".join(target.key) for target in unmade if target.stage == stage]
            self._world.console.warn(f"left out, as tau-{stage} has not made them: {first_few(names)}.")
