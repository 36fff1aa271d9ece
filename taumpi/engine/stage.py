"""What the engine asks of a stage."""

from pathlib import Path
from typing import ClassVar

from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target


class Stage:
    """One step of a run, which makes some kinds of product.

    Besides these methods, a stage has a recipe for each kind of product: a method that is marked with `makes`.
    """

    doing = ""  # what the user is told while it works, as in "Counting the words"
    to_save_memory = "Ask for less"  # the advice when one rank alone needs too much
    makes_its_parents = False  # even when it is run alone

    def __init__(self, plan: Plan, world: World) -> None:
        self.plan = plan
        self.world = world
        self.console = world.console

    def targets(self) -> list[Target]:
        """Return what the stage is asked for. Their ancestors follow from the recipes."""
        return []

    def wanted(self) -> bool:
        """Say whether a whole run makes these targets even if no later stage needs them."""
        return True

    def before_running_alone(self) -> None:
        """Get ready for a run of this stage's own command, or refuse it. Collective."""

    def cost(self, target: Target) -> Cost:
        """Estimate the time, memory and disk that one target takes."""
        return Cost()

    def build(self, stale: list[Target]) -> None:
        """Write these targets, whose parents in earlier stages are up to date. Collective."""
        raise NotImplementedError

    def exported_files(self, target: Target) -> list[Path]:
        """Return the files that stand beside a product, in a form for other programs."""
        return []

    def export_again(self, target: Target) -> None:
        """Write a product's `exported_files` from what it has stored. On the root alone."""
        raise NotImplementedError

    def finish(self) -> None:
        """Do what must follow the stage even if nothing was stale. On the root alone."""

    def summary(self, targets: list[Target]) -> Summary:
        """Return what is printed of these finished targets. On the root alone."""
        return Summary()


class View(Stage):
    """A stage that only presents products. It runs on one rank, every time, and takes no lock."""

    awaits: ClassVar[tuple[str, ...]] = ()  # later stages that change what it presents, and so go first in a whole run

    def present(self) -> None:
        """Print or write the view."""
        raise NotImplementedError
