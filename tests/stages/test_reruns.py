"""A rerun must leave what a clean run leaves, whichever key has changed and whichever pairs were run in between."""

import shutil
from contextlib import chdir
from dataclasses import replace
from itertools import combinations, islice
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from analyses import ANALYSES, write_inputs
from config_keys import NEW_CONTENTS, find, keys_to_change, schema_names

import taumpi
from taumpi.config.files import MapFormat
from taumpi.engine.builder import Builder
from taumpi.engine.declarations import ENFORCING_VARIABLE, UndeclaredRead
from taumpi.engine.plan import Plan
from taumpi.errors import UserError
from taumpi.files.maps import read_map
from taumpi.products import kinds
from taumpi.report import posteriors
from taumpi.stages.prepare import Prepare

CHAINS = {"mcmc": kinds.CHAIN, "history": kinds.HISTORY}
# These keys of a chain cannot change it: they cut it short, or say where to find what is fingerprinted itself.
NOT_IN_A_CHAIN = ("max_steps", "pair", "packages_path")


@pytest.fixture(autouse=True)
def no_scan_figure(monkeypatch):
    """It would take a quarter of the time."""
    figure = Mock(savefig=lambda path, **options: path.touch())
    monkeypatch.setattr(posteriors, "posteriors_by_pair", lambda *curves, **options: figure)


def analyse(folder, tree, **options):
    """Run all but the chains and the report. Return the refusal, if there is one, without the folder's name."""
    with chdir(folder):
        try:
            analysis = taumpi.Analysis(tree, **options)
            sources = [*tree["maps"].values(), *tree.get("channels", {}).values()]
            has_data = any("file" in own for own in sources) or "measured" in tree["pairs"]["axb"]
            analysis.run("validate" if "validation" in tree else "scan" if has_data else "forecast")
        except UserError as error:
            return str(error).replace(str(folder), "")
    return None


def contents(path):
    """Return all that a file holds, but for the time that a network took to train."""
    if path.suffix != ".h5":
        return {"bytes": np.frombuffer(path.read_bytes(), np.uint8)}
    found = {}

    def collect(name, node):
        found.update({f"{name}@{key}": value for key, value in node.attrs.items() if key != "cpu_seconds"})
        if isinstance(node, h5py.Dataset):
            found[name] = node[()]

    with h5py.File(path) as file:
        collect("", file)
        file.visititems(collect)
    return found


def assert_holds_all_of(rerun, clean):
    """The rerun may also hold products that are not asked for any more."""
    files = [path for path in clean.rglob("[!.]*") if path.is_file() and path.relative_to(clean).parts[0] != "in"]
    files = [path for path in files if path.name != "taumpi.log"]
    assert files
    for path in files:
        expected, found = contents(path), contents(rerun / path.relative_to(clean))
        assert found.keys() == expected.keys(), path
        for name in expected:
            if name not in ("@fingerprint", "@revisions"):  # equal results under other names would do no harm
                np.testing.assert_array_equal(found[name], expected[name], err_msg=f"{path}: {name}")


@pytest.fixture
def folders(made_once, tmp_path):
    """Return a function from an analysis's name to a folder in which it has been run, and one with its inputs alone."""
    inputs = made_once("tiny inputs", lambda folder: write_inputs(folder, seed=0))

    def make(name):
        def build(folder):
            shutil.copytree(inputs / "in", folder / "in")
            assert analyse(folder, ANALYSES[name]) is None

        for label, source in (("rerun", made_once(f"tiny {name}", build)), ("clean", inputs)):
            shutil.rmtree(tmp_path / label, ignore_errors=True)
            shutil.copytree(source, tmp_path / label)
        return tmp_path / "rerun", tmp_path / "clean"

    return make


