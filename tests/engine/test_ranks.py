"""Sharing work between real ranks."""

import subprocess
import sys

from hypothesis import given
from hypothesis import strategies as st
from support import BIN, ENV

from taumpi.engine.dealing import balance, consecutive


@given(st.lists(st.floats(0.1, 10), max_size=30), st.integers(1, 40))
def test_every_task_is_dealt_once_and_evenly(costs, ranks):
    runs, shares = consecutive(len(costs), ranks), balance(costs, ranks)
    assert (
        [task for share in runs for task in share]
        == sorted(task for share in shares for task in share)
        == list(range(len(costs)))
    )
    assert max(map(len, runs)) - min(map(len, runs)) <= 1
    assert (
        max(sum(costs[task] for task in share) for share in shares) <= sum(costs) / ranks + max(costs, default=0) + 1e-9
    )


def test_ranks_share_the_cores_between_them():
    script = """
from taumpi.engine.launch import using_threads
from taumpi.engine.ranks import World
with using_threads(World().threads):
    import numpy, threadpoolctl
    print(threadpoolctl.threadpool_info()[0]["num_threads"], end="")
"""
    env = {key: value for key, value in ENV.items() if not key.endswith("NUM_THREADS")}
    cores = subprocess.run(["nproc"], env=env, capture_output=True, text=True, check=True).stdout.strip()
    result = subprocess.run(
        [BIN / "mpiexec", "-n", cores, sys.executable, "-c", script],
        env=env,
        capture_output=True,
        text=True,
        check=True,
    )
    assert result.stdout == "1" * int(cores)
