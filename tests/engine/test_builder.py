"""The engine alone, on toy stages."""

import re

import pytest
from engine.toys import LENGTHS, WORDS, builder
from support import ROOT, run, times_of

from taumpi.engine import work
from taumpi.engine.console import Terminal
from taumpi.engine.ranks import World
from taumpi.engine.staleness import Fault
from taumpi.errors import UserError
from taumpi.stages import STAGES


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "text").write_text("a bb ccc dddd")
    return tmp_path


def rebuilt(folder, until=None, **changes):
    before = times_of(folder / "out")
    builder(folder, **changes).run(until)
    return {name for name, time in times_of(folder / "out").items() if before.get(name) != time}


def test_only_what_is_wanted_and_out_of_date_is_made(folder, capsys):
    assert rebuilt(folder, scales={"once": 1}, until="split") == {"words.h5"}
    assert rebuilt(folder) == {"lengths/once.h5", "lengths/twice.h5"} and rebuilt(folder) == set()
    assert rebuilt(folder, scales={"once": 1, "twice": 3}) == {"lengths/twice.h5"}
    (folder / "text").write_text("a bb")
    assert len(rebuilt(folder)) == 3 and capsys.readouterr() == ("", "")
    builder(folder, World(Terminal())).run()
    shown = capsys.readouterr()
    assert shown.out == "total 3\n\n" and "warning: it is a toy\nsplit: up to date\nmeasure: up to date\n" in shown.err


def test_each_fault_has_its_type_whatever_the_path_says(tmp_path):
    (folder := tmp_path / "damaged.h5 is damaged and stale").mkdir()
    (folder / "text").write_text("a")

    def fault(**changes):
        made = builder(folder, **changes)
        return getattr(made.staleness.problem(made.plan(LENGTHS, "once")), "fault", None)

    assert fault() is Fault.MISSING
    builder(folder).run()
    assert fault() is None and fault(scales={"once": 5}) is Fault.STALE
    (stale := builder(folder, scales={"once": 5})).run()
    (folder / "out/lengths/once.h5").write_bytes(b"\x89HDF")
    assert fault() is Fault.DAMAGED
    (damaged := builder(folder)).run()
    assert [any("made again" in text for text in made.console.warnings) for made in (stale, damaged)] == [False, True]


def test_a_stage_alone_needs_its_parents_unless_they_are_light(folder):
    with pytest.raises(UserError, match=r'words.h5 has not been made.\nMake it with `run\(until="split"\)`'):
        builder(folder).run_alone("measure")
    builder(folder, light=True).run_alone("measure")
    assert len(times_of(folder / "out")) == 3
    with pytest.raises(UserError, match=r"no stage .mesure.\. The stages are split, measure, show"):
        builder(folder).run("mesure")


def test_finished_parts_are_kept_until_the_product_is_whole(folder):
    with pytest.raises(UserError, match="ccc is refused"):
        builder(folder, refused="ccc").run()
    (leftover := folder / "out/lengths/.once.h5.123.tmp").touch()
    builder(folder, measured=(measured := []), scales={"once": 1}).run()
    assert measured == ["ccc", "dddd"] and not leftover.exists() and not list(folder.glob("out/**/*.parts"))


def test_estimates_write_nothing_and_too_much_memory_is_refused_at_once(folder, monkeypatch):
    made = builder(folder)
    count, cost = work.estimates(made.plan, made.staleness, work.targets_by_stage(made.plan, None))["measure"]
    assert (count, cost.tasks, cost.seconds) == (2, 6, 4)
    monkeypatch.setenv("TAUMPI_MEMORY_GB", "1")
    with pytest.raises(UserError, match=r"measure needs about 2\.1 GB"):
        builder(folder, memory=2e9).run()
    assert not (folder / "out").exists()


def test_an_error_on_one_rank_is_raised_on_all_and_they_can_go_on(folder):
    script = """
import sys
from engine.toys import builder
for fault in ({"refused": "dddd"}, {"bug": "ccc"}, {"refused": "a", "bug": "dddd"}, {}):
    made = builder(".", scales={"once": 1 + len(fault), **dict.fromkeys(fault, 1)}, **fault)
    try:
        made.run()
        outcome = made.plan.stages["measure"].targets()[0].read()["total"]
    except Exception as error:
        outcome = type(error).__name__
    outcomes = made.world.gather(outcome)
    if made.world.is_root:
        print(*outcomes)
assert not {"scipy", "taumpi.config", "taumpi.sky", "taumpi.stages"} & set(sys.modules)
"""
    result = run(folder, "python", "-c", script, ranks=3, env={"PYTHONPATH": str(ROOT / "tests")})
    refused, bug, both, fine = result.stdout.splitlines()
    assert refused == "UserError UserError UserError" and bug == "RuntimeError ZeroDivisionError RuntimeError"
    assert both.split()[:2] == ["UserError"] * 2 and fine == "10 10 10" and not result.stderr


def test_nothing_in_the_engine_names_a_stage():
    names = re.compile(rf"\b({'|'.join(listed.name for listed in STAGES)})\b(?!=False)", re.IGNORECASE)
    assert [
        (path.name, *found) for path in ROOT.glob("taumpi/engine/*.py") if (found := names.findall(path.read_text()))
    ] == []


def test_a_new_revision_makes_a_product_and_its_children_stale_unless_it_cannot_affect_them(folder, monkeypatch):
    rebuilt(folder)
    monkeypatch.setitem(vars(WORDS), "revision", 2)
    assert rebuilt(folder, unaffected_by=[2]) == set()
    made = builder(folder)
    problem = made.staleness.problem(made.plan(LENGTHS, "once"))
    assert problem.fault is Fault.CORRECTED and "made by an earlier release, and since corrected" in problem.message
    assert len(rebuilt(folder)) == 3 and rebuilt(folder) == set()
