"""Combinations of pairs, and the consistency of pairs and methods, on mock maps at Nside 4."""

import json
from itertools import combinations

import numpy as np
import pytest
from lab import Lab, dust, power
from support import ROOT, assert_same_product, copy_of, refused, run, settings, times_of

import taumpi
from taumpi.inference.criteria import judge
from taumpi.inference.scan import posteriors
from taumpi.products.hdf5 import read_product, read_stamp
from taumpi.spectra.weights import InverseCovarianceWeighting

NOISE = {"a": 110, "b": 130, "c": 150, "d": 200}  # µK·arcmin
PAIRS = [f"{first}x{second}" for first, second in combinations(NOISE, 2)]
CONFIG = f"""
output = "run"
mock = true
sky = {{ nside = 4, pixel_window = false, polarisation_mask.galactic_fsky = 0.8 }}
theory.tau.step = 0.005
spectra.estimate = ["EE", "BB"]
simulations = {{ realisations = 600, block = 200 }}
combinations.all.pairs = {PAIRS}
likelihoods.momento.method = "momento"
likelihoods.simlow = {{ method = "simlow", pairs = ["all"] }}
likelihoods.pixel = {{ method = "pixel", pairs = ["all"] }}
"""
CONFIG += "".join(f'pairs.{pair}.maps = ["{pair[0]}", "{pair[2]}"]\n' for pair in PAIRS)
CONFIG += "".join(
    f'maps.{name} = {{ file = "{name}.npy", prepared = true, noise.white_uk_arcmin = {level} }}\n'
    for name, level in NOISE.items()
)
MOMENTO = "--likelihood", "momento"


@pytest.fixture(scope="module")
def four(made_once, theory_file, theory):
    def build(folder):
        lab = Lab(folder, theory_file, theory, seed=0, nside=4)
        sky = lab.sky()
        for name, level in NOISE.items():
            np.save(folder / f"{name}.npy", sky + lab.field(power(level)))
        (folder / "taumpi.toml").write_text(CONFIG)
        (folder / "run").mkdir(exist_ok=True)
        (folder / "run/theory.h5").write_bytes(theory_file.read_bytes())
        run(folder, "tau-run", "--until", "compare")

    return made_once("four", build)


def opened(folder, **overrides):
    return taumpi.Analysis(folder / "taumpi.toml", overrides=overrides)


def test_a_combination_stands_wherever_a_pair_does(four, tmp_path, undrawn):
    analysis = opened(folder := copy_of(four, tmp_path))
    found = {(own.pair, own.likelihood): own for own in analysis.posteriors()}
    assert {own.trust for own in found.values()} == {"passed"}
    assert found["all", "momento"].std < min(found[pair, "momento"].std for pair in PAIRS)
    assert found["all", "simlow"].mean == pytest.approx(found["all", "momento"].mean, abs=0.003)
    assert {"independence", "consistency", "pair_consistency", "method_consistency", "difference"} <= {
        check.name for check in analysis.checks("all") if check.verdict == "passed"
    }
    errors = read_product(folder / "run/pairs/all/spectra.h5")["tau_error"]
    assert errors["all_statistics"] <= errors["combined"] < 1.005 * errors["all_statistics"]
    assert analysis.spectra("all")["EE"].shape == (6,) and analysis.likelihood("all", "pixel").lmax == 7
    run(folder, "tau-report", "--pair", "all", "--pair", "axb", *MOMENTO)
    assert {"mock-shares-all.csv", "mock-differences.tex"} <= {path.name for path in (folder / "run/report").iterdir()}


def test_the_combination_is_calibrated_and_the_plain_product_is_not(four, tmp_path, theory):
    folder, asked = copy_of(four, tmp_path), settings("validation={tau=[0.06], skies=3000}")
    rows = json.loads(run(folder, "tau-validate", "--json", "--pair", "all", *asked).stdout)
    assert [row["verdict"] for row in rows] == ["calibrated"] * 3
    # tau-compare's skies are the same for every pair, so the pairs' likelihoods can be multiplied on them.
    truth, analysis = np.geomspace(0.025, 0.2, 600), opened(folder)
    curves = {
        pair: analysis.likelihood(pair, "momento").scan(
            read_product(folder / f"run/comparisons/skies/{pair}.h5")["skies"]
        )
        for pair in [*PAIRS, "all"]
    }
    inner = (truth > 0.04) & (truth < 0.13)
    ranks = posteriors(theory.tau, sum(curves[pair] for pair in PAIRS)).rank(truth)[inner]
    assert judge(np.array([]), [], ranks).word == "miscalibrated"
    errors = {pair: (posteriors(theory.tau, own).mean - truth)[inner] for pair, own in curves.items()}
    rivals = [*(errors[pair] for pair in PAIRS), np.mean([errors[pair] for pair in PAIRS], axis=0)]
    assert np.mean(errors["all"] ** 2) < min(np.mean(rival**2) for rival in rivals)


