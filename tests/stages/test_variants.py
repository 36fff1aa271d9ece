"""Variants of the small analysis."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_product, copy_of, datasets, refused, run, settings, times_of

import taumpi
from taumpi.config.overrides import override, parts_of
from taumpi.config.variants import changes

VARIANTS = """
[variants.lmin_4]
"likelihoods.momento.lmin" = 4
likelihoods.simlow.lmin = 4

[variants.mask]
only.likelihoods = ["momento"]
sky.polarisation_mask.galactic_fsky = 0.6

[variants."mask, $again$"]
only.likelihoods = ["momento"]
"sky.polarisation_mask" = { galactic_fsky = 0.6 }
"likelihoods.momento.lmax" = 5

[variants.noisier]
only.likelihoods = ["momento"]
maps.a.noise.white_uk_arcmin = 72

[variants.nothing]
title = "The same"
"""


def with_variants(small, destination, text=VARIANTS):
    folder = copy_of(small, destination)
    (folder / "taumpi.toml").write_text((folder / "taumpi.toml").read_text() + text)
    return folder


@pytest.fixture(scope="module")
def varied(made_once, small):
    return (
        made_once("varied", lambda base: run(with_variants(small, base), "tau-run", "--until", "scan", ranks=2))
        / "copy"
    )


def scan(folder, *words):
    return {
        (row["variant"], row["likelihood"]): row for row in json.loads(run(folder, "tau-scan", "--json", *words).stdout)
    }


def test_a_variant_makes_only_what_it_changes(varied, small):
    now, before = times_of(varied / "run"), times_of(small / "run")
    assert all(now[name] == time for name, time in before.items() if name != "scan.h5")
    own = {
        name: set(times_of(varied / "run/variants" / name)) for name in ("lmin_4", "mask", "mask, $again$", "noisier")
    }
    assert own["lmin_4"] == {
        f"{place}/axb/{name}.h5" for place in ("pairs", "comparisons/tau") for name in ("momento", "simlow")
    }
    assert "noise/a.h5" in own["noisier"] and "noise/b.h5" not in own["noisier"]
    assert "pairs/axb/estimator.h5" in own["mask"] - own["mask, $again$"]
    assert not (varied / "run/variants/nothing").exists()
    assert "making" not in run(varied, "tau-run", "--until", "compare", "--verbose").stderr


def test_a_variant_is_the_analysis_with_its_keys_set(varied, small, tmp_path):
    plain, found = copy_of(small, tmp_path), scan(varied, "--variants")
    for name, keys in {
        "lmin_4": settings("likelihoods.momento.lmin=4", "likelihoods.simlow.lmin=4"),
        "mask": [*settings("sky.polarisation_mask.galactic_fsky=0.6"), "--likelihood", "momento"],
    }.items():
        run(plain, "tau-run", "--until", "train", *keys)
        for (_, likelihood), row in scan(plain, *keys).items():
            own = found[name, likelihood]
            assert (own["mean"], own["std"]) == pytest.approx((row["mean"], row["std"]), rel=1e-9)
            assert (
                own["shift"] == pytest.approx(row["mean"] - found[None, likelihood]["mean"])
                and own["trust"] == "passed"
            )
    assert_same_product(plain / "run/pairs/axb/spectra.h5", varied / "run/variants/mask/pairs/axb/spectra.h5")


def test_variants_are_listed_only_when_asked_for(varied):
    assert set(scan(varied)) == {(None, "simlow"), (None, "momento")}
    assert set(scan(varied, "--variant", "mask")) == {("mask", "momento")}
    found = scan(varied, "--variants", "--likelihood", "simlow")
    assert [variant for variant, _ in found] == [None, "lmin_4", "nothing"] and found["nothing", "simlow"]["shift"] == 0
    assert "variants.nothing changes none" in run(varied, "tau-scan", "--variants").stderr
    assert "there is no variant masks" in refused(varied, "tau-scan", "--variant", "masks")
    analysis = taumpi.Analysis(varied / "taumpi.toml", likelihoods="simlow")
    assert [row["shift"] for row in analysis.shifts()] == [found["lmin_4", "simlow"]["shift"], 0]
    alone = taumpi.Analysis(varied / "taumpi.toml", variant="lmin_4")
    assert alone.likelihood(likelihood="momento").lmin == 4 and alone.output == varied / "run/variants/lmin_4"


def test_a_shift_has_the_scatter_that_nested_data_imply(varied):
    """An efficient estimate from part of the data differs from the whole's with the difference of their variances."""
    found = scan(varied, "--variants")
    truth = np.geomspace(0.025, 0.2, 600)
    whole = datasets(varied / "run/comparisons/tau/axb/momento.h5")["simulated"]
    for name in ("lmin_4", "mask"):
        part = datasets(varied / f"run/variants/{name}/comparisons/tau/axb/momento.h5")["simulated"]
        near = abs(np.log(truth / found[name, "momento"]["mean"])) < 0.4
        scatter = found[name, "momento"]["expected_scatter"]
        assert scatter == pytest.approx(np.std((part - whole)[near]), rel=0.2)
        # The difference of two variances is noisy. Were the skies not the same, the scatter would be ten errors out.
        gained = ((part - truth) ** 2 - (whole - truth) ** 2)[near]
        assert scatter**2 == pytest.approx(gained.mean(), abs=4 * gained.std() / np.sqrt(len(gained)))
    assert found["noisier", "momento"]["expected_scatter"] is None  # its noise is another's


