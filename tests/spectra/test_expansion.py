from dataclasses import replace

import numpy as np
import pytest
from textbook import assert_exact

from taumpi.sky.harmonics import mode_ells
from taumpi.spectra import expansion
from taumpi.spectra.expansion import Block, Expansion, Shapes, quickest_shapes
from taumpi.spectra.simulation import build_simulator
from taumpi.spectra.terms import slots_of


def expanded(block, shapes):
    return Expansion(block, shapes, [block.terms(shapes, strip) for strip in range(len(block.strips))])


@pytest.mark.parametrize("seed", range(6))
def test_the_terms_and_the_rest_make_the_block_whatever_the_shapes(seed):
    rng, ell = np.random.default_rng(seed), mode_ells(6) - 2
    left, right = (rng.standard_normal((len(ell), rng.integers(1, 600)), np.float32) for _ in range(2))
    block = Block(left, left, True) if seed % 2 else Block(left, right, False)
    shapes, cl = Shapes(*rng.standard_normal((2, 3, 5)) * [0, 1, 1, 1, 1]), rng.standard_normal(5)
    found = block.left.T * shapes.rest(cl)[ell] @ block.right
    (whole := expanded(block, shapes)).add(found, cl)
    error = found - block.left.T * cl[ell] @ block.right
    assert np.abs(np.triu(error) if block.is_symmetric else error).max() < 1e-3
    assert [terms.size for terms in whole.terms] == block.sizes(shapes)


def test_a_long_grid_gets_as_many_shapes_as_it_has_and_a_short_one_none():
    rng, unit = np.random.default_rng(0), np.full(46, 1e4)
    grid = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 46))
    shapes = quickest_shapes(grid, unit)
    assert len(shapes.values) == 3 and max(np.abs(shapes.rest(cl)[2:]).max() for cl in grid) < 1e-10
    for hopeless in (grid[:2], 0 * grid, rng.standard_normal(grid.shape)):
        assert quickest_shapes(hopeless, unit) is None


@pytest.mark.parametrize("spectra", [["TT"], ["EE"], ["TE"], ["TT", "TE", "EE", "BB"]])
def test_the_covariance_is_the_exact_one_on_the_grid_and_far_from_it(cut_sky, theory, spectra, monkeypatch):
    for cost in ("READING", "STORING", "FORMING"):  # so that every spectrum has terms, even at Nside 4
        monkeypatch.setattr(expansion, cost, 0)
    modes = cut_sky.estimator.modes
    modes = replace(modes, response={slot: modes.response[slot] for slot in slots_of(spectra)})
    simulator = build_simulator(modes, cut_sky.estimator.unmixing, theory.fiducial)
    shapes = simulator.shapes_for(theory.spectra)
    assert set(spectra) - {"BB"} <= shapes.keys()
    expansions = {name: expanded(simulator.blocks[name], own) for name, own in shapes.items()}
    jagged = {name: cl * (1 + np.arange(len(cl)) % 3) for name, cl in theory.fiducial.items()}
    room = np.full((len(simulator.scale),) * 2, np.nan, np.float32, order="F")
    for cl in (theory.at(0), theory.at(11), theory.at(len(theory.tau) - 1), jagged):
        assert_exact(simulator.factorise(cl, room, expansions), simulator, modes, cl)
