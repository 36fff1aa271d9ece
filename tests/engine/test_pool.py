"""Work that ranks share as they go, and stages that run side by side."""

import json
import re
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, assert_same_product, copy_of, refused, run, settings

from taumpi.engine.dealing import Effort, runs
from taumpi.engine.pool import deal

SECONDS = st.floats(0.1, 10)


@given(st.lists(SECONDS, max_size=60), st.lists(SECONDS, max_size=5), st.integers(1, 20), st.sampled_from([0, 0.3, 5]))
def test_every_task_and_errand_is_dealt_once(seconds, errands, ranks, set_up):
    shares = deal([Effort(own, set_up, place // 4) for place, own in enumerate(seconds)], errands, ranks)
    assert len(shares) == ranks
    assert sorted(task for share in shares for piece in share for task in piece) == [*range(len(seconds + errands))]


@given(st.lists(SECONDS, min_size=1, max_size=9), SECONDS, SECONDS)
def test_no_other_cut_ends_sooner(seconds, set_up, delay):
    def end(cut):
        return max(
            busy + sum(seconds[task] for task in own) + set_up * len({task // 3 for task in own})
            for busy, own in zip((0, delay, 0), cut, strict=True)
        )

    count, efforts = len(seconds), [Effort(own, set_up, place // 3) for place, own in enumerate(seconds)]
    best = min(end([range(i), range(i, j), range(j, count)]) for j in range(count + 1) for i in range(j + 1))
    assert end(runs(efforts, [0, delay, 0])) == pytest.approx(best, abs=1e-5)


def test_a_rank_that_is_held_up_loses_its_tasks_to_the_others(tmp_path):
    script = """
import json, time
from pathlib import Path
from taumpi.engine.dealing import Effort
from taumpi.engine.plan import Plan
from taumpi.engine.pool import Errand, Pool
from taumpi.engine.ranks import World
pool, mine = Pool(plan=Plan(Path("."), None), world=(world := World())), []
def errand():  # far longer than it was said to be: it ends only once another rank has done the last task
    mine.append(["errand", world.rank, world.size])
    while not Path("89").exists():
        time.sleep(0.01)
pool.errands.append(Errand(errand, 0.1))
for task in pool.take(range(90), "toy", [Effort(1, 1, task // 10) for task in range(90)]):
    mine.append(task)
    Path(str(task)).touch(exist_ok=False)
if (every := world.gather(mine)) and world.is_root:
    print(json.dumps(every))
"""
    first, second, (errand, *third) = json.loads(run(tmp_path, "python", "-c", script, ranks=3).stdout)
    assert errand == ["errand", 0, 1] and sorted(first + second + third) == list(range(90)) and 89 not in third
    assert not list(tmp_path.glob(".claims*"))


def with_patch(folder, source):
    (folder / "sitecustomize.py").write_text(
        "import os, pathlib, time\nif 'PMI_RANK' in os.environ:\n"
        "    from taumpi.stages.check import CheckPairs\n    from taumpi.spectra.simulation import Simulator\n" + source
    )
    return {"PYTHONPATH": f"{folder}:{ROOT / 'tests'}"}


def test_simulation_goes_on_while_one_rank_checks(small, tmp_path):
    """Each waits for the other here, so one after the other they would never end."""
    folder = copy_of(small, tmp_path)
    shutil.rmtree(folder / "run/pairs"), shutil.rmtree(folder / "run/checks")
    env = with_patch(
        folder,
        """
    def meet(own, other, function):
        def waiting(*arguments):
            pathlib.Path(own).touch()
            for _ in range(6000):
                if pathlib.Path(other).exists():
                    return function(*arguments)
                time.sleep(0.01)
            raise TimeoutError
        return waiting
    CheckPairs._check = meet("checking", "simulating", CheckPairs._check)
    Simulator.draw = meet("simulating", "checking", Simulator.draw)
""",
    )
    result = run(folder, "tau-run", "--until", "scan", ranks=2, env=env)
    assert result.stdout.count("Checks") == 1 and not re.search("(check|simulate|momento): up to date", result.stderr)
    for product in small.glob("run/**/*.h5"):
        assert_same_product(product, folder / product.relative_to(small)) if product.stem != "scan" else None


def test_a_likelihood_made_beside_its_check_still_carries_the_failure(small, tmp_path):
    folder = copy_of(small, tmp_path)
    shutil.copy(folder / "a.npy", folder / "b.npy")
    result = run(folder, "tau-run", "--until", "momento", "--likelihood", "momento", ranks=2)
    assert "momento: making 1 of 1 products beside other work" in result.stderr
    warned = run(folder, "python", "-c", "import taumpi; taumpi.load_likelihood('run/pairs/axb/momento.h5')")
    assert "are the same map" in warned.stderr


def test_a_mistake_in_an_errand_is_one_message(small, tmp_path):
    folder = copy_of(small, tmp_path)
    shutil.rmtree(folder / "run/pairs"), shutil.rmtree(folder / "run/checks")
    source = "    from taumpi.errors import UserError\n    def refuse(*_): raise UserError('no')\n"
    env = with_patch(folder, source + "    CheckPairs._check = refuse\n")
    assert refused(folder, "tau-run", ranks=2, env=env).startswith("error: pairs.axb: no")


@pytest.mark.parametrize(
    ("networks", "epochs", "beside"), [("{mades=6}", 10, True), ("{mades=1, units=5}," * 9, 1, False)]
)
def test_simlow_is_fitted_beside_networks_only_if_each_takes_as_long(small, tmp_path, networks, epochs, beside):
    folder = copy_of(small, tmp_path)
    (folder / "run/pairs/axb/simlow.h5").unlink()
    words = settings(f'likelihoods.nets={{method="delfi", networks=[{networks}], training.epochs={epochs}}}')
    log = run(folder, "tau-run", "--until", "train", *words, ranks=2).stderr
    assert ("simlow: making 1 of 1 products beside other work" in log) == beside
    assert_same_product(small / "run/pairs/axb/simlow.h5", folder / "run/pairs/axb/simlow.h5")
