"""The response that is computed backwards equals what the forward steps make of a sky."""

import healpy as hp
import numpy as np
import pytest
from filters import filtered, nested, ring_filter

from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import Degrader
from taumpi.sky.masks import galactic_mask
from taumpi.sky.observation import Observation
from taumpi.sky.response import MapMaking, ObservationMatrix
from taumpi.sky.windows import cosine_window


@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize(("coordinates", "iau"), [("galactic", False), ("equatorial", True)])
def test_the_rows_give_what_filtering_and_degrading_give(polarised, coordinates, iau):
    rng, mask = np.random.default_rng(0), galactic_mask(4, 0.7)
    values = ring_filter(8, stokes=3).toarray() + 0.01 * rng.standard_normal((2304, 2304))  # it mixes I, Q and U
    coverage, weights = rng.random(768) > 0.2, rng.uniform(0.5, 1, 768)
    degrader = Degrader(4, cosine_window(4, 11) * (np.arange(12) > 1), coordinates, weights)
    matrix = ObservationMatrix(nested(values, 8), 8, nested=True, iau=iau)
    steps = MapMaking(mask, polarised, 8, coordinates, 23, matrix, coverage, degrader)
    rows = steps.rows(np.arange((1 + polarised) * mask.sum()))

    modes = rng.standard_normal((3, sky.mode_count(23))) * [[1], [polarised], [polarised]]
    alm = sky.complex_alm(modes)
    if coordinates != "galactic":
        alm = np.array([hp.Rotator(coord="GC").rotate_alm(part) for part in alm])
    offsets = rng.standard_normal(4) * (not polarised)
    iqu = hp.alm2map(alm, 8)
    iqu[0] += offsets[0] + offsets[1:] @ hp.pix2vec(8, np.arange(768))
    signs = np.array([[1], [1], [-1 if iau else 1]])
    in_file = signs * filtered(values, signs * iqu) * coverage
    expected = degrader(in_file[1:] if polarised else in_file[:1])[:, mask].ravel()

    found = np.tensordot(rows.response, modes[1:] if polarised else modes[:1], 2)
    found += rows.leak @ modes[0] if polarised else rows.offsets @ offsets
    np.testing.assert_allclose(found, expected, atol=1e-8 * expected.std())


def test_an_operator_is_the_same_with_and_without_its_array():
    rng, mask, window = np.random.default_rng(1), galactic_mask(4, 0.6), cosine_window(4, 11)[1]
    transfer = rng.uniform(0.2, 1, (2, 12))
    implicit = Observation(mask, window, transfer=transfer)
    rows = MapMaking(mask, True, 4, "galactic", 11, None, None, None).rows(np.arange(implicit.pixels))
    explicit = Observation(mask, window, transfer=transfer, response=rows.response, beam=window)
    for method, argument in (
        (Observation.observe, rng.standard_normal((3, 2, 140))),
        (Observation.modes, rng.standard_normal((3, implicit.pixels))),
        (Observation.covariance, rng.random((2, 12))),
        (Observation.harmonics, "B"),
    ):
        np.testing.assert_allclose(method(implicit, argument), method(explicit, argument), atol=1e-10)
    np.testing.assert_allclose(explicit.kept[:, 2:], transfer[:, 2:] ** 2)
