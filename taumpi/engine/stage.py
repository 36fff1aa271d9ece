"""What the engine asks of a stage."""

from pathlib import Path
from typing import ClassVar

from taumpi.engine.console import Console, Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import Plan
from taumpi.engine.pool import Pool
from taumpi.engine.ranks import World
from taumpi.engine.services import Service
from taumpi.engine.targets import Target


class Stage(Service):
    """Besides these methods, a stage has a recipe, marked with `makes`, for each kind of product."""

    plan: Plan
    world: World
    console: Console
    pool: Pool
    to_save_memory = "Ask for less"  # the advice when one rank alone needs too much
    makes_its_parents = False  # even when it is run alone
    pooled = False  # its long work goes through `pool.take`, which can run other stages' errands too
    piecemeal = False  # one rank can build any one target as such an errand

    def targets(self) -> list[Target]:
        """Return what the stage is asked for. Their ancestors follow from the recipes."""
        return []

    def wanted(self) -> bool:
        """Say whether a whole run makes these targets even if no later stage needs them."""
        return True

    def before_running_alone(self) -> None:
        """Collective."""

    def cost(self, target: Target) -> Cost:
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
        return Summary()


class View(Stage):
    """A stage that only presents products. It runs on one rank, every time, and takes no lock."""

    awaits: ClassVar[tuple[str, ...]] = ()  # later stages that change what it presents, and so go first in a whole run

    def present(self) -> None:
        raise NotImplementedError
