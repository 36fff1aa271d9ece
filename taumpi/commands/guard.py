"""From an exception on any rank to one message and an exit status."""

import io
import os
import sys
import time
import traceback
from collections.abc import Callable

from taumpi.commands.output import Output
from taumpi.engine.launch import launched, using_threads
from taumpi.engine.ranks import World
from taumpi.errors import UserError

for _stream in (sys.stdout, sys.stderr):
    if isinstance(_stream, io.TextIOWrapper):
        _stream.reconfigure(errors="replace")  # τ and ℓ must not crash a job in an ASCII locale


def _message(error: object) -> str:
    return "error: " + str(error).replace("\n", "\n       ")


def guarded(work: Callable[[World], object], console: Output, *, mpi: bool = True) -> None:
    """Do `work` on every rank. Any failure stops them all: a user's mistake with status 2, a bug with 1."""
    launch = launched()
    if not mpi and launch.rank != 0:
        return
    try:
        world = World(console, mpi=mpi, aborts=True)
    except UserError as error:
        # If the launcher gives no size, the first task cannot tell that MPI has missed the others. The second can.
        if launch.rank == 0 or (launch.rank == 1 and launch.size is None):
            print(_message(error), file=sys.stderr)
        else:
            time.sleep(1)  # a launcher may kill the first task as soon as another fails
        sys.exit(2)

    def stop(message: str, status: int) -> None:
        console.record(message)
        world.abort(message, status)

    try:
        with using_threads(world.threads), console.alone_on_stdout():
            try:
                work(world)
            finally:
                console.conclude()
    except UserError as error:
        stop(_message(error), 2)
    except MemoryError:
        stop(_message("out of memory. Use fewer ranks on a node; tau-run --dry-run estimates the need."), 2)
    except KeyboardInterrupt:
        stop("Interrupted. Run the same command to continue from the finished work.", 130)
    except BrokenPipeError:  # as in `tau-scan | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), console.results.fileno())
        world.abort("", 141)
    except Exception:
        stop(f"rank {world.rank} failed:\n{traceback.format_exc()}", 1)
