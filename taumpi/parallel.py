"""Everything that involves MPI: sharing out tasks, threads, the progress bar and stopping together.

mpi4py is imported only under a launcher, because initialising MPI can hang on a login node.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from taumpi.errors import UserError

if TYPE_CHECKING:
    from taumpi.arrays import Array

T = TypeVar("T")
R = TypeVar("R")

# (size, rank) as launchers export them. mpiexec comes first: inside a job it may start itself with srun.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
OTHER_LAUNCHERS = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
PROGRESS, FAILURE = 1, 2  # message tags


def launched() -> tuple[int, int] | None:
    """Return (size, rank) according to the launcher, or None if none states them."""
    for size, rank in LAUNCHERS:
        if size in os.environ and rank in os.environ:
            return int(os.environ[size]), int(os.environ[rank])
    return None


def balance(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Deal tasks to ranks, dearest first, each to the rank with the least work so far."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [0.0] * ranks
    for task in sorted(range(len(costs)), key=lambda i: -costs[i]):
        rank = loads.index(min(loads))
        shares[rank].append(task)
        loads[rank] += costs[task]
    return [sorted(share) for share in shares]


def consecutive(count: int, ranks: int) -> list[range]:
    """Cut `count` tasks into one unbroken run a rank, so that neighbours can share their set-up."""
    return [range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks)) for rank in range(ranks)]


def _unlink_shared_memory() -> None:
    """Remove the name of the segment that MPICH made for this run; the ranks keep their mapping of it.

    A killed run would leave the segment behind. MPICH names it after the job, so when SLURM requeues that job
    on the same node, MPI would start from the dead run's messages and fail.
    """
    with suppress(OSError), open("/proc/self/maps") as maps:
        for path in set(re.findall(r"(/dev/shm/mpich_shm_\w+)$", maps.read(), re.MULTILINE)):
            os.unlink(path)


class World:
    """The ranks of this run. Without a launcher it is one rank and MPI is not loaded."""

    def __init__(self, *, mpi: bool = True) -> None:
        self._comm: Any = None
        self.rank, self.size, self.node_rank, self.node_size = 0, 1, 0, 1
        stated = launched()
        if mpi and (stated[0] > 1 if stated else any(name in os.environ for name in OTHER_LAUNCHERS)):
            self._connect(stated)
        self.threads = self._choose_threads()

    def _connect(self, stated: tuple[int, int] | None) -> None:
        os.environ.setdefault("MPIR_CVAR_SUPPRESS_ABORT_MESSAGE", "1")
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise UserError(
                f"no MPI library could be loaded ({str(error).splitlines()[0]}).\n"
                "Load your site's MPI module, or install taumpi with its `mpich` extra."
            ) from None
        comm = MPI.COMM_WORLD
        if stated and comm.size != stated[0]:
            name, version = MPI.get_vendor()
            raise UserError(
                f"the launcher started {stated[0]} tasks, but {name} {'.'.join(map(str, version))} sees "
                f"{comm.size}: the launcher does not match the MPI library. Nothing was written.\n"
                "Use the mpiexec that came with this library, or give srun the right --mpi= (srun --mpi=list)."
            )
        self._mpi, self._comm = MPI, comm
        self._node: Any = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank, self.size = comm.rank, comm.size
        self.node_rank, self.node_size = self._node.rank, self._node.size
        self._node.Barrier()
        if self.node_rank == 0:
            _unlink_shared_memory()

    def _choose_threads(self) -> int:
        """Give each rank its share of the cores, unless OMP_NUM_THREADS says how many."""
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
        rivals = sum(bool(cores & other) for other in self._node.allgather(cores)) if self._comm else 1
        asked = os.environ.get("OMP_NUM_THREADS", "")
        threads = int(asked) if asked.isdigit() and int(asked) > 0 else max(1, len(cores) // rivals)
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
        if "numpy" in sys.modules:  # too late for the variables alone
            from threadpoolctl import threadpool_limits

            threadpool_limits(threads)
        return threads

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def barrier(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Wait for every rank. This sleeps, where MPI's own barrier would take a core from the others."""
        if self._comm:
            request, start = self._comm.Ibarrier(), time.monotonic()
            while not request.Test():
                meanwhile()
                time.sleep(min(0.02, (time.monotonic() - start) / 20))

    def once(self, function: Callable[[], R]) -> R:
        """Call `function` on the root, and give its result to every rank."""
        result: Any = function() if self.is_root else None
        self.barrier()
        return self._comm.bcast(result) if self._comm else result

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

    def share(self, tasks: Sequence[T], label: str, *, costs: Sequence[float] | None = None) -> Iterator[T]:
        """Yield this rank's tasks under one progress bar, and wait for the other ranks at the end."""
        shares = consecutive(len(tasks), self.size) if costs is None else balance(costs, self.size)
        if not tasks:
            return
        progress = _Progress(self._comm, self.is_root, len(tasks), label)
        for index in shares[self.rank]:
            yield tasks[index]
            progress.tick()
        self.barrier(progress.collect)
        progress.finish()

    def map(self, function: Callable[[T], R], tasks: Sequence[T], label: str) -> list[R]:
        """Return `function` of every task, in order, on every rank. The results must be small."""
        mine = [function(task) for task in self.share(tasks, label)]
        return [result for results in self.gather(mine) for result in results]

    def fail(self, message: str, status: int) -> NoReturn:
        """Print `message` and stop every rank. If several fail together, one of them speaks."""
        speak = True
        if self._comm:
            comm = self._comm
            speak = not comm.iprobe(tag=FAILURE)
            if speak:
                for other in range(self.rank + 1, self.size):
                    comm.isend(None, other, FAILURE)
                time.sleep(0.3)
                speak = not any(comm.iprobe(tag=FAILURE) for _ in range(self.size))
        if speak:
            print(message, file=sys.stderr, flush=True)
        if self._comm:
            time.sleep(0.2 if speak else 5)  # let the launcher pass the message on
            self._comm.Abort(status)
        sys.exit(status)


class _Progress:
    """One bar on the root, fed by a message from each rank for each finished task."""

    def __init__(self, comm: Any, is_root: bool, total: int, label: str) -> None:
        self.comm, self.total, self.done = comm, total, 0
        self.sent: list[Any] = []
        self.bar: Any = None
        if is_root:
            from tqdm import tqdm

            interval = 0.2 if sys.stderr.isatty() else 20  # a job's log needs few lines
            self.bar = tqdm(
                total=total, desc=label, mininterval=interval, miniters=1, delay=interval, ncols=80, smoothing=0
            )

    def tick(self) -> None:
        if self.bar is None:
            self.sent.append(self.comm.isend(None, 0, PROGRESS))
        else:
            self._advance()
            self.collect()

    def _advance(self) -> None:
        self.done += 1
        self.bar.update()

    def collect(self) -> None:
        while self.bar is not None and self.comm and self.done < self.total and self.comm.iprobe(tag=PROGRESS):
            self.comm.recv(tag=PROGRESS)
            self._advance()

    def finish(self) -> None:
        for request in self.sent:
            request.wait()
        if self.bar is not None:
            while self.done < self.total:
                self.collect()
            self.bar.close()
        if self.comm:  # no tick of the next bar may reach this one
            self.comm.Barrier()