@pytest.fixture
def rerun_and_compare(folders, made_once):
    """Return the property itself, as a function of a key. A value that both runs refuse is followed by another."""
    other_inputs = made_once("other tiny inputs", lambda folder: write_inputs(folder, seed=1))

    def compare(key, *, first_run_again=False):
        for value in islice(key.other_values(), 3):
            rerun, clean = folders(key.analysis)
            if first_run_again:
                assert analyse(rerun, ANALYSES[key.analysis]) is None
            if value is NEW_CONTENTS:
                for path in other_inputs.glob("in/" + str(key.value).rpartition("/in/")[2]):
                    for folder in (rerun, clean):
                        shutil.copy2(path, folder / path.relative_to(other_inputs))
            refusal = analyse(clean, key.set_to(value))
            assert analyse(rerun, key.set_to(value)) == refusal
            if refusal is None:
                return assert_holds_all_of(rerun, clean)

    return compare


def test_the_tiny_analyses_can_change_every_key_of_the_schema():
    """If a new key is missing, give it a value in one of tests/analyses.py's configs."""
    covered = set().union(*(key.schema_names for key in keys_to_change()))
    assert schema_names() - covered == set()


@pytest.mark.every_key
@pytest.mark.parametrize("key", keys_to_change(), ids=str)
def test_a_rerun_equals_a_clean_run(rerun_and_compare, key):
    rerun_and_compare(key)


@pytest.mark.parametrize("key", [key for key in keys_to_change() if key.path[0] in CHAINS], ids=str)
def test_a_chain_is_stale_once_one_of_its_keys_changes(folders, key):
    def fingerprint(tree):
        try:
            return taumpi.Analysis(tree)._context().plan(CHAINS[key.path[0]]).fingerprint
        except UserError as error:
            return str(error)

    with chdir(folders(key.analysis)[1]):
        is_stale = fingerprint(key.set_to(next(key.other_values()))) != fingerprint(ANALYSES[key.analysis])
    assert is_stale or key.path[1] in NOT_IN_A_CHAIN


def take_out(monkeypatch, product, change):
    """Make `change` to every recipe of one kind of product, after the recipe has consulted what it likes."""
    target_of = Plan._target

    def forgetful(plan, stage, kind, key, recipe):
        return target_of(plan, stage, kind, key, change(recipe) if kind == product else recipe)

    monkeypatch.setattr(Plan, "_target", forgetful)


def parents_only_read(recipe):
    return replace(recipe, parents=(), reads=[*recipe.parents, *recipe.reads])


def without(name):
    return lambda recipe: replace(recipe, settings={k: v for k, v in recipe.settings.items() if k != name})


@pytest.mark.parametrize(
    ("label", "product", "change"),
    [
        ("prepared:sky.pixel_window", kinds.SIMULATED, without("pixel_window")),
        ("prepared:seed", kinds.NOISE, lambda recipe: replace(recipe, side_part=None)),
        ("degraded:maps.a.beam.path", kinds.DEGRADED, without("beam")),
        ("prepared:maps.b.noise.covariance.path", kinds.ESTIMATOR, parents_only_read),
    ],
    ids=["key", "seed", "file", "parent"],
)
def test_the_property_fails_when_a_recipe_lacks_an_input(rerun_and_compare, monkeypatch, label, product, change):
    key = find(label)
    rerun_and_compare(key)
    take_out(monkeypatch, product, change)
    monkeypatch.delenv(ENFORCING_VARIABLE)
    with pytest.raises(AssertionError, match="Arrays are not equal"):
        rerun_and_compare(key, first_run_again=True)


@pytest.mark.parametrize(
    ("change", "unread"),
    [
        (lambda recipe: replace(recipe, parents=recipe.parents[:1]), r"noise/b\.h5"),
        (lambda recipe: replace(recipe, reads=()), r"theory\.h5"),
    ],
)
def test_reading_an_undeclared_product_is_an_error(folders, monkeypatch, change, unread):
    rerun, _ = folders("prepared")
    shutil.rmtree(rerun / "out/pairs")
    take_out(monkeypatch, kinds.ESTIMATOR, change)
    take_out(monkeypatch, kinds.SPECTRA, lambda recipe: replace(recipe, reads=()))
    with pytest.raises(UndeclaredRead, match=unread):
        analyse(rerun, ANALYSES["prepared"])


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda stage: stage.config.simulations.block, "the key simulations.block"),
        (lambda stage: stage.sky.geometry, "the key spectra.estimate"),  # its first read, even from a cache
        (lambda stage: read_map("in/c.npy", MapFormat()), "in/c.npy"),
    ],
)
def test_reading_an_undeclared_key_or_file_is_an_error(folders, monkeypatch, read, message):
    _, clean = folders("pairs")
    monkeypatch.setattr(Prepare, "_degrade", lambda stage, target: read(stage))
    with pytest.raises(UndeclaredRead, match=message):
        analyse(clean, ANALYSES["pairs"])


