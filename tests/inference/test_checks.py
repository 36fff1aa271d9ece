"""The checks that need no maps. tests/stages/test_check.py has the others."""

import numpy as np
import pytest
from scipy import stats

from taumpi.inference.checks.grid import failures_on_grid
from taumpi.inference.checks.tails import upper_tail
from taumpi.inference.scan import posteriors
from taumpi.likelihoods.delfi import Delfi
from taumpi.likelihoods.momento import Momento


def test_tail_probabilities_hold_beyond_the_draws():
    law = stats.chi2(5)
    drawn = law.rvs((4000, 200), random_state=0)
    for pte in (0.3, 1e-2, 1e-4):
        found = upper_tail(drawn, np.full(200, law.isf(pte)))
        assert 0.9 * pte < np.median(found) < 1.6 * pte  # an exponential errs on the side of passing


@pytest.mark.parametrize(
    ("first", "mean", "width", "step", "expected"),
    [
        (0.01, 0.06, 0.006, 0.001, set()),
        (0.01, 0.195, 0.006, 0.001, {"grid_edge"}),
        (0.06, 0.062, 0.006, 0.001, {"grid_edge"}),
        (0.01, 0.02, 0.02, 0.001, set()),  # no lower τ is possible
        (0.01, 0.005, 0.004, 0.001, {"grid_edge"}),  # nor is this one
        (0.01, 0.06, 0.004, 0.019, {"grid_step"}),
    ],
)
def test_the_grids_edges_and_step(first, mean, width, step, expected):
    tau = np.arange(first, 0.2001, step)
    posterior = posteriors(tau, stats.norm(mean, width).logpdf(tau)[None])
    assert set(failures_on_grid(posterior, Delfi.assumes, step)) == expected
    assert set(failures_on_grid(posterior, Momento.assumes, step)) == expected - {"grid_step"}
