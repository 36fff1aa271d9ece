"""The user's cache of CAMB's results. Most of these count the calls of a stand-in for CAMB."""

import multiprocessing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import assert_same_product, run

from taumpi.products import camb_cache
from taumpi.products.camb_cache import CachedCosmology, cache_folder
from taumpi.spectra.theory import Cosmology

USUAL = CachedCosmology(1.87, {})


@pytest.fixture
def calls(tmp_path, monkeypatch):
    made = []

    def spectra(self, tau, *, lensed):
        made.append(tau)
        return np.full((4, 129), tau + lensed + self.amplitude)

    monkeypatch.setattr(Cosmology, "spectra", spectra)
    monkeypatch.setenv("TAUMPI_CACHE", str(tmp_path / "cache"))
    return made


def test_each_setting_and_each_build_of_camb_has_its_own_entry(calls, tmp_path, monkeypatch):
    (table := tmp_path / "helium.dat").write_text("1")
    with_table = CachedCosmology(1.87, {"bbn_predictor": str(table)})
    asked = [(USUAL, 0.05, False), (USUAL, 0.05, True), (USUAL, 0.05 + 1e-15, False), (USUAL.with_r(0.1), 0.05, False)]
    asked += [(own, 0.05, False) for own in (CachedCosmology(1.88, {}), CachedCosmology(1.87, {"ns": 1}), with_table)]
    for cosmology, tau, lensed in 2 * asked:
        assert cosmology.spectra(tau, lensed=lensed)[0, 0] == tau + lensed + cosmology.amplitude
    assert len(calls) == len(asked) and with_table.holds(0.05, lensed=False)
    table.write_text("2")
    assert not with_table.holds(0.05, lensed=False) and USUAL.holds(0.05, lensed=False)
    monkeypatch.setattr(camb_cache, "camb_build", lambda: ["another"])
    assert not USUAL.holds(0.05, lensed=False)


def test_a_setting_that_is_not_text_is_never_kept(calls):
    for _ in range(2):
        CachedCosmology(1.87, {"reionization_model": object}).spectra(0.05, lensed=False)
    assert len(calls) == 2


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 4000), st.booleans())
def test_any_damage_costs_one_call(calls, place, truncated):
    right = USUAL.spectra(0.05, lensed=False)
    (entry,), before = cache_folder().glob("camb/*"), len(calls)
    content = bytearray(entry.read_bytes())
    content[place] ^= 1
    entry.write_bytes(content[:place] if truncated else content)
    assert all(np.array_equal(USUAL.spectra(0.05, lensed=False), right) for _ in range(2)) and len(calls) == before + 1


def test_one_entry_is_not_taken_for_another(calls):
    right = [USUAL.spectra(tau, lensed=False) for tau in (0.05, 0.06)]
    first, second = cache_folder().glob("camb/*")
    first.write_bytes(second.read_bytes())
    np.testing.assert_equal([USUAL.spectra(tau, lensed=False) for tau in (0.05, 0.06)], right)


@pytest.mark.parametrize("place", ["a file", "a file/below", "/proc/taumpi", "~no such user/cache"])
def test_a_cache_that_cannot_be_written_is_only_slower(calls, tmp_path, monkeypatch, place):
    (tmp_path / "a file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TAUMPI_CACHE", place)
    assert [USUAL.spectra(0.05, lensed=False)[0, 0] for _ in range(2)] == [0.05 + 1.87] * 2 and len(calls) == 2


def test_it_is_in_the_xdg_folder_by_default(monkeypatch):
    monkeypatch.setenv("TAUMPI_CACHE", "")
    for stated, folder in (("/x", Path("/x")), ("relative", Path.home() / ".cache"), ("", Path.home() / ".cache")):
        monkeypatch.setenv("XDG_CACHE_HOME", stated)
        assert cache_folder() == folder / "taumpi"


def all_right():
    return all(USUAL.spectra(tau, lensed=False)[0, 0] == tau + 1.87 for tau in np.linspace(0.01, 0.2, 200))


def test_runs_may_fill_it_at_once(calls):
    def work():
        assert all_right()

    runs = [multiprocessing.get_context("fork").Process(target=work) for _ in range(4)]
    for step in ("start", "join"):
        for own in runs:
            getattr(own, step)()
    assert [own.exitcode for own in runs] == [0] * 4 and len(list(cache_folder().glob("camb/*"))) == 200
    assert all_right() and not calls


def test_a_second_analysis_does_not_even_import_camb(tmp_path):
    (tmp_path / "taumpi.toml").write_text("theory.tau = { min = 0.06, max = 0.06, step = 0.001 }")
    for output, is_cold in (("cold", True), ("warm", False)):
        env = {"TAUMPI_CACHE": str(tmp_path / "cache"), "PYTHONPROFILEIMPORTTIME": "1"}
        assert ("camb.baseconfig" in run(tmp_path, "tau-theory", "--output", output, env=env).stderr) == is_cold
    assert_same_product(tmp_path / "cold/theory.h5", tmp_path / "warm/theory.h5")
