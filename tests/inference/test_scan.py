"""SimLow and the pixel likelihood, and the recovery of τ by them and by momento."""

import numpy as np
from scipy import stats

from taumpi.inference.scan import posteriors


def test_posterior_summary_of_a_known_curve():
    tau, known = np.linspace(0.01, 0.2, 191), stats.gamma(40, scale=0.0015)
    found = posteriors(tau, known.logpdf(tau)[None])
    expected = known.mean(), known.std(), 39 * 0.0015, *known.ppf([0.158655, 0.841345])
    np.testing.assert_allclose(np.ravel([found.mean, found.std, found.peak, *found.interval]), expected, atol=3e-5)
