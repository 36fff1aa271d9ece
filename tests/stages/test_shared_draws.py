"""tau-simulate with shared draws, and with independent ones where the estimator amplifies any jitter."""

import json

import h5py
import healpy as hp
import numpy as np
import pytest
from lab import Lab, power, white
from support import assert_same_product, copy_of, run, settings

import taumpi
from taumpi.errors import UserError
from taumpi.products import layouts
from taumpi.products.blocks import BlockFile
from taumpi.products.hdf5 import read_product, read_stamp, restamp
from taumpi.spectra import estimator, sharing
from taumpi.spectra.estimator import covariance_at

PRODUCT = "run/pairs/axb/simulations.h5"
SHORT_GRID = {"theory.tau": {"min": 0.05, "max": 0.07, "step": 0.005}}
SIMLOW = {"likelihoods.low.method": "simlow"}


def departures(folder, pair, point):
    """Return the simulations' mean and covariance less the exact ones, in their sampling errors."""
    stored = layouts.ESTIMATOR.unpack(read_product(folder / f"pairs/{pair}/estimator.h5"))
    theory = layouts.THEORY.unpack(read_product(folder / "theory.h5")).at(point)
    unmixing = stored.unmixing
    simulations = read_product(folder / f"pairs/{pair}/simulations.h5")
    drawn = np.hstack([simulations[name][point] for name in unmixing.spectra]).astype(float)

    y = estimator.mean_of_y(stored.modes.covariance(theory), unmixing.spectra, unmixing.terms)
    excess = drawn - unmixing.solve(y - unmixing.rest)
    products = excess[:, :, None] * excess[:, None]
    of_covariance = products.mean(axis=0) - covariance_at(stored.modes, unmixing, theory)
    in_errors = [excess.mean(axis=0) / excess.std(axis=0), (of_covariance / products.std(axis=0)).ravel()]
    return np.concatenate(in_errors) * len(drawn) ** 0.5


def test_they_have_the_exact_mean_and_covariance_at_each_tau(small, tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "DISTINCT_WITH_TEMPERATURE", 8000)
    folder = copy_of(small, tmp_path)
    run(folder, "tau-simulate", *settings("simulations.realisations=4000"))
    for point in (0, 11, 38):
        assert np.abs(departures(folder / "run", "axb", point)).max() < 5

    ee = read_product(folder / PRODUCT)["EE"][:, :, 0]
    assert np.corrcoef(ee[10], ee[12])[0, 1] > 0.95  # one group
    assert abs(np.corrcoef(ee[10], ee[11])[0, 1]) < 0.08


def test_other_ranks_continue_alike_and_either_way_is_not_taken_for_the_other(small, tmp_path, monkeypatch):
    folder = copy_of(small, tmp_path)
    assert "Simulating" in run(folder, "tau-simulate", *settings("simulations.draws=independent")).stderr
    assert "groups" not in read_stamp(folder / PRODUCT)
    write, allowed = BlockFile.write_many, iter(range(5))

    def write_five(*arguments):
        if next(allowed, None) is None:
            raise UserError("stopped")
        write(*arguments)

    monkeypatch.setattr(BlockFile, "write_many", write_five)
    run(folder, "tau-simulate", status=2)
    assert "continuing" in run(folder, "tau-simulate", ranks=3).stderr
    assert_same_product(small / PRODUCT, folder / PRODUCT)
    assert not list((folder / PRODUCT).parent.glob(".*"))


def test_pairs_share_a_map_and_a_combination_its_template_noise(lab):
    """A pair's simulations are the same whether or not other pairs are drawn with it."""
    lab.nside = 4
    sky = lab.sky()
    overrides = SHORT_GRID | {"sky.nside": 4, "spectra.estimate": ["EE"], "simulations.realisations": 3000}
    overrides["templates.t"] = {"file": lab.field(power(900)), "prepared": True, "noise": {"white_uk_arcmin": 900}}
    for name in "abc":
        cleaning = {"clean_with": ["t"], "coefficients": {"polarisation": {"t": 0.0 if name == "a" else 0.3}}}
        noise = {"white_uk_arcmin": 300, "raw": True}
        overrides[f"maps.{name}"] = {"file": sky + lab.field(power(300)), "prepared": True, "noise": noise, **cleaning}
    overrides |= {"pairs.ab.maps": ["a", "b"], "pairs.ac.maps": ["a", "c"], "combinations.both.pairs": ["ab", "ac"]}
    analysis = taumpi.Analysis({"mock": True}, output=lab.folder, overrides=overrides).run("spectra")
    analysis.run_stage("simulate")
    assert np.abs(departures(lab.folder, "both", 2)).max() < 5

    together = lab.folder / "pairs/ac/simulations.h5"
    together = together.rename(lab.folder / "together.h5")
    analysis.run_stage("simulate")
    assert_same_product(together, lab.folder / "pairs/ac/simulations.h5")
    first, second = (read_product(lab.folder / f"pairs/{pair}/simulations.h5")["EE"][2, :, 0] for pair in ("ab", "ac"))
    assert np.corrcoef(first, second)[0, 1] > 0.3


def test_the_default_analysis_has_a_task_for_each_of_256_ranks(tmp_path):
    table = taumpi.Analysis("planck-ee", output=tmp_path).estimate()
    (row,) = (dict(zip(table.columns, row, strict=True)) for row in table.rows if row[0] == "simulate")
    assert row["most ranks"] >= 256


@pytest.fixture(scope="module")
def on_a_cap(tmp_path_factory, theory_file, theory):
    lab = Lab(tmp_path_factory.mktemp("cap"), theory_file, theory, seed=0)
    cap = {"sky.polarisation_mask": 1.0 * (hp.pix2vec(8, np.arange(768))[2] > 0.3), "simulations.realisations": 2000}
    maps = lab.observe(power(10))
    return lambda **more: lab.analyse(maps, white(10) | SHORT_GRID | SIMLOW | cap | more, until="simulate").analysis


def scatter_over_error(analysis):
    with h5py.File(analysis.output / "pairs/AxB/simulations.h5") as file:
        return file["EE"][2].std(axis=0) / analysis.spectra()["EE_sigma"]


def test_no_jitter_is_amplified_on_a_cap(on_a_cap):
    analysis = on_a_cap()
    assert np.abs(scatter_over_error(analysis) - 1).max() < 0.1
    assert np.abs(scatter_over_error(on_a_cap(**{"simulations.draws": "independent"})) - 1).max() < 0.1

    # What an earlier release drew there is made again.
    path = analysis.output / "pairs/AxB/simulations.h5"
    restamp(path, {"revisions": json.dumps(json.loads(read_stamp(path)["revisions"]) | {"simulations": 1})})
    with pytest.raises(UserError, match=r"simulations\.h5 is stale: it was made by an earlier release"):
        analysis.run_stage("simlow")


def test_float32_alone_would_scatter_far_too_much_there(on_a_cap, monkeypatch):
    monkeypatch.setattr(estimator, "HARMLESS", np.inf)
    assert scatter_over_error(on_a_cap(**{"simulations.draws": "independent"})).max() > 3
