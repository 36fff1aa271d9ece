"""Sharing work between real ranks."""

import json
import shutil
import subprocess
import sys
from itertools import combinations_with_replacement

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BIN, ENV, ROOT, copy_of, refused, run

from taumpi.engine.load_balance import split_evenly, split_in_order, split_longest_first

SECONDS = st.floats(0.1, 10)


@given(st.lists(SECONDS, max_size=30), st.integers(1, 40))
def test_every_task_is_dealt_once_and_no_rank_is_over_the_mean_by_more_than_a_task(costs, ranks):
    for shares in (split_longest_first(costs, ranks), split_in_order(costs, [0] * len(costs), ranks)):
        assert len(shares) == ranks
        assert sorted(task for share in shares for task in share) == list(range(len(costs)))
        longest = max(sum(costs[task] for task in share) for share in shares)
        assert longest <= sum(costs) / ranks + max(costs, default=0) + 1e-9


@given(st.integers(0, 100), st.integers(1, 40))
def test_equal_tasks_are_split_into_unbroken_runs_of_equal_length(count, ranks):
    shares = split_evenly(count, ranks)
    assert [task for share in shares for task in share] == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@given(st.lists(SECONDS, min_size=1, max_size=9), SECONDS)
def test_no_other_cut_ends_sooner_when_each_three_tasks_share_a_set_up(seconds, set_up):
    def end(shares):
        return max(
            sum(seconds[task] for task in share) + set_up * len({task // 3 for task in share}) for share in shares
        )

    count = len(seconds)
    cuts = combinations_with_replacement(range(count + 1), 2)
    soonest = min(end([range(i), range(i, j), range(j, count)]) for i, j in cuts)
    costs = [cost if task % 3 else cost + set_up for task, cost in enumerate(seconds)]
    set_up_costs = [set_up if task % 3 else 0 for task in range(count)]
    assert end(split_in_order(costs, set_up_costs, 3)) == pytest.approx(soonest)


def test_real_ranks_share_tasks_by_their_cost(tmp_path):
    script = """
import json
from taumpi.engine.ranks import World
world = World()
costs = [3, 2, 5, 1, 2, 6]
mine = ["".join(world.share("abcdef", "toy", costs=costs, set_up_costs=set_up)) for set_up in (None, [0] * 6)]
every = world.gather(mine)
if world.is_root:
    print(json.dumps(every))
"""
    shares = json.loads(run(tmp_path, "python", "-c", script, ranks=3).stdout)
    longest_first, in_order = zip(*shares, strict=True)
    assert longest_first == ("f", "ce", "abd")
    assert in_order == ("ab", "cde", "f")


def test_a_likelihood_made_on_two_ranks_carries_the_failure_of_its_check(small, tmp_path):
    folder = copy_of(small, tmp_path)
    shutil.copy(folder / "a.npy", folder / "b.npy")
    run(folder, "tau-run", "--until", "momento", "--likelihood", "momento", ranks=2)
    warned = run(folder, "python", "-c", "import taumpi; taumpi.load_likelihood('run/pairs/axb/momento.h5')")
    assert "are the same map" in warned.stderr


def test_a_refusal_on_one_rank_of_a_run_is_one_message(small, tmp_path):
    folder = copy_of(small, tmp_path)
    shutil.rmtree(folder / "run/checks")
    (folder / "sitecustomize.py").write_text(
        """
import os
if "PMI_RANK" in os.environ:
    from taumpi.errors import UserError
    from taumpi.stages.check.checker import Checker

    def refuse(*_):
        raise UserError("no")

    Checker.check = refuse
"""
    )
    message = refused(folder, "tau-run", ranks=2, env={"PYTHONPATH": f"{folder}:{ROOT / 'tests'}"})
    assert message.startswith("error: pairs.axb: no")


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
