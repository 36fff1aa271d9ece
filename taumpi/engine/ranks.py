"""The ranks of a run: sharing out tasks, and stopping together."""

import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from taumpi.engine.console import Console
from taumpi.engine.dealing import balance, consecutive
from taumpi.engine.launch import connect, threads_of_rank
from taumpi.errors import UserError

if TYPE_CHECKING:
    from taumpi.arrays import Array

T = TypeVar("T")
R = TypeVar("R")
PROGRESS, FAILURE = 1, 2  # message tags


def _place(comm: Any) -> tuple[int, int]:
    return (comm.rank, comm.size) if comm else (0, 1)


class _AnotherRankFailed(BaseException):
    pass


class World:
    """Without a launcher it is one rank. If it `aborts`, its owner answers any exception with `abort`."""

    def __init__(self, console: Console | None = None, *, mpi: bool = True, aborts: bool = False) -> None:
        link: Any = connect() if mpi else (None, None, None)
        self._mpi, self._comm, node = link
        self.rank, self.size = _place(self._comm)
        self.node_rank, self.node_size = _place(node)
        self.is_root, self.threads, self._aborts = self.rank == 0, threads_of_rank(node), aborts
        self.console = console or Console()
        self.console.muted = not self.is_root
        self._ticks = 0  # messages of progress sent, less those received
        self._agreed: BaseException | None = None

    def barrier(self, meanwhile: Callable[[], None] = lambda: None, *, failed: bool = False) -> None:
        """Wait for every rank. This sleeps, where MPI's own barrier would take a core from the others."""
        if self._comm:
            mine, anyone, start = bytearray([failed]), bytearray(1), time.monotonic()
            request = self._comm.Iallreduce(mine, anyone, self._mpi.BOR)
            while not request.Test():
                meanwhile()
                time.sleep(min(0.02, (time.monotonic() - start) / 20))
            if anyone[0] and not failed:
                raise _AnotherRankFailed

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Act as if this were the only rank."""
        among = self._comm, self.rank, self.size, self.is_root
        self._comm, self.rank, self.size, self.is_root = None, 0, 1, True
        try:
            yield
        finally:
            self._comm, self.rank, self.size, self.is_root = among

    def once(self, function: Callable[[], R]) -> R:
        """Call `function` on the root, as if it were the only rank, and give its result to every rank."""
        comm, is_root = self._comm, self.is_root
        with self.alone():
            result: Any = function() if is_root else None
        self.barrier()
        return comm.bcast(result) if comm else result

    def gather(self, item: T) -> list[T]:
        """Return every rank's `item`, on every rank."""
        self.barrier()
        return self._comm.allgather(item) if self._comm else [item]

    def sum_to(self, owner: int, array: "Array") -> None:
        """Sum `array` over the ranks, in place on rank `owner`."""
        if self._comm:
            self.barrier()
            mine = self.rank == owner
            self._comm.Reduce(self._mpi.IN_PLACE if mine else array, array if mine else None, root=owner)

    def share(
        self,
        tasks: Sequence[T],
        label: str,
        *,
        costs: Sequence[float] | None = None,
        picks: Iterable[int] | None = None,
    ) -> Iterator[T]:
        """Yield this rank's tasks, while the root counts everyone's, and wait for the other ranks at the end.

        They are dealt in turn, or by their `costs`, unless each rank brings its own `picks`.
        """
        shares = consecutive(len(tasks), self.size) if costs is None else balance(costs, self.size)
        comm, done, sent = self._comm, 0, []
        if not tasks:
            return

        def count(own: int = 0) -> None:
            nonlocal done
            while own or (comm and self.is_root and comm.iprobe(tag=PROGRESS)):
                if not own:
                    self._ticks -= comm.recv(tag=PROGRESS)
                own, done = 0, done + 1
                show(done)

        with (Console() if self.console.muted else self.console).progress(label, len(tasks)) as show:
            for index in shares[self.rank] if picks is None else picks:
                if comm and comm.iprobe(tag=FAILURE):
                    break
                yield tasks[index]
                if self.is_root:
                    count(own=1)
                else:
                    self._ticks += 1
                    sent.append(comm.isend(1, 0, PROGRESS))
            self.barrier(count)
            while self.is_root and done < len(tasks):
                count()
        if comm:  # no tick of the next tasks may be counted with these
            self._mpi.Request.waitall(sent)
            comm.Barrier()

    def map(self, function: Callable[[T], R], tasks: Sequence[T], label: str) -> list[R]:
        """Return `function` of every task, in order, on every rank. The results must be small."""
        mine = [function(task) for task in self.share(tasks, label)]
        return [result for results in self.gather(mine) for result in results]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave this block together. If one rank raises, all do once their tasks in hand are done, and can go on."""
        own: Exception | None = None
        try:
            yield
            return self.barrier()
        except _AnotherRankFailed:
            pass
        except Exception as error:
            if not self._comm or self._aborts or error is self._agreed:
                raise
            own, bug = error, RuntimeError(f"rank {self.rank} failed:\n{traceback.format_exc()}")
            for other in set(range(self.size)) - {self.rank}:
                self._comm.isend(None, other, FAILURE)
            self.barrier(failed=True)
        told = own and (UserError(str(own)) if isinstance(own, UserError) else bug)
        errors, ticks = zip(*self._comm.allgather((told, self._ticks)), strict=True)
        for tag in [FAILURE] * (sum(map(bool, errors)) - bool(own)) + [PROGRESS] * sum(ticks) * self.is_root:
            self._comm.recv(tag=tag)
        self._comm.Barrier()
        self._ticks, self._agreed = 0, own or next(filter(None, errors))
        raise self._agreed

    def abort(self, message: str, status: int) -> NoReturn:
        """Print `message` and stop every rank at once. If several fail together, one of them speaks."""
        comm = self._comm
        speak = not (comm and comm.iprobe(tag=FAILURE))
        if comm and speak:
            for other in range(self.rank + 1, self.size):
                comm.isend(None, other, FAILURE)
            time.sleep(0.3)
            speak = not any(comm.iprobe(tag=FAILURE) for _ in range(self.size))
        if speak:
            print(message, file=sys.stderr, flush=True)
        if comm:
            time.sleep(0.2 if speak else 5)  # let the launcher pass the message on
            self._mpi.COMM_WORLD.Abort(status)
        sys.exit(status)