def test_each_map_is_weighed_once_and_ranks_change_nothing(four, tmp_path, monkeypatch):
    folder, calls, weigh = copy_of(four, tmp_path), [], InverseCovarianceWeighting.polarisation
    monkeypatch.setattr(InverseCovarianceWeighting, "polarisation", lambda *given: calls.append(1) or weigh(*given))
    for ranks, count in ((None, 4), (2, 4)):
        for path in [*folder.glob("run/pairs/*/[es][sp]*.h5"), *folder.glob("run/comparisons/*/**/all*.h5")]:
            path.unlink()
        run(folder, "tau-run", "--until", "compare", *MOMENTO, ranks=ranks)
        assert len(calls) == count
        for name in ("pairs/all/estimator.h5", "pairs/all/spectra.h5", "comparisons/skies/all.h5"):
            assert_same_product(folder / "run" / name, four / "run" / name)


def test_measured_spectra_combine_as_their_maps_do(four, tmp_path):
    folder, analysis, tables = copy_of(four, tmp_path), opened(four), {}
    for pair in PAIRS:
        own = analysis.spectra(pair)
        np.savetxt(folder / f"{pair}.txt", np.transpose([own["ell"], own["EE"], own["BB"]]), header="ell Cl_EE Cl_BB")
        tables[f"pairs.{pair}.measured"] = f"{pair}.txt"
    measured = opened(folder, **tables, likelihoods={"momento": {"method": "momento"}}).run("momento")
    np.testing.assert_allclose(measured.spectra("all")["EE"], analysis.spectra("all")["EE"], rtol=1e-8)
    assert measured.posterior("all").trust == "unchecked"


def test_maps_that_are_not_independent_are_refused_by_name(four, tmp_path):
    folder = copy_of(four, tmp_path)
    before = times_of(folder)
    declared = settings("maps.b.part_of=a", f"combinations.all.pairs={PAIRS}")
    assert "maps a and b are not independent, since b is part of a" in refused(folder, "tau-run", *declared)
    assert "maps a and d are not independent" in refused(folder, "tau-run", *settings("maps.d.file=a.npy"))
    assert times_of(folder) == before
    # d is the mean of a and of a set that the config does not know.
    lab = Lab(folder, None, None, seed=1, nside=4)
    np.save(folder / "d.npy", np.load(folder / "a.npy") + lab.field(power(NOISE["a"])) / 4)
    assert "maps a and d are not independent" in refused(
        folder, "tau-run", *settings("maps.d.noise.white_uk_arcmin=110")
    )


def test_a_template_that_several_maps_share_is_in_their_joint_noise(four, tmp_path):
    """a and c are never crossed, and both hold half of one template's noise. b and d are clean."""
    folder, lab = copy_of(four, tmp_path), Lab(tmp_path, None, None, seed=2, nside=4)
    np.save(folder / "t.npy", (foreground := dust(lab)) + lab.field(power(600)))
    keys = {"templates.t": {"file": "t.npy", "prepared": True, "noise": {"white_uk_arcmin": 600}}}
    for name in "ac":
        np.save(folder / f"{name}.npy", (np.load(folder / f"{name}.npy") * 1.0 + foreground / 3))
        keys |= {f"maps.{name}.clean_with": ["t"], f"maps.{name}.coefficients.polarisation.t": 0.5}
        keys[f"maps.{name}.noise.raw"] = True
    keys |= {"combinations.all.pairs": ["axb", "bxc"], "validation": {"tau": [0.06], "skies": 3000}}
    keys["likelihoods"] = {"momento": {"method": "momento"}}
    analysis = taumpi.Analysis(folder / "taumpi.toml", overrides=keys, pairs="all").run("momento")
    assert analysis.run_stage("validate").validation().verdict == "calibrated"
    modes = read_product(folder / "run/pairs/all/estimator.h5")["modes"]["noise"]
    correlation = modes["EA,EC"].diagonal() / np.sqrt(modes["EA,EA"].diagonal() * modes["EC,EC"].diagonal())
    expected = 300**2 / np.sqrt((300**2 + (1.5 * NOISE["a"]) ** 2) * (300**2 + (1.5 * NOISE["c"]) ** 2))
    np.testing.assert_allclose(correlation, expected, rtol=0.02)
    assert "EA,EB" not in modes