@pytest.mark.parametrize("name", ANALYSES)
def test_each_product_declares_its_own_inputs_and_leans_on_no_neighbours(folders, monkeypatch, name):
    """A stage makes many products at once, and may then read what any of them declares. Here it makes them singly."""
    together, singly = folders(name)
    build = Builder._build
    monkeypatch.setattr(Builder, "_build", lambda builder, stale: [build(builder, [target]) for target in stale])
    assert analyse(singly, ANALYSES[name]) is None
    assert_holds_all_of(singly, together)


PAIRS = ["axb", "cxd", "bxc", "both"]


@pytest.mark.parametrize(
    "pairs",
    [
        pytest.param(pairs, marks=[] if pairs == ("cxd",) else pytest.mark.every_key)
        for count in (1, 2)
        for pairs in combinations(PAIRS, count)
    ],
    ids="+".join,
)
def test_some_pairs_first_and_then_all(folders, pairs):
    rerun, clean = folders("pairs")
    tree = ANALYSES["pairs"]
    corrected = tree | {"maps": {name: own | {"noise": {"white_uk_arcmin": 40}} for name, own in tree["maps"].items()}}
    for asked in (pairs, ()):
        for folder in (rerun, clean):
            assert analyse(folder, corrected, pairs=asked) is None
        assert_holds_all_of(rerun, clean)
        shutil.rmtree(clean / "out")


def test_a_stale_parent_is_refused_when_it_is_read(folders):
    with chdir(folders("pairs")[0]):
        plan = taumpi.Analysis(ANALYSES["pairs"], overrides=["maps.a.noise.white_uk_arcmin=1"])._context().plan
        assert plan(kinds.NOISE, "b").read()["stage"] == "noise"
        with pytest.raises(UserError, match=r"noise/a\.h5 is stale: the settings or inputs have changed"):
            plan(kinds.NOISE, "a").read()


def _numbers():
    """Return the keys that take a number."""
    return [key for key in keys_to_change() if type(next(key.other_values())) in (int, float)]


@pytest.mark.every_key
@pytest.mark.parametrize("key", _numbers(), ids=str)
def test_an_absurd_number_is_refused_by_name_unless_it_can_do_no_harm(folders, key):
    for number in (1e200, 10**30, -(10**30), float("nan"), float("inf")):
        try:
            taumpi.Analysis(key.set_to(number))
        except UserError as error:
            assert str(key.path[-1]) in str(error)
        else:
            analyse(folders(key.analysis)[0], key.set_to(number))  # this lets through no exception but a refusal


def test_an_edit_to_a_file_that_camb_reads_remakes_the_theory_within_one_process(tmp_path):
    def ee_with(helium):
        rows = [(ombh2, extra, helium) for ombh2 in (0.01, 0.02, 0.03, 0.04) for extra in (-1, 0, 1, 2)]
        np.savetxt(tmp_path / "helium.txt", rows, header="ombh2 DeltaN Yp^BBN")
        camb = ANALYSES["pairs"]["theory"]["camb"] | {"bbn_predictor": str(tmp_path / "helium.txt")}
        theory = {"tau": {"min": 0.06, "max": 0.06, "step": 0.005}, "camb": camb}
        taumpi.Analysis({"theory": theory}, output=tmp_path / "out").run_stage("theory")
        return contents(tmp_path / "out/theory.h5")["fiducial/EE"][2:30]

    assert np.abs(ee_with(0.35) / ee_with(0.25) - 1).max() > 0.01
