"""How this process was launched: its link to MPI, and its share of the cores.

mpi4py is imported only here and only under a launcher, because initialising MPI can hang on a login node.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from taumpi.engine.hosts import watch_hosts
from taumpi.errors import UserError

# The variables in which launchers give a task's rank and, if they do, the number of tasks.
# mpiexec comes before srun: inside a job it may start itself with srun, whose variables then count the nodes.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", None),  # Hydra's, when it talks to the tasks over a port
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", None),
    ("PMI_RANK", None),
    ("PALS_RANKID", None),
    ("ALPS_APP_PE", None),
)
MPIEXEC = ("PMI_ID", "MPI_LOCALRANKID", "OMPI_COMM_WORLD_RANK", "PALS_RANKID", "ALPS_APP_PE")  # srun sets none of these
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",  # Apple's Accelerate
)


class Launch(NamedTuple):
    """What a launcher has told this process."""

    rank: int
    size: int | None  # None if the launcher does not say


ALONE = Launch(rank=0, size=1)


@dataclass(frozen=True)
class Connection:
    """This process's link to MPI."""

    mpi: Any  # mpi4py's module
    comm: Any  # a communicator of all the ranks, which no other library uses
    node: Any  # that of the ranks on this node


def _typed_at_a_prompt() -> bool:
    """Say whether srun's variables are those of an interactive shell, as in `srun -n4 --pty bash`.

    Only its first task reads what is typed, so a command started there is alone.
    """
    environment = os.environ
    is_first_task_of_a_terminal = "SLURM_PTY_PORT" in environment and environment.get("SLURM_PROCID") == "0"
    if not is_first_task_of_a_terminal or environment.keys() & MPIEXEC:
        return False
    if hasattr(sys, "ps1"):  # Python's own prompt
        return True
    try:  # a later srun inherits the variable above, and names its own task
        words = Path(f"/proc/{environment['SLURM_TASK_PID']}/cmdline").read_bytes().rstrip(b"\0").split(b"\0")
    except (KeyError, OSError):
        return True
    options = [word for before, word in pairwise(words) if before not in (b"--rcfile", b"--init-file")]
    is_shell = words[0].endswith((b"sh", b"tmux", b"screen"))
    return is_shell and all(word.startswith(b"-") for word in options)  # it has no script and no command


def launched() -> Launch:
    """Return this process's place according to its launcher. Without one it is alone."""
    if _typed_at_a_prompt():
        return ALONE
    for rank, size in LAUNCHERS:
        if os.environ.get(rank, "").isdecimal() and (size is None or size in os.environ):
            return Launch(int(os.environ[rank]), int(os.environ[size]) if size else None)
    return ALONE


@cache
def connect() -> Connection | None:
    """Start MPI, unless this process is alone."""
    stated = launched()
    if stated.size == 1:
        return None
    os.environ.setdefault("MPIR_CVAR_SUPPRESS_ABORT_MESSAGE", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise UserError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}).\n"
            "Load your site's MPI module, or install taumpi with its `mpich` extra."
        ) from None
    if stated.size not in (None, MPI.COMM_WORLD.size) or stated.rank >= MPI.COMM_WORLD.size:
        name, version = MPI.get_vendor()
        raise UserError(
            f"the launcher started {stated.size or 'several'} tasks, but {name} {'.'.join(map(str, version))} sees "
            f"{MPI.COMM_WORLD.size}: the launcher does not match the MPI library.\n"
            "Use the mpiexec that came with this library, or give srun the right --mpi= (srun --mpi=list)."
        )
    comm = MPI.COMM_WORLD.Dup()
    node: Any = comm.Split_type(MPI.COMM_TYPE_SHARED)
    node.Barrier()
    if node.rank == 0:
        _unlink_shared_memory()
    watch_hosts(comm, node, MPI.COMM_WORLD.Abort)  # MPICH tells the launcher of no other communicator's abort
    return Connection(MPI, comm, node)


def _unlink_shared_memory() -> None:
    """Remove the name of the segment that MPICH made for this run; the ranks keep their mapping of it.

    A killed run would leave the segment behind. MPICH names it after the job, so when SLURM requeues that job
    on the same node, MPI would start from the dead run's messages and fail.
    """
    with suppress(OSError), open("/proc/self/maps") as maps:
        for path in set(re.findall(r"(/dev/shm/mpich_shm_\w+)$", maps.read(), re.MULTILINE)):
            os.unlink(path)


def threads_of_rank(node: Any) -> int:
    """Give each rank of a node its share of the cores, unless OMP_NUM_THREADS says how many."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    cores_of_each_rank = node.allgather(cores) if node else [cores]
    ranks_on_these_cores = sum(1 for other_cores in cores_of_each_rank if cores & other_cores)
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return max(1, len(cores) // ranks_on_these_cores)


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Hold the numerical libraries to so many threads within this block."""
    with ExitStack() as undo:
        for name in THREAD_VARIABLES:
            if name in os.environ:
                undo.callback(os.environ.update, {name: os.environ[name]})
            else:
                undo.callback(os.environ.pop, name)
            os.environ[name] = str(threads)
        if "numpy" in sys.modules:  # too late for the variables alone
            from threadpoolctl import threadpool_limits

            undo.enter_context(threadpool_limits(threads))
        yield