def test_the_expected_scatter_is_that_of_new_maps(four, theory):
    """Skies and noise from healpy go through the two pairs' own estimators."""
    from taumpi.products.layouts import ESTIMATOR

    rows = json.loads(run(four, "tau-compare", "--json", *MOMENTO).stdout)
    (row,) = (row for row in rows if (row["first"]["pair"], row["second"]["pair"]) == ("axb", "axc"))
    analysis, lab, means = opened(four), Lab(None, None, theory, seed=3, nside=4), []
    found = [analysis.posterior(pair, "momento") for pair in ("axb", "axc")]
    assert len(rows) == 21 and row["difference"] == pytest.approx(found[0].mean - found[1].mean, abs=1e-5)
    skies = np.array([lab.sky((found[0].mean + found[1].mean) / 2) for _ in range(300)])
    maps = {name: skies + [lab.field(power(NOISE[name])) for _ in skies] for name in "abc"}
    for other in "bc":
        estimator = ESTIMATOR.unpack(read_product(four / f"run/pairs/ax{other}/estimator.h5"))
        pixels = (maps[name][..., estimator.geometry.polarisation_mask].reshape(300, -1) for name in ("a", other))
        spectra = estimator.unmixing.estimate(*map(estimator.weigh, "AB", [None] * 2, pixels))
        means.append(posteriors(theory.tau, analysis.likelihood(f"ax{other}", "momento").scan(spectra)).mean)
    assert row["expected_scatter"] == pytest.approx(np.std(means[0] - means[1]), rel=0.2)
    assert row["expected_scatter"] < 0.8 * np.hypot(found[0].std, found[1].std)


def test_pairs_that_disagree_fail_and_their_files_say_so(four, tmp_path, theory):
    """Each pair has a sky of its own, so its own checks pass. A combination says that they are one."""
    folder, lab = copy_of(four, tmp_path), Lab(None, None, theory, seed=4, nside=4)
    for names, tau in (("ab", 0.05), ("cd", 0.12)):
        sky = lab.sky(tau)
        for name in names:
            np.save(folder / f"{name}.npy", sky + lab.field(power(NOISE[name])))
    apart = settings('pairs={axb.maps=["a","b"], cxd.maps=["c","d"]}', 'likelihoods={momento.method="momento"}')
    joined, product = settings('combinations.all.pairs=["axb", "cxd"]'), folder / "run/pairs/axb/momento.h5"
    run(folder, "tau-run", "--until", "compare", "--strict", *apart, *joined, status=3)
    scan = {
        row["pair"]: row["failed_checks"]
        for row in json.loads(run(folder, "tau-scan", "--json", *apart, *joined).stdout)
    }
    assert scan["axb"] == scan["cxd"] == ["pair_consistency"] and "consistency" in scan["all"]
    with pytest.warns(taumpi.TrustWarning, match="pair_consistency"):
        taumpi.load_likelihood(product)
    checks = json.loads(run(folder, "tau-check", "--json", "--pair", "axb", *apart, *joined).stdout)
    assert [check["check"] for check in checks if check["verdict"] == "failed"] == ["pair_consistency"]
    # Without it nothing links them: the difference is shown and not judged, and the files are cleared.
    result = run(folder, "tau-run", "--until", "compare", "--strict", *apart)
    assert "combinations.all is left out" in result.stderr and "not tested" in result.stdout
    assert not read_stamp(product)["failed_checks"]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [(["axb"], "at least 2"), (["axb", "axe"], "'axe', which is not in [pairs]"), (["axb", "axb"], "count twice")],
)
def test_a_wrong_list_of_pairs_is_refused(four, pairs, message):
    assert message in refused(four, "tau-run", *settings(f"combinations.all.pairs={pairs}"))


@pytest.mark.parametrize("name", ["axb", "AxB", "ALL"])
def test_a_combination_cannot_take_the_folder_of_another(four, name):
    assert "share a folder" in refused(four, "tau-run", *settings(f"combinations.{name}.pairs=['axb', 'cxd']"))


def test_planck_with_wmap_is_narrower_than_planck_alone(tmp_path, theory_file):
    """The real spectra, at Nside 8 and so to ℓ = 15. A prototype with f_sky gave 0.0569 ± 0.0062 to ℓ = 29."""
    (tmp_path / "theory.h5").write_bytes(theory_file.read_bytes())
    keys = {"sky.nside": 8, "spectra.lmax": 15, "theory.tau.step": 0.005, "variants": {}}
    config = ROOT / "configs/planck-wmap-ee.toml"
    analysis = taumpi.Analysis(config, output=tmp_path, overrides=keys, likelihoods="momento_ee").run("momento")
    together, alone = analysis.posterior("all"), analysis.posterior("100x143")
    assert together.mean == pytest.approx(0.057, abs=0.002) and together.std < 0.96 * alone.std