def test_the_report_has_one_table_and_one_plot(varied, tmp_path):
    folder = copy_of(varied, tmp_path)
    run(folder, "tau-report", "--likelihood", "momento")
    names = [line.split(",")[2] for line in (folder / "run/report/variants.csv").read_text().splitlines()]
    assert names == ["variant", "(main)", "lmin_4", "mask", '"mask', "noisier"]
    assert (folder / "run/report/variants.pdf").stat().st_size and r"\$again\$" in (
        folder / "run/report/variants.tex"
    ).read_text()
    assert "variants.nothing changes none" in (folder / "run/report/index.html").read_text()


def test_the_stages_one_by_one_make_the_variants_too(varied, small, tmp_path):
    folder = with_variants(small, tmp_path)
    assert "variants.mask is not up to date" in run(folder, "tau-scan", "--variants").stderr
    for stage in ("prepare", "noise", "theory", "spectra", "check", "simlow", "momento", "compare"):
        run(folder, f"tau-{stage}")
    assert scan(folder, "--variants") == scan(varied, "--variants")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"likelihoods.momento.lmn" = 4', "variants.x: likelihoods.momento.lmn is not a known key. Did you mean lmin"),
        ('"likelihoods.momento.lmax" = 40', "variants.x: likelihoods.momento.lmax = 40 is above"),
        ('output = "elsewhere"', "variants.x: a variant cannot set output"),
        ("variants.y.seed = 1", "cannot set variants"),
        ("seed = 1\n[variants.X]\nseed = 2", "variants.X would share a folder with x"),
        ('only.pairs = ["bxa"]', "only.pairs names 'bxa'"),
        ("only.pair = []", "only.pair is not a known key"),
        ('"a b" = 1', "'a b' cannot be set"),
        ('"sky.nside.low" = 1', "variants.x: sky.nside.low cannot be set"),
        ('maps.a.file = "gone.npy"', r"variants.x.maps.a.file: .*gone.npy cannot be read"),
    ],
)
def test_a_wrong_variant_is_refused_by_name_before_any_work(small, tmp_path, text, message):
    folder = with_variants(small, tmp_path, f"[variants.x]\n{text}\n")
    before = times_of(folder)
    assert re.search(message, refused(folder, "tau-run")) and times_of(folder) == before


def test_a_variant_that_cannot_run_may_be_left_out(small, tmp_path):
    text = (
        '[variants.x]\nonly.if_present = true\nmaps.a.file = "gone.npy"\n[variants.y]\nlikelihoods.momento.lmax = 5\n'
    )
    stderr = run(
        with_variants(small, tmp_path, text),
        "tau-run",
        "-v",
        "--until",
        "momento",
        *settings("likelihoods.momento.lmin=6"),
    ).stderr
    assert re.search("left out. variants.x.maps.a.file: .*gone.npy", stderr) and "variants.y is left out" in stderr


def test_a_variant_in_a_dict_takes_arrays(small, tmp_path):
    folder, mask = copy_of(small, tmp_path), np.arange(192) < 150
    keys = {
        "variants.north": {"sky.polarisation_mask": mask, "validation.tau": np.array([0.05]), "validation.skies": 10}
    }
    taumpi.Analysis(folder / "taumpi.toml", overrides=keys, likelihoods="momento").run("validate")
    assert datasets(folder / "run/variants/north/pairs/axb/estimator.h5")["geometry/polarisation_mask"].sum() == 150
    assert (folder / "run/variants/north/pairs/axb/validation/momento.h5").exists()


@given(st.lists(st.text("ab.\"' =é", min_size=1, max_size=4), min_size=2, max_size=4), st.integers())
def test_a_key_means_the_same_quoted_or_nested(parts, value):
    parts, nested, trees = ["maps", *parts], value, []
    for name in reversed(parts):
        nested = {name: nested}
    dotted = ".".join(json.dumps(name, ensure_ascii=False) for name in parts)
    for table in (nested, {dotted: value}):
        trees.append(tree := {})
        for path, item in changes(table):
            override(tree, path, item)
    assert parts_of(dotted) == parts and trees == [nested, nested]
