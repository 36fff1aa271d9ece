"""Long work that the ranks share as they go, with other stages' errands among it.

Tasks are dealt by their expected times, and a rank that finishes early takes over the end of another's share. A rank
claims a piece by creating a file, which is atomic on every shared file system, and needs no answer from a busy rank.
"""

import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from taumpi.engine.dealing import Effort, balance, pieces, runs
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.services import Service
from taumpi.products.writing import writing
from taumpi.tracing import untraced

T = TypeVar("T")
NEIGHBOURS = 8  # the ranks whose shares one may take from


@dataclass(frozen=True)
class Errand:
    """Work that one rank does as if it were alone."""

    run: Callable[[], None]
    seconds: float


def deal(efforts: Sequence[Effort], errands: Sequence[float], ranks: int) -> list[list[range]]:
    """Return each rank's pieces. The errands, given in seconds, are numbered after the tasks."""
    if not any(own.set_up for own in efforts):
        costs = [*(own.seconds for own in efforts), *errands]
        return [[range(task, task + 1) for task in share] for share in balance(costs, ranks)]
    shares = balance(errands, ranks)[::-1]  # the root, which shows the progress, is the last to get one
    own_runs = runs(efforts, [sum(errands[errand] for errand in share) for share in shares])
    return [
        [range(len(efforts) + errand, len(efforts) + errand + 1) for errand in share] + pieces(run, efforts)
        for share, run in zip(shares, own_runs, strict=True)
    ]


def _claim(claims: Path, piece: range) -> bool:
    with writing(claims):
        try:
            (claims / str(piece.start)).touch(exist_ok=False)
        except FileExistsError:
            return False
    return True


class Pool(Service):
    plan: Plan
    world: World

    @cached_property
    def errands(self) -> list[Errand]:
        """The next `take` runs these, and empties the list."""
        return []

    @cached_property
    def watchers(self) -> list[Callable[[], None]]:
        """The root calls these between its tasks."""
        return []

    def _clear(self) -> None:
        for folder in self.plan.family[""].output.glob(".claims-*"):
            shutil.rmtree(folder, ignore_errors=True)

    def _new_claims(self) -> Path:
        """The name is never used twice, since another host may remember an earlier folder's contents."""
        self._clear()
        with writing(folder := self.plan.family[""].output / f".claims-{uuid.uuid4().hex}"):
            folder.mkdir()
        return folder

    def _picks(self, claims: Path, shares: list[list[range]], has_set_up: bool) -> Iterator[int]:
        rank, size = self.world.rank, self.world.size
        for piece in shares[rank]:
            yield from piece if _claim(claims, piece) else ()
        for theirs in (shares[(rank + step) % size] for step in range(1, min(size, 1 + NEIGHBOURS))):
            for place in reversed(range(len(theirs))):
                # Its owner would finish a piece that it is about to start before this rank had set up.
                is_next = place == 0 or (claims / str(theirs[place - 1].start)).exists()
                if (has_set_up and is_next) or not _claim(claims, theirs[place]):
                    break
                yield from theirs[place]

    def take(self, tasks: Sequence[T], label: str, efforts: Sequence[Effort]) -> Iterator[T]:
        """Yield the tasks that fall to this rank, which differ from run to run. Collective."""
        world, errands = self.world, self.errands.copy()
        if world.size == 1 or not (tasks or errands):
            yield from world.share(tasks, label)
            return
        self.errands.clear()
        shares = deal(efforts, [errand.seconds for errand in errands], world.size)
        picks = self._picks(world.once(self._new_claims), shares, any(own.set_up for own in efforts))
        for place in world.share(range(len(tasks) + len(errands)), label, picks=picks):
            if place < len(tasks):
                yield tasks[place]
            else:
                with world.alone():
                    errands[place - len(tasks)].run()
            for watcher in self.watchers if world.is_root else ():
                with untraced():
                    watcher()
        world.once(self._clear)
