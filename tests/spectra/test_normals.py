import numpy as np
import pytest
from scipy import stats

from taumpi.spectra.normals import pairs_from, unit_normals


def test_they_are_independent_unit_normals():
    drawn = unit_normals(2001, 1999, np.random.default_rng(0)).astype(float)
    flat, error = drawn.ravel(), 4 / np.sqrt(drawn.size)
    assert drawn.shape == (2001, 1999) and stats.kstest(flat, "norm").pvalue > 1e-3
    assert stats.kstest(1.01 * flat, "norm").pvalue < 1e-3
    assert abs(flat.var() - 1) < np.sqrt(2) * error and abs(stats.kurtosis(flat)) < np.sqrt(24) * error
    for lag in (1, 2, 3, 1999, 1 << 15):
        for power in (1, 2):
            assert abs(np.corrcoef(flat[lag:] ** power, flat[:-lag] ** power)[0, 1]) < error


def test_the_words_fill_the_plane_as_a_gaussian_does():
    """An odd stride through all the words stands for the whole of them, with no sampling error."""
    words = np.arange(0, 1 << 32, 1021, dtype=np.uint32)
    pairs_from(words, pairs := np.empty(len(words), np.complex64))
    x, y = pairs.real.astype(float), pairs.imag.astype(float)
    moments = [np.mean(own) for own in (x, x * y, x**2, y**2, x**2 * y**2, x**4)]
    assert moments == pytest.approx([0, 0, 1, 1, 1, 3], abs=1e-3)
    pairs_from(np.array([0, (1 << 32) - 1], np.uint32), ends := np.empty(2, np.complex64))
    assert np.abs(ends) == pytest.approx([np.sqrt(66 * np.log(2)), 0], abs=1e-3)
