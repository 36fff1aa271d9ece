"""Whether a target's file can be used, and if not, why."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from taumpi.engine.console import Console
from taumpi.engine.ranks import World
from taumpi.engine.services import Service
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.products.blocks import verify
from taumpi.products.hdf5 import DamagedProduct, read_stamp
from taumpi.products.stamps import Mismatch


class Fault(Enum):
    MISSING, STALE, CORRECTED, DAMAGED = range(4)


@dataclass(frozen=True)
class Problem:
    fault: Fault
    message: str


class Staleness(Service):
    """It remembers the targets that are sound, so that each is read once."""

    world: World
    console: Console

    @cached_property
    def sound(self) -> set[Target]:
        return set()

    def problem(self, target: Target, *, thorough: bool = True) -> Problem | None:
        """Unless `thorough`, the checksums go unread."""
        if target in self.sound:
            return None
        if not target.path.exists():
            return Problem(Fault.MISSING, f"{target.path} has not been made.")
        try:
            mismatch = target.identity.mismatch(read_stamp(target.path))
            if mismatch:
                fault = Fault.CORRECTED if mismatch is Mismatch.CORRECTED else Fault.STALE
                return Problem(fault, f"{target.path} is stale: {mismatch.value}.")
            if thorough:
                verify(target.path)
        except DamagedProduct as error:
            return Problem(Fault.DAMAGED, str(error))
        return None

    def problems(self, targets: Sequence[Target]) -> dict[Target, Problem]:
        """Read targets, a few on each rank. Collective."""
        # The root decides, since a view has told it more than the others know.
        unknown = self.world.once(lambda: [target for target in dict.fromkeys(targets) if target not in self.sound])
        found = dict(zip(unknown, self.world.map(self.problem, unknown, "checking"), strict=True)) if unknown else {}
        self.sound.update(target for target, problem in found.items() if problem is None)
        return {target: problem for target, problem in found.items() if problem}

    def require(self, targets: Sequence[Target]) -> None:
        """Stop unless these targets are whole and up to date. Collective."""
        for target, problem in self.problems(targets).items():
            raise UserError(f"{problem.message}\nMake it with {self.console.how_to_run(target.stage)}.")
