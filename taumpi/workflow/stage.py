"""The base classes of an analysis's stages."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from taumpi.engine import stage as engine
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.report.page import Page
from taumpi.workflow.context import Context

# A function that returns those of some targets which are up to date, and so can be shown.
Available: TypeAlias = Callable[[Sequence[Target]], list[Target]]


class Stage(engine.Stage):
    """A stage of an analysis. It takes whatever else it needs from the context, in its own `__init__`."""

    to_save_memory = "Lower sky.nside or spectra.lmax"
    needs_pairs = False  # its command refuses a config without pairs
    needs_data = True  # its command refuses a config that describes only noise

    def __init__(self, context: Context) -> None:
        super().__init__(context.plan, context.world)
        self.context = context
        self.config = context.config
        self.selection = context.selection

    def before_running_alone(self) -> None:
        if self.needs_pairs and not self.config.pairs:
            raise UserError("the config has no [pairs].")
        if self.needs_data:
            self.config.require_data()

    def illustrate(self, page: Page, available: Available) -> None:
        """Add this stage's figures and tables to the report."""


class View(Stage, engine.View):
    """A stage of an analysis that only presents products."""
