"""The covariance's terms, in tau-simulate's independent draws."""

import numpy as np
import pytest
from support import PAIR, assert_same_product, copy_of, datasets, run, settings

from taumpi.errors import UserError
from taumpi.spectra import expansion
from taumpi.spectra.simulation import Simulator

WORDS = "tau-simulate", *PAIR, *settings("simulations.realisations=200", "simulations.draws=independent")
PRODUCT = "run/pairs/100x143/simulations.h5"


@pytest.fixture(scope="module")
def whole(mock, made_once):
    return made_once("simulated", lambda base: run(copy_of(mock, base), *WORDS)) / "copy"


def test_the_terms_change_no_spectrum_and_are_not_left_behind(mock, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(expansion, "MOST_TERMS", 0)
    run(folder := copy_of(mock, tmp_path), *WORDS)
    ours, direct = datasets(whole / PRODUCT), datasets(folder / PRODUCT)
    for name in ("TT", "TE", "EE", "BB"):
        assert 0 < np.abs((ours[name] - direct[name]) / direct[name].std(axis=1, keepdims=True)).max() < 0.01
    assert not list((whole / PRODUCT).parent.glob(".*"))


@pytest.mark.parametrize("fate", ["kept", "damaged", "lost"])
def test_other_ranks_continue_alike_whatever_became_of_the_terms(mock, whole, tmp_path, monkeypatch, fate):
    folder, draw, allowed = copy_of(mock, tmp_path), Simulator.draw, iter(range(5))

    def draw_five(*arguments):
        if next(allowed, None) is None:
            raise UserError("stopped")
        return draw(*arguments)

    monkeypatch.setattr(Simulator, "draw", draw_five)
    run(folder, *WORDS, status=2)
    (terms,) = folder.glob("run/pairs/100x143/.*.parts/terms.h5")
    if fate == "lost":
        terms.unlink()
    elif fate == "damaged":
        with open(terms, "r+b") as file:
            file.seek(terms.stat().st_size // 2)
            file.write(np.ones(100, np.float32).tobytes())
    assert "continuing" in run(folder, *WORDS, ranks=3).stderr
    assert_same_product(whole / PRODUCT, folder / PRODUCT)
