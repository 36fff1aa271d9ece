"""Whether a target's file can be used, and if not, why."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.products.blocks import verify
from taumpi.products.hdf5 import DamagedProduct, read_stamp
from taumpi.products.stamps import Mismatch


class Fault(Enum):
    """What can be wrong with a target's file."""

    MISSING = auto()
    STALE = auto()  # its settings or inputs have changed
    CORRECTED = auto()  # a later release has corrected its result
    DAMAGED = auto()


@dataclass(frozen=True)
class Problem:
    """A fault of one target, with the sentence that tells the user of it."""

    fault: Fault
    message: str


class Staleness:
    """Judges targets' files. It remembers the sound ones, so that each is read once."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.sound: set[Target] = set()

    def problem(self, target: Target, *, thorough: bool = True) -> Problem | None:
        """Return what is wrong with a target, or None if nothing is. Unless `thorough`, the checksums go unread."""
        if target in self.sound:
            return None
        if not target.exists():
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
        """Return the problem of each target that has one. The ranks share the reading. Collective."""
        # The root decides what is still unknown, since a view has told it more than the others know.
        unknown = self.world.on_root(lambda: [target for target in dict.fromkeys(targets) if target not in self.sound])
        if not unknown:
            return {}
        problems = {}
        for target, problem in zip(unknown, self.world.map(self.problem, unknown, "checking"), strict=True):
            if problem is None:
                self.sound.add(target)
            else:
                problems[target] = problem
        return problems

    def require(self, targets: Sequence[Target]) -> None:
        """Stop unless these targets are whole and up to date. Collective."""
        problems = self.problems(targets)
        if problems:
            target, problem = next(iter(problems.items()))
            raise UserError(f"{problem.message}\nMake it with {self.world.console.how_to_run(target.stage)}.")
