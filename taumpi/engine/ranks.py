"""The ranks of a run: sharing out tasks, and stopping together."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from taumpi.engine.console import Console
from taumpi.engine.launch import connect, threads_of_rank
from taumpi.engine.load_balance import split_evenly, split_in_order, split_longest_first
from taumpi.errors import UserError

if TYPE_CHECKING:
    from taumpi.arrays import Array

T = TypeVar("T")
R = TypeVar("R")

PROGRESS_TAG = 1  # of the message by which a rank tells the root of a finished task
FAILURE_TAG = 2  # of the message by which it tells the others to stop

# A waiting rank sleeps for this share of the time that it has waited, so it wakes late by at most that share.
SLEEP_SHARE = 0.05
LONGEST_SLEEP = 0.02  # seconds
# When ranks abort, these seconds let their messages arrive before the launcher ends them all.
TO_HEAR_OTHER_FAILURES = 0.3
TO_PASS_THE_MESSAGE_ON = 0.2
TO_LET_ANOTHER_SPEAK = 5.0


class _AnotherRankFailed(BaseException):
    """Takes a rank out of its work. It is no Exception, so that nothing but `World.together` catches it."""


class World:
    """The MPI ranks of a run. Without a launcher, or without `mpi`, it is one rank.

    A method that is called *collective*, here and in the stages, must be called by every rank. If the world `aborts`,
    its owner answers any exception with `abort`.
    """

    def __init__(self, console: Console | None = None, *, mpi: bool = True, aborts: bool = False) -> None:
        connection = connect() if mpi else None
        self._mpi: Any = connection.mpi if connection else None
        self._comm: Any = connection.comm if connection else None
        self._aborts = aborts
        self.node_rank = connection.node.rank if connection else 0
        self.node_size = connection.node.size if connection else 1
        self.threads = threads_of_rank(connection.node if connection else None)
        self.console = console or Console()
        self.console.muted = not self.is_root
        self._unread_progress = 0  # messages of progress that this rank has sent, less those that it has received
        self._agreed_error: BaseException | None = None

    @property
    def rank(self) -> int:
        """This process's number, from 0."""
        return self._comm.rank if self._comm else 0

    @property
    def size(self) -> int:
        """The number of ranks."""
        return self._comm.size if self._comm else 1

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0, which prints and does the serial work."""
        return self.rank == 0

    def barrier(self, meanwhile: Callable[[], None] = lambda: None, *, failed: bool = False) -> None:
        """Wait for every rank. This sleeps, where MPI's own barrier would take a core from the others."""
        if not self._comm:
            return
        this_rank_failed = bytearray([failed])
        any_rank_failed = bytearray(1)
        start = time.monotonic()
        request = self._comm.Iallreduce(this_rank_failed, any_rank_failed, self._mpi.BOR)
        while not request.Test():
            meanwhile()
            time.sleep(min(LONGEST_SLEEP, SLEEP_SHARE * (time.monotonic() - start)))
        if any_rank_failed[0] and not failed:
            raise _AnotherRankFailed

    def on_root(self, function: Callable[[], R]) -> R:
        """Call `function` on the root, as if that were the only rank, and give its result to every rank. Collective."""
        comm = self._comm
        result: Any = None
        if self.is_root:
            self._comm = None
            try:
                result = function()
            finally:
                self._comm = comm
        self.barrier()
        return comm.bcast(result) if comm else result

    def gather(self, item: T) -> list[T]:
        """Return every rank's `item`, on every rank. Collective."""
        self.barrier()
        return self._comm.allgather(item) if self._comm else [item]

    def sum_to(self, owner: int, array: "Array") -> None:
        """Sum `array` over the ranks, in place on rank `owner`. Collective."""
        if not self._comm:
            return
        self.barrier()
        if self.rank == owner:
            self._comm.Reduce(self._mpi.IN_PLACE, array, root=owner)
        else:
            self._comm.Reduce(array, None, root=owner)

    def share(
        self,
        tasks: Sequence[T],
        label: str,
        *,
        costs: Sequence[float] | None = None,
        set_up_costs: Sequence[float] | None = None,
    ) -> Iterator[T]:
        """Yield this rank's tasks, and at the end wait for the other ranks. The root shows the progress. Collective.

        Every rank must give the same `costs`. Without them the tasks are taken to cost alike. With `set_up_costs` too,
        neighbouring tasks share their set-up, and so stay together: see `split_in_order`.
        """
        if not tasks:
            return
        if costs is None:
            shares = split_evenly(len(tasks), self.size)
        elif set_up_costs is not None:
            shares = split_in_order(costs, set_up_costs, self.size)
        else:
            shares = split_longest_first(costs, self.size)

        comm = self._comm
        done = 0
        sends = []

        def count_other_ranks() -> None:
            nonlocal done
            while comm and self.is_root and comm.iprobe(tag=PROGRESS_TAG):
                comm.recv(tag=PROGRESS_TAG)
                self._unread_progress -= 1
                done += 1
                show_progress(done)

        console = Console() if self.console.muted else self.console
        with console.progress(label, len(tasks)) as show_progress:
            for index in shares[self.rank]:
                if comm and comm.iprobe(tag=FAILURE_TAG):
                    break
                yield tasks[index]
                if self.is_root:
                    done += 1
                    show_progress(done)
                    count_other_ranks()
                else:
                    self._unread_progress += 1
                    sends.append(comm.isend(None, 0, PROGRESS_TAG))
            self.barrier(count_other_ranks)
            while self.is_root and done < len(tasks):
                count_other_ranks()
        if comm:  # no progress of the next tasks may be counted with these
            self._mpi.Request.waitall(sends)
            comm.Barrier()

    def map(self, function: Callable[[T], R], tasks: Sequence[T], label: str) -> list[R]:
        """Return `function` of every task, in order, on every rank. The results must be small. Collective."""
        results = [function(task) for task in self.share(tasks, label)]
        return [result for of_one_rank in self.gather(results) for result in of_one_rank]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave this block together. If one rank raises, all do once their tasks in hand are done, and can go on."""
        error_here: Exception | None = None
        error_for_others: Exception | None = None
        try:
            yield
            self.barrier()
            return
        except _AnotherRankFailed:
            pass
        except Exception as error:
            if not self._comm or self._aborts or error is self._agreed_error:
                raise
            error_here = error
            if isinstance(error, UserError):
                error_for_others = UserError(str(error))
            else:
                error_for_others = RuntimeError(f"rank {self.rank} failed:\n{traceback.format_exc()}")
            for other in range(self.size):
                if other != self.rank:
                    self._comm.isend(None, other, FAILURE_TAG)
            self.barrier(failed=True)
        first_error = self._exchange_errors(error_for_others)
        self._agreed_error = error_here or first_error
        raise self._agreed_error

    def _exchange_errors(self, error: Exception | None) -> Exception:
        """Return the error of the first rank that failed, and receive every message that is still under way."""
        errors = [each for each in self._comm.allgather(error) if each is not None]
        unread_progress = sum(self._comm.allgather(self._unread_progress))
        failures_of_others = len(errors) if error is None else len(errors) - 1
        for _ in range(failures_of_others):
            self._comm.recv(tag=FAILURE_TAG)
        if self.is_root:
            for _ in range(unread_progress):
                self._comm.recv(tag=PROGRESS_TAG)
        self._comm.Barrier()
        self._unread_progress = 0
        return errors[0]

    def abort(self, message: str, status: int) -> NoReturn:
        """Print `message` and stop every rank at once. If several fail together, the lowest of them speaks."""
        comm = self._comm
        speaks = not (comm and comm.iprobe(tag=FAILURE_TAG))
        if comm and speaks:
            for higher_rank in range(self.rank + 1, self.size):
                comm.isend(None, higher_rank, FAILURE_TAG)
            time.sleep(TO_HEAR_OTHER_FAILURES)
            speaks = not any(comm.iprobe(tag=FAILURE_TAG) for _ in range(self.size))
        if speaks:
            print(message, file=sys.stderr, flush=True)
        if comm:
            time.sleep(TO_PASS_THE_MESSAGE_ON if speaks else TO_LET_ANOTHER_SPEAK)
            self._mpi.COMM_WORLD.Abort(status)
        sys.exit(status)
