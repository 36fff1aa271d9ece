"""A stage of an analysis, and the names from the layers below that stages are written with."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from taumpi.config.schema import Config
from taumpi.engine import services, stage
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.dealing import Effort
from taumpi.engine.plan import Plan, makes
from taumpi.engine.ranks import World
from taumpi.engine.staleness import Staleness
from taumpi.engine.targets import Product, Recipe, SidePart, Target
from taumpi.errors import UserError
from taumpi.products.hdf5 import Tree
from taumpi.report.page import Page

Held: TypeAlias = Callable[[Sequence[Target]], list[Target]]  # picks the targets that are there to be shown


class Service(services.Service):
    config: Config
    plan: Plan


class Stage(Service, stage.Stage):
    to_save_memory = "Lower sky.nside or spectra.lmax"
    needs_pairs, needs_data = False, True

    def before_running_alone(self) -> None:
        if self.needs_pairs and not self.config.pairs:
            raise UserError("the config has no [pairs].")
        if self.needs_data:
            self.config.require_data()

    def illustrate(self, page: Page, held: Held) -> None:
        """Add this stage's figures and tables to the report."""


class View(Stage, stage.View):
    pass
